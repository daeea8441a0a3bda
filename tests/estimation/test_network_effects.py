"""Direct, received, sent and net effects and rollouts: their formulas, and their truth."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import nct_torch as nct
from tests import examples
from tests.reference import NETWORK_EFFECTS
from tests.situations import BERNOULLI, SITUATIONS, UNTREATED, Situation

ROLLOUTS = [nct.Rollout(0.6, 0.2, own=own) for own in (None, (0, 0), (1, 0), (0, 1), (1, 1))] + [
    nct.Rollout(0.4, 0.4, own=(1, 0)),
    nct.Rollout("offer", 0.2),
    nct.Rollout(1, 0),
]


def test_the_worked_example():
    adjacency = np.zeros((5, 5))
    adjacency[[0, 1, 2, 3, 0], [1, 2, 3, 4, 2]] = 1
    experiment = nct.Experiment(
        covariates=None,
        treatment=[1, 0, 0, 0, 0],
        outcome=[3, 1, 2, -1, 0.5],
        adjacency=adjacency + adjacency.T,
        cluster=[0] * 5,
        design=nct.Bernoulli([0.5, 0.4, 0.3, 0.5, 0.2]),
    )
    rollouts = nct.estimate_effects(experiment, effects=ROLLOUTS[:2])
    assert_allclose(rollouts.estimate, [0.1224305107, 0.7901874596], atol=1e-9)
    assert_allclose(rollouts.std_error**2, [0.2199262723, 0.2955628147], atol=1e-9)
    sent = nct.estimate_effects(experiment, effects="sent", by=np.arange(5))
    assert_allclose(sent.estimate, [6, -8.333333, -4.285714, -5, 1.25], atol=1e-6)
    means = nct.estimate_effects(experiment, effects=["direct", "received"])
    assert_allclose(means.estimate, [0.5702380952, -2.0738095238], atol=1e-9)
    assert means.std_error.isna().all() and means.note.str.contains("two clusters").all()


@pytest.mark.parametrize("beside", [[], ["spillover"], [nct.Rollout(0.6, 0.2)]], ids=str)
@pytest.mark.parametrize(
    "situation",
    [
        BERNOULLI,
        Situation(weighted=True, missing=True),
        Situation(network=False, missing=True),
    ],
    ids=["plain", "weights and gaps", "no network"],
)
def test_the_four_effects_follow_their_formulas(situation, beside):
    situation.make(blocks=14).assert_estimates([*NETWORK_EFFECTS, *beside])


@pytest.mark.parametrize(
    ("situation", "beside"),
    [
        (BERNOULLI, []),
        (BERNOULLI, ["treatment"]),
        (Situation(exposure=nct.Exposure([0.3, 0.6], share=True), missing=True), []),
        (Situation(exposure=nct.Exposure(3, over="edge_weights")), []),
        (Situation(saturations=(0.3, 0.7), network=False), []),
        (SITUATIONS["everything"], []),
        (SITUATIONS["everything"], ["total"]),
    ],
)
def test_rollouts_follow_their_formulas(situation, beside):
    example = situation.make(blocks=14)
    chances = np.random.default_rng(0).choice([0, 0.3, 0.8, 1], len(example.x))
    per_unit = nct.Rollout(chances, "offer", own=(0, 0))
    example.assert_estimates([*ROLLOUTS, per_unit, *beside])


def test_a_rollout_among_the_poor_follows_its_formula():
    example = SITUATIONS["some poor friends"].but(required_cells=UNTREATED).make(blocks=14)
    example.assert_estimates([nct.Rollout(0.7 * example.treatable, 0.2 * example.treatable)])


def every_draw(example, outcome_of):
    """An experiment for each assignment of all blocks; those assignments, and their chances."""
    rows = np.indices([len(law[2]) for law in example.laws]).reshape(len(example.laws), -1)
    chance = np.prod([law[2][row] for law, row in zip(example.laws, rows, strict=True)], 0)
    draws = np.hstack([law[0][row] for law, row in zip(example.laws, rows, strict=True)])
    experiments = [example.experiment(treatment=w, outcome=outcome_of(w)) for w in draws]
    return experiments, draws, chance


@pytest.fixture(scope="module")
def tangled():
    """Outcomes that follow no exposure mapping: a number for each set of treated friends."""
    example = Situation(sizes=(3, 2), weighted=True).make(blocks=2)
    linked = np.zeros((5, 5))
    linked[[0, 0, 1, 2, 3], [1, 2, 2, 0, 4]] = 1
    example.given.update(adjacency=linked * [1, 2, 3, 4, 5], sample_weight=[1, 2, 0, 3, 1])
    table = np.random.default_rng(0).normal(2, 1, (5, 32))
    table[1] = np.nan

    def outcome_of(w):
        return table[np.arange(5), ((linked + np.eye(5)) @ (w << np.arange(5))).astype(int)]

    experiments, draws, chance = every_draw(example, outcome_of)
    y = np.nan_to_num([outcome_of(w) for w in draws])
    gain = np.transpose(  # of unit i from the treatment of unit j
        [
            np.average(y, 0, chance * treated) - np.average(y, 0, chance * (1 - treated))
            for treated in draws.T
        ]
    )
    gain *= np.c_[example.given["sample_weight"]] > 0  # Units of weight 0 do not count.
    direct = gain.diagonal()
    truth = [direct, gain.sum(1) - direct, gain.sum(0) - direct, gain.sum(0)]
    return example, experiments, chance, np.array(truth)


@pytest.mark.parametrize("estimator", ["ht", "hajek", "adjusted"])
def test_the_four_effects_are_unbiased_however_treatments_combine(tangled, estimator):
    """The adjusted estimator has its default model here, fitted on the other cluster."""
    example, experiments, chance, truth = tangled
    kept = np.array(example.given["sample_weight"]) > 0
    options = {"effects": NETWORK_EFFECTS, "estimator": estimator, "by": np.arange(5)}
    found = [nct.estimate_effects(experiment, **options).estimate for experiment in experiments]
    assert (abs(truth[:, kept]) > 0.01).sum(1).min() >= 2
    assert_allclose((chance @ np.array(found)).reshape(5, 4)[kept], truth.T[kept], atol=1e-9)


@pytest.mark.parametrize(
    ("situation", "effects"),
    [
        (Situation(sizes=(5,), weighted=True, missing=True), [*ROLLOUTS[:3], ROLLOUTS[6]]),
        (Situation(sizes=(4,), network=False, exposure=nct.Exposure([1, 2])), ROLLOUTS[3:6]),
        (Situation(sizes=(5,), weighted=True), ["total", "spillover", ROLLOUTS[0]]),
        (SITUATIONS["households"], ["treatment", "spillover"]),
        (
            SITUATIONS["some poor friends"].but(within="complete", required_cells=UNTREATED),
            ["spillover"],
        ),
    ],
)
def test_over_all_assignments_estimates_are_unbiased_and_variances_conservative(situation, effects):
    example = situation.make(seed=4, blocks=1)
    twin = example.twin
    experiments, _, chance = every_draw(
        example, lambda w: twin.observe(w, None).observed(example.potential)
    )
    units = twin.counted(effects)
    truth = [
        np.average((twin.a(effect) * example.potential).sum(1)[units], weights=twin.v[units])
        for effect in effects
    ]
    for estimator in ("ht", "adjusted"):
        found = [
            examples.raw_figures(own, effects, estimator, example.model) for own in experiments
        ]
        estimate, variance = np.transpose(found, (1, 2, 0))
        assert_allclose(estimate @ chance, truth, atol=1e-9)
        assert (variance @ chance >= (estimate - np.c_[truth]) ** 2 @ chance - 1e-9).all()


def test_the_four_effects_take_the_cluster_variance_and_say_so():
    table = nct.estimate_effects(BERNOULLI.make().experiment(), effects=["sent", "total"])
    assert ["cluster variance" in note for note in table.note] == [True, False]
    half_width = (table.ci_high - table.estimate) / table.std_error
    twin = BERNOULLI.make().twin
    sizes = np.bincount(twin.cluster[twin.eligible])  # Beside a contrast, only these units count.
    t = scipy.stats.t.ppf(0.975, sizes.sum() ** 2 / (sizes**2).sum() - 1)
    assert_allclose(half_width, [t, 1.959964], 1e-6)


@pytest.mark.parametrize(
    ("name", "effect", "message"),
    [
        ("households", "sent", "sent needs a Bernoulli design, not TwoStage"),
        ("kept ties", "net", "net needs closed clusters"),
        ("households", nct.Rollout(0.6, 0.2), r"cannot support.*cell \(1, 1\)"),
        ("treated clusters", nct.Rollout(0.6, 0.2), r"cannot support.*cell \(0, 1\)"),
        ("some poor friends", nct.Rollout(0.6, 0.2), "cannot support"),
        ("weights", nct.Rollout("male", "age"), "age"),
        ("weights", nct.Rollout("ofer", 0.2), "ofer"),
        ("weights", nct.Rollout([0.5, 0.5], 0.2), "72"),
    ],
    ids=str,
)
def test_what_the_design_cannot_show_is_refused(name, effect, message):
    with pytest.raises(nct.InputError, match=message):
        nct.estimate_effects(SITUATIONS[name].make().experiment(), effects=effect)


def test_a_unit_that_is_sure_to_be_treated_has_no_direct_effect():
    example = BERNOULLI.make()
    p = np.r_[example.given["treatment"][0], np.full(71, 0.5)]
    with pytest.raises(nct.InputError, match="above 0 and below 1"):
        nct.estimate_effects(example.experiment(design=nct.Bernoulli(p)), effects="direct")


def test_treating_everyone_against_nobody_is_the_total_effect_of_treated_clusters():
    experiment = SITUATIONS["treated clusters"].make().experiment()
    table = nct.estimate_effects(experiment, effects=["total", nct.Rollout(1, 0)])
    assert_allclose(*table[["estimate", "std_error"]].to_numpy())


@pytest.mark.parametrize(("p", "far"), [(0.3, False), (0.95, True)])
def test_a_rollout_far_from_the_design_warns_with_its_effective_size(p, far):
    example = Situation(exposure=nct.Exposure([1, 2, 3])).make()
    twin = example.twin
    rollout = nct.Rollout(p, 0.1)
    a = twin.a(rollout)[twin.pi > 0]
    size = abs(a).sum() ** 2 / (a**2 / twin.rolled_out(0.15)[twin.pi > 0]).sum()
    table = nct.estimate_effects(example.experiment(design=nct.Bernoulli(0.15)), effects=rollout)
    found = [text for text in table.attrs["warnings"] if "far from" in text]
    assert len(found) == far
    assert all(f"effective sample size is {size:.0f}, of 72 units" in text for text in found)


def test_a_rollouts_series_is_matched_by_label():
    example = BERNOULLI.make()
    x = example.x.rename(index="u{}".format)
    shuffled = x.offer.sample(frac=1, random_state=0)
    effects = [nct.Rollout("offer", 0.2), nct.Rollout(shuffled, 0.2)]
    table = nct.estimate_effects(example.experiment(covariates=x), effects=effects)
    assert_allclose(*table[["estimate", "std_error"]].to_numpy())


def test_a_tree_on_the_new_effects_is_saved_and_loaded(tmp_path):
    example = BERNOULLI.make(blocks=30)
    experiment = example.experiment()
    effects = {"net": 1, ROLLOUTS[1]: 2, ROLLOUTS[6]: 1, nct.Rollout(example.x.offer, 0): 1}
    tree = nct.NetworkCausalTree(effects=effects, min_size=3, random_state=0).fit(experiment)
    tree.save(tmp_path / "tree.json")
    loaded = nct.load(tmp_path / "tree.json")
    assert len(tree.splits()) and str(loaded) == str(tree)
    pd.testing.assert_frame_equal(loaded.summary(), tree.summary())
    pd.testing.assert_frame_equal(loaded.predict(experiment), tree.predict(experiment))
    with pytest.raises(nct.InputError, match="Give its probabilities again"):
        nct.bootstrap(loaded, experiment, draws=2)
    loaded.set_params(effects=effects)
    one, other = (nct.bootstrap(own, experiment, draws=3, seed=0) for own in (tree, loaded))
    examples.assert_same(one.trees.summary(), other.trees.summary())


def test_clusters_that_weigh_nothing_are_not_counted():
    example = BERNOULLI.make()
    cluster = example.given["cluster"]
    one, two = (
        nct.estimate_effects(example.experiment(sample_weight=cluster < count), effects="net")
        for count in (1, 2)
    )
    assert np.isnan(one.std_error[0]) and one.n[0] == 6
    assert_allclose((two.ci_high - two.estimate) / two.std_error, 12.706205)  # t with 1 degree


@pytest.mark.parametrize("estimator", ["ht", "hajek", "adjusted"])
@pytest.mark.parametrize("option", ["sample_weight", "count"])
def test_the_outcomes_of_units_that_do_not_count_move_nothing(option, estimator):
    example = BERNOULLI.make()
    counts = np.arange(72) % 4 > 0
    tables = [
        nct.estimate_effects(
            example.experiment(outcome=np.sin(np.arange(72)) + shift * ~counts, **{option: counts}),
            effects=list(NETWORK_EFFECTS),
            estimator=estimator,
        )[["estimate", "std_error"]]
        for shift in (0, 7)
    ]
    assert_allclose(*tables, atol=1e-12)

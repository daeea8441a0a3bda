import itertools

import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import nct_torch as nct
from tests import examples, reference


@pytest.mark.parametrize(
    ("q", "directed", "estimator"), [(1, True, "ht"), (2, False, "ht"), (1, False, "adjusted")]
)
def test_over_all_assignments_estimates_are_unbiased_and_variances_conservative(
    q, directed, estimator
):
    rng = np.random.default_rng(q)
    adjacency, cluster = examples.random_network(rng, [6], directed=directed, density=0.6)
    p = rng.uniform(0.3, 0.7, 6)
    potential = rng.normal(2, 1, (6, 4))
    model = rng.normal(1, 1, (6, 4))
    law = reference.coins(p)
    twin, found = reference.Twin(adjacency, [law], (q,)), []
    for w in law[0]:
        y = twin.observe(w, None).observed(potential)
        data = {
            "treatment": w,
            "outcome": y,
            "adjacency": adjacency,
            "cluster": cluster,
            "covariates": None,
        }
        experiment = nct.Experiment(**data, design=nct.Bernoulli(p), exposure=nct.Threshold(q))
        found.append(examples.raw_figures(experiment, reference.CONTRASTS, estimator, model))
    estimate, variance = np.array(found).transpose(1, 2, 0)
    truth = [
        np.subtract(*potential[twin.eligible].mean(0)[twin.cells_of(effect)])
        for effect in reference.CONTRASTS
    ]
    assert_allclose(estimate @ law[2], truth, atol=1e-9)
    assert (variance @ law[2] >= (estimate - np.c_[truth]) ** 2 @ law[2] - 1e-9).all()


def naive_df(twin, inside, effect, estimator, by_cluster):
    """Return Welch's degrees of freedom for Hájek, capped by the effective number of clusters."""
    units, df = np.flatnonzero(inside), np.inf
    if estimator == "hajek":
        psi = twin.scores(effect, twin.hajek(units)[2])
        cells = [units[twin.cell[units] == cell] for cell in twin.cells_of(effect)]
        variance = np.array([(psi[cell] ** 2).sum() for cell in cells])
        weights = [1 / twin.p[cell] for cell in cells]
        cell_df = [max(1, (a**2).sum() ** 2 / max((a**4).sum(), 1e-300) - 1) for a in weights]
        df = variance.sum() ** 2 / (variance**2 / cell_df).sum()
    sizes = np.bincount(twin.cluster[units])
    return min(df, max(sizes.sum() ** 2 / (sizes**2).sum() - 1, 1)) if by_cluster else df


@pytest.mark.parametrize(
    ("estimator", "variance"), list(itertools.product(["ht", "hajek"], ["pairwise", "cluster"]))
)
def test_groups_match_the_twin(estimator, variance):
    given = examples.arguments(messy=True)
    twin, region = (
        examples.twin_of(given),
        given["covariates"].region.fillna("(missing)").to_numpy(),
    )
    table = nct.estimate_effects(
        nct.Experiment(**given), by="region", estimator=estimator, variance=variance
    )
    assert set(table.group) == set(region)
    for row in table.itertuples():
        inside = (region == row.group) & twin.eligible
        assert_allclose(
            (row.estimate, row.std_error),
            twin.estimate(inside, row.effect, estimator, variance),
            1e-9,
        )
        assert row.n == inside.sum()
        by_cluster = variance == "cluster" or "negative" in row.note
        law = scipy.stats.t(naive_df(twin, inside, row.effect, estimator, by_cluster))
        assert_allclose(row.ci_high, row.estimate + law.ppf(0.975) * row.std_error)
        assert_allclose(row.p_value, 2 * law.sf(abs(row.estimate) / row.std_error))
        assert bool(row.note) >= np.isnan(row.std_error)


def test_a_negative_variance_takes_the_cluster_variance_and_says_so():
    """Units 0 and 1 share a friend, so it is rare that only unit 1 is exposed."""
    block, p = np.zeros((4, 4)), np.array([0.5, 0.5, 0.5, 0.05])
    block[[0, 1, 1], [2, 2, 3]] = 1
    adjacency, w = np.kron(np.eye(3), block), np.tile([0, 0, 0, 1], 3)
    twin = reference.Twin(adjacency, [reference.coins(p)] * 3).observe(
        w, np.kron([1, 2, 3], [1.0, -1, 0, 0])
    )
    data = {
        "treatment": w,
        "outcome": twin.y,
        "adjacency": adjacency,
        "cluster": twin.cluster,
        "covariates": None,
    }
    experiment = nct.Experiment(**data, design=nct.Bernoulli(np.tile(p, 3)))
    assert twin.pairwise(np.flatnonzero(twin.eligible), "spillover", twin.y) < 0
    tree = nct.NetworkCausalTree(estimate_on="all").fit(experiment)
    for table in (nct.estimate_effects(experiment), tree.summary()):
        row = table.set_index("effect").loc["spillover"]
        assert "negative, so this is the cluster variance" in row.note
        assert_allclose(
            row.std_error, twin.estimate(twin.eligible, "spillover", variance="cluster")[1]
        )
        assert_allclose(row.ci_high - row.estimate, scipy.stats.t(2).ppf(0.975) * row.std_error)


def test_an_empty_cell_is_nan_with_a_note():
    experiment = examples.experiment()
    table = nct.estimate_effects(experiment, by=experiment.cell == 2).set_index(["group", "effect"])
    assert (
        np.isnan(table.estimate[False, "treatment"]) and "no unit" in table.note[False, "treatment"]
    )
    assert np.isfinite(table.estimate[False, "spillover"])


def test_the_design_check_uses_the_known_variance():
    given = examples.arguments()
    twin, table = examples.twin_of(given), nct.Experiment(**given).diagnostics()
    units = np.flatnonzero(twin.eligible)
    for cell, row in enumerate(table.itertuples()):
        pi = twin.pi[units, cell]
        variance = (twin.joint[np.ix_(units, units)][..., cell, cell] / np.outer(pi, pi) - 1).sum()
        total = ((twin.cell[units] == cell) / pi).sum()
        assert_allclose(
            [row.weight_ratio, row.z], [total / len(units), (total - len(units)) / variance**0.5]
        )
        assert row.n == (twin.cell[units] == cell).sum()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"design": nct.Bernoulli(0.15)}, {}, "design check fails.*hajek"),
        ({"outcome": 100 + np.arange(480) % 3}, {}, "mean.*large against its spread.*hajek"),
        ({}, {"discovery_fraction": 0.8}, "Very few clusters.*discovery_fraction"),
        (
            {"design": nct.Bernoulli(np.r_[np.full(40, 0.002), np.full(440, 0.45)])},
            {},
            "few weights dominate",
        ),
    ],
)
def test_a_fit_warns_with_the_mend(change, options, message):
    given = examples.arguments(clusters=12, size=40, density=0.04) | change
    with pytest.warns(nct.DataWarning, match=message):
        nct.NetworkCausalTree(**options, random_state=0).fit(nct.Experiment(**given))


def test_without_pairs_the_design_check_still_catches_a_wrong_design():
    given = examples.arguments(clusters=30, size=40, density=0.04)
    assert nct.Experiment(**given, max_pairs=2).diagnostics().passed.all()
    assert (
        not nct.Experiment(**given | {"design": nct.Bernoulli(0.25)}, max_pairs=2)
        .diagnostics()
        .passed.all()
    )


@pytest.mark.filterwarnings("error")
def test_sound_data_raise_no_warning():
    tree = nct.NetworkCausalTree(random_state=0).fit(nct.simulate(effect_size=2)[0])
    assert tree.notes_ == []


def test_an_interval_of_width_zero_comes_with_a_warning():
    given = examples.arguments(clusters=12, size=30, density=0.06)
    has_events = given["cluster"] < 6
    given["outcome"] = has_events * (given["outcome"] > np.median(given["outcome"]))
    experiment = nct.Experiment(**given | {"covariates": has_events[:, None]})
    with pytest.warns(nct.DataWarning, match="width of 0"):
        table = nct.estimate_effects(experiment, by=has_events, estimator="hajek")
    assert (table.ci_low == table.ci_high).tolist() == [True] * 5 + [False] * 5

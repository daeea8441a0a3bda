"""Two-stage designs whose arms are recorded, against the list of all their assignments."""

import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import nct_torch as nct
from tests import reference
from tests.examples import assert_same, joint_of

SIZES = (5, 6, 7, 5, 6, 7, 6, 5, 7)
CLUSTER = np.repeat(np.arange(len(SIZES)), SIZES)
ARM_PROBABILITIES = (0.3, 0.5, 0.2)
CLUSTER_ARM = np.array([0, 1, 2, 1, 2, 0, 1, 0, 2])


def make_experiment(treatment, outcome, design, **options):
    return nct.Experiment(
        covariates=None,
        treatment=treatment,
        outcome=outcome,
        adjacency=None,
        cluster=CLUSTER,
        design=design,
        **options,
    )


def enumerate_design(saturations, within, treatable):
    """Return one draw of the treatments, and π_i and π_ij by listing every assignment."""
    rng = np.random.default_rng(0)
    n_units, n_arms = len(CLUSTER), len(saturations)
    treatment = np.zeros(n_units, dtype=int)
    marginal = np.zeros((n_units, 2 * n_arms))
    within_cluster = []
    for cluster, observed_arm in enumerate(CLUSTER_ARM):
        units = np.flatnonzero(cluster == CLUSTER)
        size = treatable[units].sum()
        joint = 0
        for arm, share in enumerate(saturations):
            # The first two clusters treat one unit more than the nominal share.
            count = int(size * share + 0.5) + (cluster < 2 and arm == observed_arm and share > 0)
            law = reference.coins(np.full(size, share))
            if within == "complete":
                law = reference.urns(np.zeros(size), {0: count})
            w, _, probability = reference.among(treatable[units], law)
            in_cell = np.eye(2 * n_arms)[w * n_arms + arm]
            weighted = in_cell * ARM_PROBABILITIES[arm] * probability[:, None, None]
            marginal[units] += weighted.sum(0)
            joint = joint + np.einsum("aic,aje->ijce", weighted, in_cell)
            if arm == observed_arm:
                treatment[units] = rng.choice(w, p=probability)
        within_cluster.append((units, joint))
    joint = np.einsum("ic,je->ijce", marginal, marginal)
    for units, table in within_cluster:
        joint[np.ix_(units, units)] = table
    return treatment, marginal, joint


@pytest.mark.parametrize("restricted", [False, True])
@pytest.mark.parametrize("within", ["bernoulli", "complete"])
@pytest.mark.parametrize("saturations", [(0.3, 0.5, 0.7), (0, 0.4, 1)])
def test_probabilities_and_estimates_match_enumeration(saturations, within, restricted):
    treatable = np.arange(len(CLUSTER)) % 7 >= restricted
    treatment, marginal, joint = enumerate_design(saturations, within, treatable)
    arm = CLUSTER_ARM[CLUSTER]
    design = nct.TwoStage(
        saturations,
        probabilities=ARM_PROBABILITIES,
        within=within,
        among=treatable if restricted else None,
        assigned=arm,
    )
    outcome = np.random.default_rng(1).normal(size=len(arm))
    experiment = make_experiment(treatment, outcome, design, required_cells=[(0, 0), (1, 1)])
    upper = np.triu_indices(len(arm), 1)
    assert_array_equal(experiment.cell, 3 * treatment + arm)
    assert_allclose(experiment.probabilities, marginal, rtol=1e-9)
    assert_allclose(joint_of(experiment)[upper], joint[upper], rtol=1e-9)

    eligible = (marginal[:, [0, 4]] > 0).all(1)
    in_cell = np.eye(6)[3 * treatment + arm][eligible][:, [4, 0]]
    weights = in_cell / marginal[eligible][:, [4, 0]]
    for estimator, divisor in {"ht": eligible.sum(), "hajek": weights.sum(0)}.items():
        table = nct.estimate_effects(experiment, effects="total", estimator=estimator)
        assert_allclose(table.estimate, (outcome[eligible] @ weights / divisor) @ [1, -1], 1e-9)


def two_arms(assigned, saturations=(0.2, 0.8), **options):
    rank = np.concatenate([np.arange(0.5, size) / size for size in SIZES])
    treatment = rank < np.where(CLUSTER % 2, 0.8, 0.2)
    design = nct.TwoStage(saturations, assigned=assigned, within="complete")
    return make_experiment(treatment, np.sin(np.arange(len(rank))), design, **options)


def test_arms_can_be_given_as_shares_or_as_positions():
    by_share = two_arms(np.where(CLUSTER % 2, 0.8, 0.2).astype(np.float32))
    assert_same(nct.estimate_effects(by_share), nct.estimate_effects(two_arms(CLUSTER % 2)))
    assert not by_share.warnings


def test_an_effect_within_an_arm_has_the_degrees_of_freedom_of_that_arm():
    table = nct.estimate_effects(
        two_arms(CLUSTER % 2), effects="treatment_exposed", estimator="hajek"
    )
    sizes = np.array(SIZES[1::2])
    df = sizes.sum() ** 2 / np.square(sizes).sum() - 1
    # Centring the scores gives the other arm's clusters a very small part of the variance.
    critical_value = (table.ci_high - table.estimate) / table.std_error
    assert_allclose(critical_value, scipy.stats.t.ppf(0.975, df), rtol=1e-3)


def test_an_arm_with_two_clusters_is_reported():
    design = nct.TwoStage([0.4, 0.6], assigned=(CLUSTER < 2).astype(int))
    experiment = make_experiment(np.arange(len(CLUSTER)) % 2, np.sin(CLUSTER), design)
    assert [finding.code for finding in experiment.warnings] == ["small_arm"]


def test_saturations_in_the_wrong_order_are_reported():
    assert {finding.code for finding in two_arms(1 - CLUSTER % 2).warnings} == {"arm_share"}


@pytest.mark.parametrize(
    ("assigned", "options", "message"),
    [
        (1 + CLUSTER % 2, {}, "not an arm of the design.*positions 0 to 1"),
        (np.arange(len(CLUSTER)) % 2, {}, "a single arm"),
        (CLUSTER % 2, {"saturations": (0, 0.8)}, "treats nobody or everyone"),
        (CLUSTER % 2, {"exposure": nct.Threshold(1)}, "either `exposure` or `assigned`"),
        (0 * CLUSTER, {"saturations": (0.5,)}, "two or more saturations"),
    ],
)
def test_bad_arms_are_refused(assigned, options, message):
    with pytest.raises(nct.InputError, match=message):
        two_arms(assigned, **options)


def test_batches_stacks_and_redraws_keep_the_arms():
    experiment = two_arms(CLUSTER % 2)
    tree = nct.NetworkCausalTree(max_depth=0, estimate_on="all", estimator="hajek", min_size=1)
    expected = nct.estimate_effects(experiment, estimator="hajek").estimate
    from_arrays = nct.Batch.from_arrays(
        covariates=None,
        treatment=np.tile(experiment.cell >= 2, 2),
        outcome=np.tile(experiment.outcome, 2),
        adjacency=None,
        cluster=np.tile(CLUSTER, 2),
        replicate=np.repeat([0, 1], len(CLUSTER)),
        design=nct.TwoStage([0.2, 0.8], assigned=np.tile(CLUSTER % 2, 2), within="complete"),
    )
    for batch in (from_arrays, nct.stack([experiment, experiment])):
        assert_allclose(tree.fit_batch(batch)[1].summary().estimate, expected)

    redraws = experiment.rerandomize(np.tile(np.arange(4.0), (len(CLUSTER), 1)), replicates=2000)
    cells = redraws.sample.all_cells.view(2000, -1)
    assert_allclose(np.eye(4)[cells].mean(0), experiment.probabilities, atol=0.045)
    assert_array_equal(redraws[3].outcome, redraws[3].cell)


def test_simulate_draws_the_arms():
    design = nct.TwoStage([0.25, 0.75], assigned="arm", within="complete")
    experiment = nct.simulate(clusters=20, cluster_size=8, design=design, replicates=2)[1]
    cell = experiment.cell.view(20, 8)
    assert_array_equal((cell >= 2).sum(1), 2 + 4 * (cell[:, 0] % 2))
    assert 0 < (cell % 2).double().mean() < 1

"""A few clusters of unusual size must not stop the analysis of all the others."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nct_torch as nct
from tests.examples import assert_same


def trial(sizes, saturation, adjacency=None, build=nct.Experiment, **options):
    """Return a trial that treats a share of the units in every second cluster."""
    cluster = np.arange(len(sizes)).repeat(sizes)
    rank = np.concatenate([np.arange(0.5, size) / size for size in sizes])
    treatment = (rank <= saturation) & (cluster % 2 == 1)
    return build(
        covariates=None,
        treatment=treatment,
        outcome=np.sin(np.arange(len(cluster))) + treatment,
        adjacency=adjacency,
        cluster=cluster,
        design=nct.TwoStage([0, saturation], within="complete"),
        **options,
    )


@pytest.mark.parametrize(("saturation", "last_size"), [(1, 1), (0.5, 1), (0.5, 2)])
def test_one_tiny_school_is_left_out_of_a_cluster_trial(saturation, last_size):
    experiment = trial([10] * 12 + [last_size], saturation)
    assert_array_equal(experiment.eligible, np.arange(len(experiment)) < 120)
    assert any(f"{last_size} of the units" in note for note in experiment.notes)
    found = nct.estimate_effects(experiment, effects="total", variance="cluster")
    expected = nct.estimate_effects(
        trial([10] * 12, saturation), effects="total", variance="cluster"
    )
    assert_allclose(found[["estimate", "std_error"]], expected[["estimate", "std_error"]])


def test_a_batch_leaves_out_the_tiny_school_too():
    sizes = [10] * 12 + [1]
    batch = trial(sizes, 1, build=nct.Batch.from_arrays, replicate=np.zeros(121, dtype=int))
    tree = nct.NetworkCausalTree(max_depth=0, estimate_on="all")
    expected = nct.estimate_effects(trial(sizes, 1)).estimate
    assert_allclose(tree.fit_batch(batch).summary().estimate, expected)


def test_pupils_without_friends_are_left_out_of_a_cluster_trial():
    has_friend = np.arange(120) % 10 < 6
    adjacency = np.eye(120, k=1) * has_friend[:, None]
    assert_array_equal(trial([10] * 12, 1, adjacency).eligible, has_friend)


def test_two_large_groups_with_different_cells_must_be_analysed_separately():
    with pytest.raises(nct.InputError, match="one group at a time"):
        trial([10] * 6 + [2] * 20, 0.5)


def test_complete_randomisation_on_one_network_needs_no_clusters():
    """Average effects make no honest split, so the whole network can be a single cluster."""
    rng = np.random.default_rng(0)
    data = {
        "covariates": None,
        "treatment": rng.permutation(60) < 30,
        "outcome": rng.normal(size=60),
        "adjacency": np.roll(np.eye(60), 1, 1) + np.roll(np.eye(60), 2, 1),
        "design": nct.Complete(),
    }
    without_clusters, as_one_cluster = (
        nct.estimate_effects(nct.Experiment(cluster=cluster, **data), estimator="hajek")
        for cluster in (None, np.zeros(60))
    )
    assert without_clusters.std_error.notna().all()
    assert_same(without_clusters, as_one_cluster)

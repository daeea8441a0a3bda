import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import nct_torch as nct
from nct_torch import _tuning as tuning
from nct_torch.data.design_check import design_check_by_replicate
from tests import examples


def unequal_experiments(**changes):
    shapes = [(6, 12), (9, 20), (4, 15)]
    return [
        nct.Experiment(**examples.arguments(clusters=clusters, size=size) | changes)
        for clusters, size in shapes
    ]


@pytest.mark.parametrize("pairs", [False, True])
@pytest.mark.parametrize("population", ["eligible", "with_outcome"])
@pytest.mark.parametrize("kind", ["stacked", "stacked in pieces", "redrawn"])
def test_each_replicate_is_checked_as_if_it_were_alone(kind, population, pairs, monkeypatch):
    experiments = unequal_experiments()
    if kind == "stacked in pieces":
        monkeypatch.setattr(tuning, "PIECE", 300)
    batch = nct.stack(experiments)
    if kind == "redrawn":
        batch = experiments[1].rerandomize(np.zeros((180, 4)), replicates=3)
    together = design_check_by_replicate(batch.sample.for_population(population), pairs=pairs)
    for number, experiment in enumerate(batch):
        alone = design_check_by_replicate(experiment.sample.for_population(population), pairs=pairs)
        for name in ("n", "weight_ratio", "z", "effective_n", "largest_share"):
            assert_allclose(getattr(together, name)[number], getattr(alone, name)[0], atol=1e-9)


def test_without_pairs_z_is_the_jackknife_over_clusters():
    experiment = unequal_experiments()[1]
    check = design_check_by_replicate(experiment.sample, pairs=False)
    assert "pairs" not in vars(experiment.sample)
    eligible = experiment.eligible.numpy()
    cluster, cell = experiment.cluster.numpy()[eligible], experiment.cell.numpy()[eligible]
    for number, probability in enumerate(experiment.probabilities.numpy()[eligible].T):
        weight = (cell == number) / probability
        without = np.array([weight[cluster != left_out].mean() for left_out in range(9)])
        t = (weight.mean() - 1) / np.linalg.norm(without - weight.mean())
        assert_allclose(check.z[0, number], scipy.stats.norm.ppf(scipy.stats.t.cdf(t, 8)))
        assert_allclose(check.largest_share[0, number], weight.max() / weight.sum())


@pytest.mark.parametrize("pairs", [False, True])
def test_only_the_replicate_with_a_wrong_design_fails(pairs):
    arguments = examples.arguments(clusters=30, size=40, density=0.04)
    wrong = arguments | {"design": nct.Bernoulli(0.2)}
    batch = nct.stack([nct.Experiment(**each) for each in (arguments, wrong, arguments)])
    check = design_check_by_replicate(batch.sample, pairs=pairs)
    assert check.passed.all(1).tolist() == [True, False, True]

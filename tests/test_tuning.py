"""Size switches and budgets change speed and memory, never results."""

from types import ModuleType

import numpy as np
import pandas as pd
import pytest
import torch

import nct_torch as nct
from nct_torch import _tuning as tuning
from tests import examples
from tests.situations import SITUATIONS, Situation

NAMES = [name for name in vars(tuning) if name.isupper()]
# A constant of 1,000 or more is a budget, or a bound that 1 turns off as well as 0 does.
LOW = {name: 1 if getattr(tuning, name) >= 1000 else 0 for name in NAMES}
HIGH = dict.fromkeys(NAMES, 2**40)
# These would be too slow at 1, and the next have natural limits.
LIMITED_LOW = {
    "OUTCOMES": 2000,
    "FLIPS": 3000,
    "TILED": 3000,
    "PAIR_TERMS": 100,
    "VISITS": 500,
    "MATRICES": 7,
}
LIMITED_HIGH = {"INT32_BOUND": 2**31, "JOINT_BINS": 128, "DENSE_KEYS": 1000}
LOW |= {name: value for name, value in LIMITED_LOW.items() if name in NAMES}
HIGH |= {name: value for name, value in LIMITED_HIGH.items() if name in NAMES}

PLAIN = Situation().make(blocks=14)
OPEN = SITUATIONS["everything"].but(exposure=nct.Exposure(2, over="two_hops")).make(blocks=14)
URNS = Situation(saturations=(0.3, 0.6), within="complete", exposure=nct.Exposure([1, 2]))
URNS = URNS.make(blocks=10)


def widened(example, **changes):
    """With more 0/1 covariates, which share an index, and numbers of both signs."""
    rng = np.random.default_rng(0)
    flags = pd.DataFrame(rng.integers(0, 2, (len(example.x), 3))).add_prefix("flag")
    x = example.x.join(flags).assign(z=rng.normal(size=len(flags)))
    return example.experiment(covariates=x, network_covariates=["clustering"], **changes)


def tree(**options):
    defaults = {"max_depth": 2, "min_size": 1, "max_bins": 12, "random_state": 0}
    return nct.NetworkCausalTree(**defaults | options)


def tables(fit):
    return [fit.summary(), fit.splits(), fit.heterogeneity()]


def single():
    return tables(tree(split_alpha=0.95).fit(widened(PLAIN)))


def kept_ties():
    effects = ["treatment", nct.Rollout("offer", 0.2)]
    options = {"estimator": "adjusted", "criterion": "in_sample", "min_size": 0}
    return tables(tree(effects=effects, **options).fit(widened(OPEN)))


def batch():
    plain = widened(PLAIN, dtype=torch.float32)
    other = widened(Situation(weighted=True).make(1, blocks=10), dtype=torch.float32)
    return tables(tree(estimator="hajek").fit_batch(nct.stack([plain, other])))


def bootstrap():
    experiment = widened(PLAIN, design=nct.Bernoulli(0.45))
    stability = nct.bootstrap(tree().fit(experiment), experiment, draws=3, seed=0)
    return [*tables(stability.trees), stability.agreement(), stability.intervals()]


def forest():
    experiment = widened(PLAIN)
    model = nct.NetworkCausalForest(effects="net", n_trees=10, max_depth=1, random_state=0)
    return [model.fit(experiment).intervals(experiment)]


def rerandomized():
    draws = widened(URNS).rerandomize(URNS.potential, replicates=2)
    return tables(tree(min_size=0).fit_batch(draws))


def simulated():
    exposure = nct.Exposure(1.2, over="inverse_distance")
    return [nct.estimate_effects(URNS.experiment(exposure=exposure, draws=200))]


def discovered():
    return tables(nct.discover(widened(PLAIN), min_size=1, split_alpha=0.5))


FITS = [discovered, single, kept_ties, batch, bootstrap, forest, rerandomized, simulated]


@pytest.fixture(scope="module")
def defaults():
    """For each fit, its tables and the constants that it read."""
    read = set()

    class Noting(ModuleType):
        def __getattribute__(self, name):
            read.add(name)
            return super().__getattribute__(name)

    found = {}
    tuning.__class__ = Noting
    try:
        for fit in FITS:
            read.clear()
            found[fit] = fit(), set(read)
    finally:
        tuning.__class__ = ModuleType
    return found


def assert_as_by_default(fits, forced, defaults, monkeypatch):
    for name, value in forced.items():
        monkeypatch.setattr(tuning, name, value)
    for fit in fits:
        for found, expected in zip(fit(), defaults[fit][0], strict=True):
            examples.assert_same(found, expected, 1e-7)


def test_the_examples_split(defaults):
    for fit in (discovered, single, kept_ties, batch, bootstrap, rerandomized):
        assert len(defaults[fit][0][1]) > 1, fit.__name__


@pytest.mark.parametrize("forced", [LOW, HIGH], ids=["low", "high"])
@pytest.mark.parametrize("fit", FITS)
def test_all_switches_at_once(fit, forced, defaults, monkeypatch):
    assert_as_by_default([fit], forced, defaults, monkeypatch)


@pytest.mark.parametrize("name", NAMES)
def test_each_switch_alone(name, defaults, monkeypatch):
    """Each way in one of the fits that read it, which take turns."""
    fits = [fit for fit in FITS if name in defaults[fit][1]]
    assert fits, f"Add a fit that reads {name}."
    for step, forced in enumerate([LOW, HIGH]):
        chosen = [fits[(NAMES.index(name) + step) % len(fits)]] if fits else []
        assert_as_by_default(chosen, {name: forced[name]}, defaults, monkeypatch)


@pytest.mark.parametrize("estimator", ["ht", "hajek"])
def test_draws_and_replicates_ignore_their_number_the_chunks_and_the_threads(estimator):
    assert_the_same_however_run(300 if estimator == "ht" else 30, estimator)


def assert_the_same_however_run(clusters, estimator, size=100):
    shape = {"clusters": clusters, "cluster_size": size, "link_probability": 1 / size}
    experiment = nct.simulate("mixed", **shape, effect_size=3)[0]
    model = tree(estimator=estimator, max_bins=32).fit(experiment)
    potential = np.random.default_rng(0).normal(size=(len(experiment), 4))
    runs = []
    threads_before = torch.get_num_threads()
    for count, chunk_size, threads in [(2, 1, 1), (4, None, 3)]:
        torch.set_num_threads(threads)
        try:
            draws = nct.bootstrap(model, experiment, draws=4 * count, seed=0).trees
            redraws = experiment.rerandomize(potential, replicates=count)
            replicates = model.fit_batch(redraws, chunk_size=chunk_size)
        finally:
            torch.set_num_threads(threads_before)
        runs.append([trees.summary().query("replicate < 2") for trees in (draws, replicates)])
    for run in runs[1:]:
        for found, expected in zip(run, runs[0], strict=True):
            examples.assert_same(found, expected)

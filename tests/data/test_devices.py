"""No GPU has run these paths. The CPU tests catch the usual causes of failure on one."""

import pytest
import torch

import nct_torch as nct
from nct_torch import functional
from tests import examples
from tests.models.test_batches import DESIGNS, EXPOSURES, OPTIONS


def everything(**place):
    """Tables from every part of the engine."""
    experiment = nct.Experiment(
        **examples.arguments(clusters=12, size=40, density=0.04, messy=True),
        # A value of "clustering" can lie exactly at a cutoff, and float32 rounds it either way.
        network_covariates=["in_degree", "neighbour_mean_z"],
        **place,
    )
    yield experiment.diagnostics()
    for options in OPTIONS:
        tree = nct.NetworkCausalTree(min_size=2, max_depth=2, random_state=0, **options).fit(
            experiment
        )
        stability = nct.bootstrap(tree, experiment, draws=4, seed=0)
        yield from (
            tree.summary(),
            tree.predict(experiment),
            stability.agreement(),
            stability.intervals(),
        )
        yield nct.estimate_effects(
            experiment, by="region", estimator=tree.estimator, variance=tree.variance
        )
    yield (
        nct.NetworkCausalForest(n_trees=20, max_depth=2, random_state=0)
        .fit(experiment)
        .intervals(experiment)
    )
    for design, exposure in zip(DESIGNS.values(), EXPOSURES, strict=True):
        sizes = {"clusters": 8, "cluster_size": 30, "link_probability": 0.08, "replicates": 2}
        batch = nct.simulate(**sizes, design=design, exposure=exposure, **place)
        yield nct.evaluate(
            nct.NetworkCausalTree(min_size=1, max_depth=1, random_state=0).fit_batch(batch), batch
        )


@pytest.fixture(scope="module")
def on_cpu():
    return list(everything())


def test_no_tensor_is_made_on_the_default_device(on_cpu):
    """A tensor that ignores its data's device lands on `meta`, which mixes with no other."""
    p, edges, threads = (
        torch.full((3,), 0.5),
        torch.tensor([[0, 1, 2], [1, 2, 0]]),
        torch.get_num_threads(),
    )
    torch.set_num_threads(1)  # other threads would not see the default
    try:
        with torch.device("meta"):
            found = list(everything(device="cpu"))
            cell, joint = functional.cells(p > 0, edges), functional.joint_probabilities(p, edges)
            effect = functional.subgroup_effect(
                p, cell, functional.probabilities(p, edges), joint=joint
            )
    finally:
        torch.set_num_threads(threads)
    assert effect.variance.device.type == "cpu"
    for one, other in zip(found, on_cpu, strict=True):
        examples.assert_same(one, other)


def test_float32_agrees_with_float64(on_cpu):
    for one, other in zip(everything(dtype=torch.float32), on_cpu, strict=True):
        examples.assert_same(
            one.drop(columns="rule", errors="ignore"),
            other.drop(columns="rule", errors="ignore"),
            1e-4,
        )


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_cuda_agrees_with_the_cpu(on_cpu):
    for one, other in zip(everything(device="cuda"), on_cpu, strict=True):
        examples.assert_same(one, other, 1e-7)


@pytest.mark.parametrize(
    ("device", "message"), [("cuda:99", "is not available"), ("gpu", "is not supported")]
)
def test_an_absent_device_is_a_clear_error(device, message):
    with pytest.raises(nct.InputError, match=message):
        nct.simulate(device=device)
    with pytest.raises(nct.InputError, match=message):
        nct.Experiment(**examples.arguments(), device=device)

from collections import Counter

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import nct_torch as nct
from tests import examples
from tests.situations import SITUATIONS

OPTIONS = [
    {},
    {"estimator": "hajek", "max_bins": 8, "variance": "cluster"},
    {"estimator": "adjusted", "max_bins": None},
    {"split_alpha": 0.6, "estimate_on": "all", "estimator": "hajek", "normalize": "variance"},
]
DESIGNS = {
    "bernoulli": nct.Bernoulli(0.4),
    "complete": nct.Complete(0.4),
    "strata": nct.Complete(0.4, strata="x3"),
    "two stage": nct.TwoStage([0.3, 0.5]),
    "arms": nct.MultiArm({"a": 0.3, "b": 0.3, "c": 0.4}, treated="b", control="a", exposing="c"),
    "sampled": nct.Sampled(lambda draws, rng: rng.random((draws, 240)) < 0.4, draws=300),
}
EXPOSURES = [
    nct.Exposure([1, 2]),
    nct.Exposure(0.5, share=True),
    nct.Exposure(2, over="two_hops"),
    nct.Exposure(1, over="edge_weights"),
    nct.Exposure(0.4, over="inverse_distance", share=True),
    nct.Exposure(0.4, over="cluster", share=True),
]


def assert_replicates_are_single_fits(tree, batch, trees):
    summary = trees.summary()
    for number, experiment in enumerate(batch):
        tree.fit(experiment)
        examples.assert_same(
            summary[summary.replicate == number].drop(columns="replicate"), tree.summary()
        )
        examples.assert_same(trees[number].splits(), tree.splits())
        examples.assert_same(trees[number].heterogeneity(), tree.heterogeneity(), 1e-7)
        assert trees[number].discovery_clusters_ == tree.discovery_clusters_


@pytest.mark.parametrize(
    ("options", "chunk_size"), list(zip(OPTIONS, [None, 3, None, 3], strict=True))
)
def test_each_replicate_gets_its_single_fit(options, chunk_size):
    shapes = [(12, 40), (20, 25), (6, 12), (9, 60)]
    batch = nct.stack(
        [examples.experiment(k, clusters=k, size=size, messy=True) for k, size in shapes]
    )
    tree = nct.NetworkCausalTree(min_size=2, random_state=4, **options)
    trees = tree.fit_batch(batch, chunk_size=chunk_size)
    assert trees.summary().groupby("replicate").node.max().nunique() > 1
    assert_replicates_are_single_fits(tree, batch, trees)


@pytest.mark.parametrize(
    ("design", "exposure"),
    [(design, own) for number, design in enumerate(DESIGNS) for own in EXPOSURES[number % 2 :: 2]],
    ids=str,
)
def test_designs_and_exposures_fit_alone_and_in_a_batch(design, exposure):
    data = {
        "clusters": 12,
        "cluster_size": 20,
        "link_probability": 0.1,
        "effect_size": 3,
        "replicates": 2,
    }
    if exposure.over == "cluster" and design == "complete":  # one's treatment fixes the exposure
        with pytest.raises(nct.InputError, match="No unit is eligible"):
            nct.NetworkCausalTree().fit_batch(
                nct.simulate(**data, design=DESIGNS[design], exposure=exposure)
            )
        return
    batch = nct.simulate(**data, design=DESIGNS[design], exposure=exposure)
    tree = nct.NetworkCausalTree(
        effects=nct.Contrast((1, len(exposure.cuts)), (0, 0)), min_size=1, random_state=0
    )
    trees = tree.fit_batch(batch)
    assert np.isfinite(trees.summary().query("node == 0").std_error).all()
    assert_replicates_are_single_fits(tree, batch, trees)


@pytest.mark.parametrize(
    ("name", "estimator"), list(zip(SITUATIONS, ["hajek", "adjusted", "ht"] * 4, strict=True))
)
def test_real_experiments_fit_alone_and_in_a_batch(name, estimator):
    batch = nct.stack([SITUATIONS[name].make(blocks=blocks).experiment() for blocks in (24, 17)])
    tree = nct.NetworkCausalTree(estimator=estimator, max_depth=2, min_size=1, random_state=0)
    assert_replicates_are_single_fits(tree, batch, tree.fit_batch(batch))


def test_discovery_is_a_list_per_replicate():
    batch, tree = nct.simulate(clusters=8, replicates=2), nct.NetworkCausalTree()
    assert [own.discovery_clusters_ for own in tree.fit_batch(batch, discovery=[[0, 5], [1]])] == [
        [0, 5],
        [1],
    ]
    with pytest.raises(nct.InputError, match="do not exist in replicate 1: 99"):
        tree.fit_batch(batch, discovery=[[0], [99]])


class Tally(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = Counter()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.calls[function.__name__.partition(".")[0]] += 1
        return function(*args, **kwargs or {})


@pytest.mark.parametrize(("scenario", "estimator"), [("shared", "ht"), ("mixed", "hajek")])
def test_operations_and_reads_do_not_grow_with_the_replicates(scenario, estimator, monkeypatch):
    counts = []
    for copies in (2, 32):
        batch = nct.stack([nct.simulate(scenario, effect_size=3)[0]] * copies)
        tree = nct.NetworkCausalTree(max_depth=2, estimator=estimator, random_state=0)
        with Tally() as tally, monkeypatch.context() as patch:
            for name in ("tolist", "numpy"):
                real = getattr(torch.Tensor, name)
                patch.setattr(
                    torch.Tensor,
                    name,
                    lambda t, real=real: tally.calls.update(["to_host"]) or real(t),
                )
            tree.fit_batch(batch, chunk_size=copies)
        reads = sum(
            tally.calls[name] for name in ("_local_scalar_dense", "nonzero", "to_host", "equal")
        )
        counts.append((tally.calls.total(), reads))
    # One operation per replicate would add 30.
    assert counts[0][0] > 100 and counts[1][0] - counts[0][0] < 15
    assert 0 < counts[1][1] <= counts[0][1]


def test_unlike_experiments_do_not_stack():
    with pytest.raises(nct.InputError, match="Experiment 1 has the covariates"):
        nct.stack([examples.experiment(), examples.experiment(messy=True)])
    with pytest.raises(nct.InputError, match="Experiment 1 has the exposure"):
        nct.stack([examples.experiment(), examples.experiment(q=2)])


@pytest.mark.parametrize("design", [nct.TwoStage([0, 1]), nct.TwoStage([0, 0.5])], ids=repr)
def test_every_kind_of_fit_warns_of_a_loose_pairwise_bound(design):
    cluster = np.arange(20).repeat(30)
    rng = np.random.default_rng(0)
    planned = nct.Experiment(
        covariates=rng.normal(size=(600, 1)),
        treatment=None,
        outcome=None,
        adjacency=None,
        cluster=cluster,
        design=design,
    )
    draws = planned.rerandomize(rng.normal(size=(600, 4)), replicates=3)
    for variance, expected in (("pairwise", True), ("cluster", False)):
        tree = nct.NetworkCausalTree(variance=variance, max_depth=1, random_state=0)
        fits = [
            tree.fit_batch(draws)[0],
            tree.fit_batch(nct.stack(list(draws)))[0],
            tree.fit(draws[0]),
        ]
        assert ["very loose bound" in " ".join(own.notes_) for own in fits] == [expected] * 3

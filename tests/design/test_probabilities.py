"""Every design and exposure against the list of all its assignments."""

import functools

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import nct_torch as nct
from tests import reference
from tests.examples import joint_of, random_network
from tests.reference import draw

SIZES = (7, 8, 6)
EXPOSURES = {
    "q=1": {"cuts": (1,)},
    "q=2": {"cuts": (2,)},
    "bins": {"cuts": (1, 2)},
    "fraction": {"cuts": (0.5,), "share": True},
    "weights": {"cuts": (3,), "over": "edge_weights"},
    "weighted share": {"cuts": (0.4,), "over": "edge_weights", "share": True},
    "two hops": {"cuts": (3,), "over": "two_hops"},
    "cluster": {"cuts": (0.45,), "over": "cluster", "share": True},
    "distance": {"cuts": (1.6,), "over": "inverse_distance"},
}
DESIGNS = [
    "equal",
    "by cluster",
    "unequal",
    "complete",
    "strata",
    "two stage",
    "two stage complete",
    "arms",
]


def design_and_laws(name, rng, cluster):
    if name in ("equal", "by cluster", "unequal"):
        p = rng.uniform(0.2, 0.8, len(cluster))
        p = {"equal": p[0 * cluster], "by cluster": p[cluster], "unequal": p}[name]
        return nct.Bernoulli(p), [reference.coins(p[cluster == k]) for k in range(len(SIZES))]
    if name == "complete":
        return nct.Complete(), [reference.urns(np.zeros(size), {0: size // 2}) for size in SIZES]
    if name == "strata":
        strata = [np.arange(size) % 2 for size in SIZES]
        return nct.Complete(strata=np.concatenate(strata)), [
            reference.urns(own, {0: 2, 1: 1}) for own in strata
        ]
    if name == "arms":
        design = nct.MultiArm({0: 0.3, 1: 0.3, 2: 0.4}, treated=1, control=0, exposing=2)
        return design, [
            reference.arms(size, [0.3, 0.3, 0.4], [0, 1, 2], [0, 0, 1]) for size in SIZES
        ]
    within = "complete" if "complete" in name else "bernoulli"

    def law(size, share):
        if within == "complete":
            return reference.urns(np.zeros(size), {0: int(size * share + 0.5)})
        return reference.coins(np.full(size, share))

    laws = [reference.mixture([law(size, 0.3), law(size, 0.7)], [0.4, 0.6]) for size in SIZES]
    return nct.TwoStage([0.3, 0.7], probabilities=[0.4, 0.6], within=within), laws


def check(experiment, twin):
    upper = np.triu_indices(len(experiment), 1)
    assert_allclose(experiment.probabilities, twin.pi, rtol=1e-9)
    assert_allclose(
        joint_of(experiment)[upper], twin.joint[upper], rtol=1e-9
    )  # so zeros must be exact
    assert_array_equal(experiment.eligible, twin.eligible)
    assert_array_equal(experiment.cell, twin.cell)
    ends = [divmod(int(cell), twin.levels) for cell in twin.required[[-1, 0]]]
    effects = [*reference.CONTRASTS, tuple(ends)]
    effects = [own for own in effects if set(twin.cells_of(own)) <= set(twin.required)]
    asked = {nct.Contrast(*reference.CONTRASTS.get(own, own)): own for own in effects}
    for estimator in ("ht", "hajek"):
        for variance in ("pairwise", "cluster"):
            options = {"estimator": estimator, "variance": variance}
            table = nct.estimate_effects(experiment, effects=list(asked), **options)
            expected = [twin.estimate(twin.eligible, own, **options) for own in asked.values()]
            assert_allclose(table[["estimate", "std_error"]], expected, 1e-9, 1e-9)


@pytest.mark.parametrize("exposure", EXPOSURES)
@pytest.mark.parametrize("name", DESIGNS)
def test_each_design_and_exposure_matches_enumeration(name, exposure):
    rng, options = np.random.default_rng(len(name) + len(exposure)), EXPOSURES[exposure]
    adjacency, cluster = random_network(
        rng, SIZES, directed=len(exposure) % 2, weighted=True, density=0.35
    )
    design, laws = design_and_laws(name, rng, cluster)
    (own,), (exposing,) = draw(laws, rng, 1)
    twin = reference.Twin(adjacency, laws, **options).observe(
        own, rng.normal(1, 1, len(own)), exposing
    )
    data = {
        "treatment": own,
        "outcome": twin.y,
        "adjacency": adjacency,
        "cluster": cluster,
        "covariates": None,
    }
    data |= {"design": design, "exposure": nct.Exposure(**options), "draws": 20_000}
    over, urn = options.get("over"), "complete" in name or name == "strata"
    if not twin.eligible.any():
        with pytest.raises(nct.InputError, match="No unit is eligible"):
            nct.Experiment(**data)
    elif over == "inverse_distance" or (over == "edge_weights" and urn):
        with pytest.warns(nct.DataWarning, match="simulated from 20,000 draws"):
            experiment = nct.Experiment(**data)
        upper = np.triu_indices(len(own), 1)
        assert not experiment.exact
        assert_array_equal(experiment.cell, twin.cell)
        assert_allclose(experiment.probabilities, twin.pi, atol=0.015)
        assert_allclose(joint_of(experiment)[upper], twin.joint[upper], atol=0.017)
    else:
        check(nct.Experiment(**data), twin)


@settings(max_examples=12, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 10**6), st.booleans(), st.integers(1, 3))
def test_random_bernoulli_networks_match_enumeration(seed, directed, q):
    rng = np.random.default_rng(seed)
    adjacency, cluster = random_network(rng, SIZES, directed=directed, density=0.2 + 0.15 * q)
    p = rng.uniform(0.1, 0.9, len(cluster))
    p[rng.integers(len(p), size=2)] = 0, 1
    w, y = (rng.random(len(p)) < p).astype(int), rng.normal(size=len(p))
    twin = reference.Twin(
        adjacency, [reference.coins(p[cluster == k]) for k in range(3)], (q,)
    ).observe(w, y)
    data = {
        "treatment": w,
        "outcome": y,
        "adjacency": adjacency,
        "cluster": cluster,
        "covariates": None,
    }
    check(nct.Experiment(**data, design=nct.Bernoulli(p), exposure=nct.Threshold(q)), twin)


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
    joint, table = (
        joint_of(experiment),
        nct.estimate_effects(experiment, effects=["treatment", "spillover"]),
    )
    assert experiment.cells == [(0, 0), (0, 1), (1, 0), (1, 1)]
    assert_allclose(experiment.probabilities[2], [0.105, 0.595, 0.045, 0.255])
    assert_allclose([joint[0, 1, 2, 1], joint[0, 1, 2, 0], joint[1, 3, 1, 0]], [0.21, 0, 0.084])
    assert_allclose(table.estimate, [3.3214285714, 1.6493751347], atol=1e-9)
    assert_allclose(table.std_error**2, [16.9140306122, 1.3452421025], atol=1e-9)


@pytest.mark.parametrize("as_sampler", [False, True])
def test_sampled_converges_to_the_exact_design(as_sampler):
    rng = np.random.default_rng(0)
    adjacency, cluster = random_network(rng, SIZES, density=0.25)
    exact_design, laws = design_and_laws("complete", rng, cluster)
    data = {
        "treatment": draw(laws, rng, 1)[0][0],
        "outcome": rng.normal(size=len(cluster)),
        "covariates": None,
    }
    data |= {"adjacency": adjacency, "cluster": cluster}
    exact, errors = nct.Experiment(**data, design=exact_design), []
    for draws in (500, 200_000):
        source = (
            (lambda count, rng: draw(laws, rng, count)[0])
            if as_sampler
            else draw(laws, rng, draws)[0]
        )
        sampled = nct.Experiment(**data, design=nct.Sampled(source, draws=draws))
        errors.append(float((sampled.probabilities - exact.probabilities).abs().max()))
    assert errors[1] < errors[0] / 8
    assert (
        0 < sampled.diagnostics().mc_error.max() < 0.03 and exact.diagnostics().mc_error.max() == 0
    )
    for column in ("estimate", "std_error"):
        assert_allclose(
            nct.estimate_effects(sampled)[column], nct.estimate_effects(exact)[column], atol=0.02
        )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_thousands_of_neighbours_do_not_underflow_into_a_zero(dtype):
    adjacency = np.zeros((1500, 1500), dtype=bool)
    adjacency[0, 1:] = True
    w = np.arange(1500) % 2
    data = {
        "treatment": w,
        "outcome": w,
        "adjacency": adjacency,
        "cluster": 0 * w,
        "covariates": None,
    }
    experiment = nct.Experiment(**data, design=nct.Bernoulli(0.5), dtype=dtype)
    assert experiment.eligible.tolist() == [True] + [False] * 1499
    assert (experiment.probabilities[0] > 0).all()


@pytest.mark.parametrize(
    "options", [{"cuts": (1,)}, {"cuts": (0.3, 0.33, 0.7), "share": True}, {"cuts": (2, 3, 50)}]
)
def test_unequal_probabilities_without_a_network_match_enumeration(options):
    rng = np.random.default_rng(0)
    sizes = (1, 2, 8, 7, 3, 8)
    adjacency, cluster = random_network(rng, sizes, density=1)
    p = rng.choice([0, 1e-6, 0.2, 0.5, 0.55, 0.9, 1], len(cluster))
    twin = reference.Twin(
        adjacency, [reference.coins(p[cluster == k]) for k in range(6)], **options
    )
    experiment = nct.Experiment(
        covariates=None,
        treatment=None,
        outcome=None,
        adjacency=None,
        cluster=cluster,
        design=nct.Bernoulli(p),
        exposure=nct.Exposure(**options),
        required_cells=[(0, 0), (1, 0)],
    )
    upper = np.triu_indices(len(p), 1)
    assert_allclose(experiment.probabilities, twin.pi, rtol=1e-9)
    assert_allclose(joint_of(experiment)[upper], twin.joint[upper], rtol=1e-9)


def test_large_clusters_with_unequal_probabilities_match_a_direct_convolution():
    rng = np.random.default_rng(0)
    p = rng.uniform(0.3, 0.7, 300)
    treatment = rng.random(300) < p
    experiment = nct.Experiment(
        covariates=None,
        treatment=treatment,
        outcome=p,
        adjacency=None,
        cluster=np.zeros(300),
        design=nct.Bernoulli(p),
        exposure=nct.Exposure(0.5, share=True),
    )
    others = functools.reduce(np.convolve, np.c_[1 - p, p][np.delete(np.arange(300), [7, 200])])
    # Unit 7 is treated and unexposed, and unit 200 is untreated and exposed. A half of 299 is 150.
    expected = p[7] * (1 - p[200]) * others[149]
    assert_allclose(joint_of(experiment)[7, 200, 2, 1], expected, rtol=1e-9)


@pytest.mark.parametrize(
    "make",
    [
        lambda: nct.Exposure(1e308),
        lambda: nct.Exposure(10**400),
        lambda: nct.Threshold(10**20),
        lambda: nct.Bernoulli(10**400),
        lambda: nct.Complete(1e308),
        lambda: nct.TwoStage([0.5, 10**400]),
        lambda: nct.Sampled(lambda draws, rng: None, draws=10**10),
        lambda: nct.Rollout(10**400, 0.5),
    ],
)
def test_absurd_numbers_are_refused(make):
    with pytest.raises(nct.InputError):
        make()


@pytest.mark.parametrize("name", ["equal", "unequal", "complete"])
def test_a_cut_that_nobody_can_reach_leaves_the_other_levels_unchanged(name):
    rng = np.random.default_rng(0)
    adjacency, cluster = random_network(rng, SIZES)
    design, laws = design_and_laws(name, rng, cluster)
    (treatment,), _ = draw(laws, rng, 1)
    data = {"covariates": None, "adjacency": adjacency, "cluster": cluster, "design": design}
    experiment = nct.Experiment(
        **data, treatment=treatment, outcome=treatment, exposure=nct.Exposure([1, 1e14])
    )
    assert_allclose(experiment.probabilities, reference.Twin(adjacency, laws, (1, 1e14)).pi, 1e-9)

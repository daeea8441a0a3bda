"""Impossible cells, no network, kept ties and survey weights, against enumeration."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import nct_torch as nct
from tests import examples
from tests.situations import BERNOULLI, SITUATIONS, UNTREATED, Situation

EXPOSURES = [nct.Threshold(1), nct.Exposure([1, 2]), nct.Exposure([0.3, 0.5], share=True)]


def assert_probabilities(example):
    """A relative tolerance alone, so that zeros must be exact."""
    experiment = example.experiment()
    twin = example.twin
    upper = np.triu_indices(len(experiment), 1)
    assert experiment.exact
    assert experiment.required_cells == [experiment.cells[cell] for cell in twin.required]
    assert_allclose(experiment.probabilities, twin.pi, rtol=1e-9)
    assert_allclose(examples.joint_of(experiment)[upper], twin.joint[upper], rtol=1e-9)
    assert_array_equal(experiment.eligible, twin.eligible & twin.seen)
    assert_array_equal(experiment.cell, twin.cell)
    return experiment


@pytest.mark.parametrize("name", SITUATIONS)
def test_probabilities_estimates_and_variances_equal_enumeration(name):
    example = SITUATIONS[name].make(blocks=30 if name == "households" else 14)
    experiment = assert_probabilities(example)
    example.assert_estimates(example.contrasts(), experiment)
    assert list(nct.estimate_effects(experiment).effect) == example.contrasts()


@pytest.mark.parametrize("exposure", EXPOSURES, ids=repr)
@pytest.mark.parametrize("network", [True, False])
@pytest.mark.parametrize("within", ["bernoulli", "complete"])
def test_treating_only_some_units_equals_enumeration(within, network, exposure):
    situation = Situation(
        sizes=(6, 7, 5, 1, 2),
        network=network,
        saturations=(0, 0.4, 0.8),
        within=within,
        among=True,
        exposure=exposure,
        required_cells=UNTREATED,
    )
    example = situation.make(seed=1, blocks=20)
    example.assert_estimates(["spillover"], assert_probabilities(example))


def test_among_with_edge_weights_equals_enumeration():
    exposure = nct.Exposure(0.4, over="edge_weights", share=True)
    example = SITUATIONS["some poor friends"].but(exposure=exposure).make(blocks=20)
    example.assert_estimates(example.contrasts(), assert_probabilities(example))


@pytest.mark.parametrize("name", ["households", "treated clusters", "all the poor", "no network"])
def test_no_network_is_a_clique_in_each_cluster(name):
    example = SITUATIONS[name].make(blocks=30)
    cluster = example.given["cluster"]
    clique = (cluster == cluster[:, None]) & ~np.eye(len(cluster), dtype=bool)
    features = ["in_degree", "out_degree", "clustering", "neighbour_mean_age"]
    implied, listed = (
        example.experiment(adjacency=adjacency, network_covariates=features)
        for adjacency in (None, clique)
    )
    assert implied.adjacency is None and not len(implied.study.network.ego)
    examples.assert_same(implied.covariates, listed.covariates)
    examples.assert_same(implied.diagnostics(), listed.diagnostics())
    tree = nct.NetworkCausalTree(min_size=1, random_state=0)
    examples.assert_same(tree.fit(implied).summary(), tree.fit(listed).summary())


@pytest.mark.parametrize(
    ("name", "targets", "reported"),
    [
        ("households", ["treatment", "spillover"], ["treatment", "spillover"]),
        ("treated clusters", ["total"], ["total"]),
        ("all the poor", ["spillover"], ["spillover"]),
    ],
)
def test_the_default_effects_follow_the_cells(name, targets, reported):
    experiment = SITUATIONS[name].make(blocks=30).experiment()
    tree = nct.NetworkCausalTree(min_size=1, random_state=0).fit(experiment)
    assert list(tree.result.targets) == targets
    assert list(tree.predict(experiment)) == reported
    assert "Only the cells" in " ".join(tree.notes_)


def test_when_no_unit_has_every_cell_the_groups_are_listed():
    example = SITUATIONS["all the poor"].make()
    others = ((example.twin.pi > 0) == [1, 1, 0, 0]).all(1).sum()
    poor = ((example.twin.pi > 0) == [1, 0, 0, 1]).all(1).sum()
    with pytest.raises(nct.InputError, match="No unit is eligible") as caught:
        example.experiment(required_cells=None)
    lines = str(caught.value).splitlines()
    for size, ending in [
        (others, "spillover. Give required_cells=[(0, 0), (0, 1)]"),
        (poor, "total. Give required_cells=[(0, 0), (1, 1)]"),
    ]:
        assert any(line.startswith(f"- {size} units") and line.endswith(ending) for line in lines)


@pytest.mark.parametrize(
    ("name", "effect", "message"),
    [
        ("households", "total", r"needs cell \(1, 1\), which is impossible"),
        ("treated clusters", "spillover", r"needs cell \(0, 1\), which is impossible"),
        ("three cells", "total", r"needs cell \(1, 1\), which is not among required_cells"),
    ],
)
def test_an_impossible_effect_names_its_cell(name, effect, message):
    experiment = SITUATIONS[name].make().experiment()
    with pytest.raises(nct.InputError, match=message):
        nct.estimate_effects(experiment, effects=effect)
    with pytest.raises(nct.InputError, match=message):
        nct.NetworkCausalTree(effects=effect).fit(experiment)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cross_cluster": "keep", "design": nct.Complete()}, "keep.*not Complete"),
        (
            {"cluster": None, "design": nct.TwoStage([0.3, 0.6])},
            "TwoStage design needs the clusters",
        ),
        ({"cluster": None, "exposure": nct.Exposure(1, over="cluster")}, "over='cluster'"),
        ({"cluster": None, "adjacency": None}, "neither a network nor clusters"),
        ({"design": nct.TwoStage([0.5], among=np.arange(72) % 2)}, "but the unit was treated"),
        ({"design": nct.TwoStage([0, 1])}, "fits none of the saturations"),
        ({"sample_weight": np.arange(72) - 1}, "sample weight.*negative"),
        ({"sample_weight": np.zeros(72)}, "0 for every unit"),
        ({"min_probability": 0.3}, "min_probability=0.3"),
        ({"min_probability": -1}, "`min_probability` must be"),
        ({"required_cells": [(0, 0), (0, 2)]}, "`required_cells` must list"),
    ],
)
def test_what_is_not_valid_is_refused_by_name(changes, message):
    with pytest.raises(nct.InputError, match=message):
        BERNOULLI.make().experiment(**changes)


def test_only_the_ratios_of_survey_weights_matter():
    example = SITUATIONS["weights"].make(blocks=30)
    weight = example.given["sample_weight"]
    tree = nct.NetworkCausalTree(criterion="honest_as_printed", min_size=1, random_state=0)
    for one, other in [(weight, 1e6 * weight), (None, np.full(len(weight), 3))]:
        examples.assert_same(
            tree.fit(example.experiment(sample_weight=one)).summary(),
            tree.fit(example.experiment(sample_weight=other)).summary(),
        )


def schools():
    """20 schools of 100, with a mean degree of 6 and a few popular pupils."""
    rng = np.random.default_rng(0)
    popularity = rng.lognormal(0, 0.7, (20, 100))
    popularity /= popularity.mean(1, keepdims=True)
    chance = 0.06 * popularity[:, :, None] * popularity[:, None]
    school, one, other = np.triu(rng.random(chance.shape) < chance, 1).nonzero()
    edges = pd.DataFrame({"id": 100 * school + one, "friend": 100 * school + other})
    degree = np.bincount(edges.to_numpy().ravel(), minlength=2000)
    units = pd.DataFrame({"id": np.arange(2000), "school": np.arange(2000) // 100})
    units = units.assign(w=rng.integers(0, 2, 2000), y=rng.normal(degree), friends=degree)
    names = {"unit": "id", "cluster": "school", "treatment": "w", "outcome": "y"}
    options = {"covariates": ["friends"], "directed": False, "design": nct.Bernoulli(0.5)}
    return degree, partial(nct.Experiment.from_frames, units, edges, **names, **options)


def test_cells_that_are_never_seen_raise_a_warning_until_they_are_trimmed():
    degree, build = schools()
    kept = (degree > 0) & (0.5 ** (degree + 1) >= 0.01)
    advice = f"min_probability=0.01, which keeps {kept.sum() / (degree > 0).sum():.0%}"
    experiment = build()
    tree = nct.NetworkCausalTree(max_depth=1, estimator="hajek")
    batch = experiment.rerandomize(np.ones((2000, 4)), replicates=2)
    for analyse in (nct.estimate_effects, tree.fit, lambda _: tree.fit_batch(batch)):
        with pytest.warns(nct.DataWarning, match=advice):
            analyse(experiment)

    with pytest.warns(nct.DataWarning, match="min_probability.*friends"):
        trimmed = build(min_probability=0.01)
    assert_array_equal(trimmed.eligible, kept)
    assert trimmed.dropped["units below min_probability"] == (degree > 5).sum()
    assert "never seen" not in " ".join(tree.fit(trimmed).notes_)
    row = trimmed.left_out().set_index("covariate").loc["friends"]
    assert_allclose([row.kept, row.left_out], [degree[kept].mean(), degree[~kept].mean()])


@pytest.mark.parametrize("seed", range(3))
def test_the_papers_scenario_raises_no_such_warning(seed):
    assert not nct.estimate_effects(nct.simulate(seed=seed)[0]).attrs["warnings"]


def test_a_probability_equal_to_the_floor_is_kept():
    example = BERNOULLI.make()
    experiment = example.experiment(design=nct.Bernoulli(0.1), min_probability=0.01)
    assert_array_equal(experiment.eligible, example.twin.linked.any(1))


@pytest.mark.parametrize("estimator", ["ht", "hajek"])
def test_after_trimming_intervals_take_satterthwaites_degrees_of_freedom(estimator):
    example = SITUATIONS["everything"].make(blocks=20)
    twin = example.twin
    units = np.flatnonzero(twin.counted(["total"]))
    y = twin.whole_scores(units, "total", estimator)[2]
    squares = twin.scores("total", y)[units] ** 2
    row = nct.estimate_effects(example.experiment(), effects="total", estimator=estimator).iloc[0]
    quantile = scipy.stats.t(squares.sum() ** 2 / (squares @ squares)).ppf(0.975)
    assert_allclose(row.ci_high, row.estimate + quantile * row.std_error)

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import nct_torch as nct
from tests import examples

FIGURES = ["estimate", "std_error", "ci_low", "ci_high", "p_value"]


def fit(experiment, **options):
    options = {"n_trees": 60, "stages": 2, "max_depth": 3, "random_state": 0} | options
    return nct.NetworkCausalForest(**options).fit(experiment)


def arguments(**changes):
    return examples.arguments(clusters=16, size=50, density=0.03) | changes


def ranks_of(forest, experiment):
    return forest.presentation(experiment).check.ranks


@pytest.fixture(scope="module")
def fitted():
    experiment = nct.Experiment(**arguments())
    return fit(experiment), experiment


def test_sorted_groups_are_the_design_based_estimates_in_groups_of_predictions(fitted):
    forest, experiment = fitted
    table = forest.sorted_groups(experiment, 3, level=0.9)
    assert table.group.tolist() == [1, 1, 2, 2, 3, 3]
    predicted = forest.predict(experiment, out_of_bag=True)
    for effect, rank in zip(predicted, ranks_of(forest, experiment).rank.numpy(), strict=True):
        group = np.minimum(rank * 3, 2).astype(int)
        own = table[table.effect == effect]
        expected = nct.estimate_effects(
            experiment, by=group, effects=effect, estimator="hajek", level=0.9
        )
        assert_allclose(own[[*FIGURES, "n"]], expected[[*FIGURES, "n"]])
        counted = predicted[effect][experiment.eligible.numpy()]
        assert_allclose(own.predicted, counted.groupby(group[counted.index]).mean())
        assert scipy.stats.spearmanr(rank, predicted[effect]).statistic > 0.95
        assert own.estimate.iloc[-1] > own.ci_high.iloc[0] + 1


def test_a_units_rank_ignores_its_own_clusters_outcomes():
    given = arguments()
    own = given["cluster"] == 3
    found = []
    for outcome in (given["outcome"], given["outcome"] + 50 * own * given["treatment"]):
        experiment = nct.Experiment(**given | {"outcome": outcome})
        found.append(ranks_of(fit(experiment, stages=3), experiment))
    for name in ("rank", "deviation"):
        one, other = (getattr(each, name).numpy() for each in found)
        assert_allclose(one[:, own], other[:, own], atol=1e-10)
        assert not np.allclose(one[:, ~own], other[:, ~own])


def test_the_order_of_the_rows_does_not_matter(fitted):
    forest, experiment = fitted
    given = arguments()
    order = np.argsort(np.arange(len(experiment)) % 50, kind="stable")
    mixed = nct.Experiment(
        covariates=given["covariates"].iloc[order].reset_index(drop=True),
        adjacency=given["adjacency"][np.ix_(order, order)],
        design=nct.Bernoulli(given["design"].p[order]),
        **{name: given[name][order] for name in ("treatment", "outcome", "cluster")},
    )
    examples.assert_same(fit(mixed).sorted_groups(mixed), forest.sorted_groups(experiment))


def test_the_slope_is_a_regression_of_the_scores_with_twice_the_sandwich(fitted):
    forest, experiment = fitted
    kept = experiment.eligible.numpy()
    cell, y, cluster = (
        getattr(experiment, name).numpy()[kept] for name in ("cell", "outcome", "cluster")
    )
    weight = 1 / experiment.probabilities.numpy()[kept][np.arange(len(y)), cell]
    means = np.array([np.average(y[cell == c], weights=weight[cell == c]) for c in range(4)])
    psi = ((cell == 2) * 1.0 - (cell == 0)) * (y - means[cell]) * weight
    x = ranks_of(forest, experiment).deviation[0].numpy()[kept]
    slope = x @ psi / (x @ x)
    sums = np.bincount(cluster, x * (psi - slope * x))
    error = np.sqrt(2 * 16 / 15 * (sums @ sums)) / (x @ x)
    row = forest.calibration(experiment).iloc[0]
    expected = [slope, error, scipy.stats.t.sf(slope / error, 15)]
    assert_allclose([row.estimate, row.std_error, row.p_value], expected)
    assert row.ci_low < 1.2 and row.p_value < 0.001


def test_equal_predictions_share_a_group_and_test_nothing():
    """Out of bag they differ by cluster, against each cluster's own effect."""
    experiment = nct.Experiment(**arguments())
    with pytest.warns(nct.DataWarning, match="No tree found a split"):
        forest = fit(experiment, max_depth=0)
    table = forest.sorted_groups(experiment).query("effect == 'treatment'")
    assert table.n.tolist() == [0, 0, int(experiment.eligible.sum()), 0]
    assert forest.calibration(experiment).p_value.isna().all()
    assert "no clear sign" not in str(forest.presentation(experiment))


def test_units_without_a_prediction_are_counted_in_a_warning():
    experiment = nct.Experiment(**arguments())
    forest = fit(experiment, n_trees=10)
    missing = forest.predict(experiment, out_of_bag=True).treatment.isna()
    count = missing[experiment.eligible.numpy()].sum()
    with pytest.warns(nct.DataWarning, match=f"{count} units have no out-of-bag prediction"):
        table = forest.sorted_groups(experiment)
    assert table.query("effect == 'treatment'").n.sum() == experiment.eligible.sum() - count


def test_bad_checks_are_refused(fitted):
    forest, experiment = fitted
    for groups in (1, 2.5, "4", 10**9):
        with pytest.raises(nct.InputError, match="groups"):
            forest.sorted_groups(experiment, groups)
    other = nct.Experiment(**examples.arguments(1))
    for method in (forest.sorted_groups, forest.calibration, forest.plot_groups):
        with pytest.raises(nct.InputError, match="needs the experiment that the model was fitted"):
            method(other)
    with pytest.raises(nct.InputError, match="not fitted"):
        nct.NetworkCausalForest().sorted_groups(experiment)


def with_ties_across():
    adjacency = arguments()["adjacency"]
    adjacency[np.arange(0, 700, 20), np.arange(0, 700, 20) + 75] = 1
    return {"adjacency": adjacency, "cross_cluster": "keep"}


def whole_clusters():
    given = arguments()
    treatment = given["cluster"] % 2
    outcome = given["outcome"] + 15 * treatment * given["covariates"].male.to_numpy()
    cells = {"design": nct.TwoStage([0, 1]), "required_cells": [(0, 0), (1, 1)]}
    return {"treatment": treatment, "outcome": outcome} | cells


KINDS = {
    "rollout": (dict, {"effects": nct.Rollout(0.8, 0.2)}),
    "direct": (dict, {"effects": "direct", "report": ["direct", "sent"]}),
    "mixed": (dict, {"effects": "treatment", "report": "direct"}),
    "three cells": (lambda: {"required_cells": [(0, 0), (1, 0), (0, 1)]}, {}),
    "two cells": (whole_clusters, {}),
    "survey weights": (lambda: {"sample_weight": 1 + np.arange(800) % 3}, {}),
    "ties across": (with_ties_across, {}),
    "too many pairs": (lambda: {"max_pairs": 10}, {}),
    "automatic variance": (dict, {"variance": "auto", "criterion": "honest"}),
    "take-up": (lambda: {"takeup": arguments()["treatment"]}, {}),
    "adjusted": (dict, {"estimator": "adjusted"}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_checks_find_the_heterogeneity_in_every_kind_of_fit(kind):
    changes, options = KINDS[kind]
    with warnings.catch_warnings(action="ignore", category=nct.DataWarning):
        experiment = nct.Experiment(**arguments(**changes()))
        forest = fit(experiment, **options)
        groups = forest.sorted_groups(experiment, 2)
        slope = forest.calibration(experiment).iloc[0]
        assert forest.presentation(experiment).findings().statements
        assert forest.presentation(experiment).methods()
    assert forest.stages_ == (1 if "effects" in options else 2)
    least, most = groups[groups.effect == slope.effect].itertuples()
    assert least.estimate < most.estimate and most.std_error > 0
    assert slope.p_value < 0.05


def test_the_report_shows_the_checks_and_heads_ids_with_the_users_names(tmp_path):
    given = arguments()
    units = given["covariates"].assign(
        w=given["treatment"], y=given["outcome"], village=given["cluster"], p=given["design"].p
    )
    units["farmer"] = np.arange(len(units)) % 50
    units["<b>$x$"] = pd.cut(units.pop("z"), 3, labels=["<i>", "$b", "c"])
    ego, alter = given["adjacency"].nonzero()
    edges = pd.DataFrame({"from": ego % 50, "to": alter % 50, "village": ego // 50})
    experiment = nct.Experiment.from_frames(
        units,
        edges,
        unit="farmer",
        cluster="village",
        treatment="w",
        outcome="y",
        covariates=["male", "age", "<b>$x$"],
        design=nct.Bernoulli("p"),
        directed=True,
        ids_within_cluster=True,
    )
    forest = fit(experiment)
    page = nct.write_report(tmp_path, forest, experiment).read_text(encoding="utf-8")
    assert "can tell who gains more from treatment and spillover" in page
    assert "<b>$x$" not in page
    assert all((tmp_path / f"{name}.png").exists() for name in ("predictions", "covariates"))
    predictions = pd.read_csv(tmp_path / "predictions.csv")
    assert list(predictions)[:3] == ["village", "farmer", "effect"]
    assert predictions.farmer[::2].tolist() == units.farmer.tolist()
    written = pd.read_csv(tmp_path / "sorted_groups.csv")
    assert_allclose(written[FIGURES], forest.sorted_groups(experiment)[FIGURES])


def test_the_plot_draws_the_table(fitted):
    from matplotlib.figure import Figure

    forest, experiment = fitted
    ax = forest.plot_groups(experiment, 3, ax=Figure().subplots())
    expected = forest.sorted_groups(experiment, 3).query("effect == 'treatment'")
    assert_allclose(ax.lines[0].get_ydata(), expected.predicted)
    assert_allclose(ax.lines[1].get_ydata(), expected.estimate)

"""The table of checks, against sums worked out by hand."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

import nct_torch as nct
from nct_torch.estimation import attrition, randomization

pytestmark = pytest.mark.filterwarnings("ignore::nct_torch.DataWarning")

COLUMNS = ["check", "subject", "estimate", "std_error", "p_value", "passed", "note"]


def survey(clusters=20, size=30, most_friends=3):
    """Return units and their nominations. Each unit names from one to `most_friends` others."""
    rng = np.random.default_rng(0)
    n = clusters * size
    units = pd.DataFrame(
        {
            "id": np.arange(n),
            "village": np.arange(n) // size,
            "w": rng.integers(0, 2, n),
            "y": rng.normal(size=n),
            "age": np.where(rng.random(n) < 0.1, np.nan, rng.normal(40, 10, n)),
            "crop": pd.Categorical(rng.choice(["maize", "rice", "tea"], n)),
            "weight": rng.uniform(0.5, 2, n),
            "constant": 1.0,
        }
    )
    edges = [
        (unit, unit - unit % size + (unit + step) % size)
        for unit in range(n)
        for step in rng.choice(range(1, size), rng.integers(1, most_friends + 1), replace=False)
    ]
    return units, pd.DataFrame(edges)


def build(units, edges, **options):
    defaults = {
        "cluster": "village",
        "treatment": "w",
        "outcome": "y",
        "covariates": ["age", "crop", "constant"],
        "design": nct.Bernoulli(0.5),
        "missing_outcome": "drop",
    }
    if edges is not None:
        defaults["directed"] = True
    return nct.Experiment.from_frames(units, edges, unit="id", **defaults | options)


def rows_of(table, check):
    return table[table["check"] == check].set_index("subject")


def codes(findings):
    return [finding.code for finding in findings]


def test_a_sound_experiment_passes_without_a_warning():
    experiment = build(*survey(), sample_weight="weight")
    with warnings.catch_warnings(action="error"):
        table = nct.check(experiment)
    assert list(table) == COLUMNS and table.passed.dtype == bool
    assert table.passed.all() and table.attrs["failures"] == []
    assert list(rows_of(table, "balance").index) == [
        "all covariates",
        "age",
        "age is missing",
        *(f"crop = {crop}" for crop in ("maize", "rice", "tea")),
    ]
    assert_allclose(rows_of(table, "design").estimate, experiment.diagnostics().weight_ratio)


@pytest.mark.parametrize("most_units_to_redraw", [10_000, 0])
def test_an_unbalanced_covariate_fails_alone(most_units_to_redraw, monkeypatch):
    monkeypatch.setattr(randomization, "_MAX_UNITS_TO_REDRAW", most_units_to_redraw)
    units, edges = survey(clusters=60, size=10)
    units["age"] += 6 * units.w
    table = nct.check(build(units, edges, sample_weight="weight"))
    balance = rows_of(table, "balance")
    assert list(balance.index[~balance.passed]) == ["all covariates", "age"]
    assert codes(table.attrs["failures"]) == ["balance"] and "'age'" in table.attrs["failures"][0]

    known = units.dropna()
    residual = known.weight * (known.age - np.average(known.age, weights=known.weight))
    scale = known.weight.sum() / 4
    assert balance.estimate["age"] == pytest.approx(residual @ (known.w - 0.5) / scale)
    assert balance.std_error["age"] == pytest.approx(np.linalg.norm(residual) / 2 / scale, rel=0.3)


def test_a_wrong_design_fails():
    table = nct.check(build(*survey(), design=nct.Bernoulli(0.2)))
    assert not rows_of(table, "design").passed.all()
    assert "design_check" in codes(table.attrs["failures"])


def test_differential_attrition_fails_and_the_bounds_hold_the_effect():
    units, edges = survey(clusters=100)
    lost = units.y < np.where(units.w, units.y.quantile(0.05), units.y.quantile(0.25))
    experiment = build(
        units.assign(y=(units.y + units.w).mask(lost)), edges, sample_weight="weight"
    )
    table = nct.check(experiment)
    rows = rows_of(table, "attrition")
    assert not rows.passed["all cells"] and rows.estimate["all cells"] == pytest.approx(
        -0.2, abs=0.04
    )
    assert attrition.attrition_findings(experiment.sample)[0] in table.attrs["failures"]

    in_cell = (experiment.cell == 0).numpy()
    weight = units.weight / experiment.probabilities[:, 0].numpy()
    assert rows.estimate["cell (0, 0)"] == pytest.approx(
        np.average(lost[in_cell], weights=weight[in_cell])
    )
    # The lowest outcomes were lost, so the upper bound is the true effect of 1.
    upper = rows.loc["treatment, upper bound"]
    assert abs(upper.estimate - 1) < 2.5 * upper.std_error < 0.3
    assert rows.estimate["treatment, lower bound"] < 0.6


@pytest.mark.parametrize(
    "analyse",
    [
        nct.estimate_effects,
        nct.discover,
        lambda experiment: nct.NetworkCausalTree().fit(experiment),
        lambda experiment: nct.NetworkCausalForest(n_trees=20).fit(experiment),
        lambda experiment: nct.discover(nct.stack([experiment, experiment])),
    ],
)
def test_every_analysis_warns_of_differential_attrition(analyse):
    units, edges = survey()
    experiment = build(units.assign(y=units.y.mask((units.y < -0.5) & (units.w == 0))), edges)
    with warnings.catch_warnings(record=True, action="always") as caught:
        analyse(experiment)
    assert codes(warning.message for warning in caught).count("attrition") == 1


def test_equal_attrition_gives_no_warning():
    units, edges = survey()
    assert attrition.attrition_findings(build(units, edges).sample) == []
    assert (
        attrition.attrition_findings(
            build(units.assign(y=units.y.mask(units.y < -1)), edges).sample
        )
        == []
    )


def test_lee_bounds_trim_by_weight_and_split_a_unit():
    def cell(outcomes, weights):
        return torch.tensor(outcomes).double(), torch.tensor([weights], dtype=torch.float64)

    fuller, reference = cell([1, 2, 10], [0.2, 0.5, 0.3]), cell([0, 3], [0.4, 0.2])
    expected = [(0.2 * 1 + 0.4 * 2) / 0.6 - 1, (0.3 * 2 + 0.3 * 10) / 0.6 - 1]
    assert_allclose(torch.cat(attrition.lee_bounds(fuller, reference)), expected)
    assert_allclose(-torch.cat(attrition.lee_bounds(reference, fuller)).flip(0), expected)


def test_neighbouring_exposures_give_the_estimates_of_experiments_built_with_them():
    units, edges = survey(most_friends=5)
    rows = rows_of(nct.check(build(units, edges, exposure=nct.Threshold(2))), "exposure")
    exposures = [*map(nct.Threshold, (2, 1, 3)), nct.Exposure(0.5, share=True)]
    tables = [
        nct.estimate_effects(
            build(units, edges, exposure=exposure), estimator="hajek", variance="cluster"
        )[:2]
        for exposure in exposures
    ]
    assert list(rows.index[1::2]) == [f"spillover, threshold {cut}" for cut in (2, 1, 3, "50%")]
    assert_allclose(rows[COLUMNS[2:5]], pd.concat(tables)[COLUMNS[2:5]])


def test_a_finding_that_rests_on_the_exposure_is_noted():
    units, edges = survey(most_friends=4)
    n_treated = units.w[edges[1]].groupby(edges[0].to_numpy()).sum()
    table = nct.check(build(units.assign(y=units.y + 2 * (n_treated == 1)), edges))
    notes = [note for note in table.attrs["notes"] if note.code == "exposure_sensitivity"]
    assert [note.subject for note in notes] == ["spillover"] and "threshold 2" in notes[0]


def test_a_cap_and_dropped_ties_are_explained():
    units, edges = survey()
    lost = pd.DataFrame([(0, 9999), (1, 9998), (2, 100), (3, 3)])
    experiment = build(units, pd.concat([edges, lost]), unknown_units="drop", cross_cluster="drop")
    table = nct.check(experiment)
    at_cap = (edges[0].value_counts() == 3).mean()
    assert_allclose(rows_of(table, "network").estimate, [at_cap, 3 / (len(edges) + 3)])
    assert codes(table.attrs["notes"])[-2:] == ["nomination_cap", "dropped_ties"]
    assert not {"nomination_cap", "dropped_ties"} & {
        *codes(nct.check(nct.simulate(clusters=5)[0]).attrs["notes"])
    }


@pytest.mark.parametrize("directed", [True, False])
@pytest.mark.parametrize("both_ways", [True, False])
def test_the_share_of_dropped_ties_ignores_how_they_are_listed(directed, both_ways):
    within = [(unit, unit + 1) for unit in range(0, 600, 2)]
    edges = pd.DataFrame(within + [(unit, unit + 30) for unit in range(100)])
    edges = pd.concat([edges, edges.set_axis([1, 0], axis=1)]) if both_ways else edges
    experiment = build(survey()[0], edges, directed=directed, cross_cluster="drop")
    assert rows_of(nct.check(experiment), "network").estimate.iloc[-1] == 0.25


@pytest.mark.parametrize(
    ("treatment", "checks"), [("w", ["design", "balance", "network"]), (None, ["network"])]
)
def test_a_planned_experiment_gets_the_checks_that_its_data_allow(treatment, checks):
    table = nct.check(build(*survey(), treatment=treatment, outcome=None))
    assert table["check"].unique().tolist() == checks


def matched_pairs(draws, rng):
    first = rng.integers(0, 2, (draws, 60))
    return np.stack([first, 1 - first], 2).reshape(draws, 120)


@pytest.mark.parametrize(
    ("has_network", "options"),
    [
        (True, {"design": nct.Complete()}),
        (True, {"design": nct.Sampled(matched_pairs, draws=300), "treatment": "paired"}),
        (True, {"design": nct.TwoStage([0.3, 0.7]), "exposure": nct.Exposure([1, 2])}),
        (
            True,
            {
                "design": nct.MultiArm(
                    {"maize": 1 / 3, "rice": 1 / 3, "tea": 1 / 3}, treated="tea", control="rice"
                ),
                "treatment": "crop",
                "covariates": ["age"],
            },
        ),
        (True, {"cluster": None, "count": "paired", "covariates": []}),
        (True, {"exposure": nct.Exposure(0.5, over="inverse_distance", share=True), "draws": 200}),
        (False, {"exposure": nct.Exposure(0.5, share=True)}),
        (False, {"design": nct.TwoStage([0, 1]), "treatment": "arm"}),
        (False, {"design": nct.TwoStage([0.4, 0.6], within="complete", assigned="arm")}),
    ],
)
def test_every_design_is_checked(has_network, options):
    units, edges = survey(clusters=12, size=10)
    units = units.assign(y=units.y.mask(units.y > 1.3), paired=units.id % 2, arm=units.village % 2)
    experiment = build(units, edges if has_network else None, **options)
    table = nct.check(experiment)
    assert table["check"].nunique() == 5 and table.note.str.endswith(".").all()
    assert 0 < rows_of(table, "attrition").p_value["all cells"] <= 1
    assert table.passed.all(), table[~table.passed]

"""`nct discover`, `nct check`, and the outcomes, tests and folder of `nct effects`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import nct_torch as nct
from nct_torch._options import DISCOVER
from tests import examples
from tests.cli.running import output, run, table

pytestmark = pytest.mark.filterwarnings("ignore::nct_torch.DataWarning")

PLANNED = "units.csv edges.csv --unit id --cluster village --directed --p p"
DATA = f"{PLANNED} --treatment treated --covariates male,age,z,region"
FIGURES = ["effect", "estimate", "std_error", "ci_low", "ci_high", "p_value"]
UNITS, EDGES, OPTIONS = examples.frames(messy=True)
UNITS = UNITS.assign(
    noise=np.random.default_rng(0).normal(size=len(UNITS)),
    partial=UNITS.y.mask((UNITS.treated == 0) & (UNITS.index % 2 == 0)),
)


def make_experiment(**changes):
    return nct.Experiment.from_frames(UNITS, EDGES, **OPTIONS | changes)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    UNITS.to_csv("units.csv", index=False)
    EDGES.to_csv("edges.csv", index=False)


def test_discover_gives_the_librarys_tree_and_saves_it_for_predict():
    tree = nct.discover(make_experiment(), effects="treatment", max_depth=1, min_size=3)
    command = f"discover {DATA} --outcome y --effects treatment --max-depth 1 --min-size 3"
    found = table(f"{command} --save tree.json")
    assert found.node.max() == 2
    examples.assert_same(found[["rule", *FIGURES]], tree.summary()[["rule", *FIGURES]])
    assert table("predict tree.json units.csv").leaf.tolist() == tree.apply(UNITS).tolist()


def test_discover_has_no_seed_and_its_study_file_repeats_it():
    first = run(f"discover {DATA} --outcome y --min-size 3 --bootstrap 5 --out out")
    assert "random-state" not in first.stderr + Path("out/study.toml").read_text()
    assert {"report.html", "tree.json", "summary.csv"} <= {p.name for p in Path("out").iterdir()}
    assert output("discover --study out/study.toml") == first.stdout


def test_power_and_sweep_can_use_the_method_of_discover():
    spelt = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in DISCOVER.items())
    power = f"power {PLANNED} --covariates male --subgroup male --effect-size 3 --replicates 5"
    for command in (f"{power} --min-size 3", "sweep --clusters 8 --replicates 2"):
        found = table(f"{command} --method discover")
        shared = found.columns.drop("method", errors="ignore")
        assert found[shared].equals(table(f"{command} {spelt}")[shared])
        assert not found.equals(table(command))


def test_several_outcomes_keep_their_estimates_and_gain_adjusted_p_values():
    command = f"effects {DATA} --effects treatment --recommended --missing-outcome drop"
    found = table(f"{command} --outcome y,noise --outcome partial")
    assert found.outcome.tolist() == ["y", "noise", "partial"]
    separately = pd.concat([table(f"{command} --outcome {name}") for name in found.outcome])
    examples.assert_same(found[FIGURES], separately[FIGURES])
    assert found.p_adjusted.min() == pytest.approx(3 * found.p_value.min())


def test_an_outcome_may_have_a_comma_in_its_name():
    expected = table(f"effects {DATA} --outcome y")
    UNITS.rename(columns={"y": "income, 2020"}).to_csv("units.csv", index=False)
    examples.assert_same(table(f"effects {DATA} --outcome 'income, 2020'"), expected)


def test_effects_writes_its_randomisation_tests_and_a_study_file():
    flags = "--randomization-test no_effect,no_spillover --test-draws 99 --seed 3"
    text = output(f"effects {DATA} --outcome y,noise {flags} --out out")
    expected = [
        nct.randomization_test(make_experiment(outcome=name), null=null, draws=99, seed=3).p_value[
            0
        ]
        for name in ("y", "noise")
        for null in ("no_effect", "no_spillover")
    ]
    assert pd.read_csv("out/randomization_tests.csv").p_value.tolist() == pytest.approx(expected)
    assert output("effects --study out/study.toml") == text
    assert output("check --study out/study.toml")


def test_reports_of_two_commands_keep_the_saved_tree():
    output(f"discover {DATA} --outcome y --out out")
    output(f"effects {DATA} --outcome y --out out")
    assert nct.load("out/tree.json") and Path("out/effects.csv").exists()


def test_check_gives_the_librarys_table_and_states_a_failure_once():
    expected = nct.check(make_experiment(outcome="partial", missing_outcome="drop"))
    columns = ["check", "subject", "estimate", "p_value", "passed"]
    examples.assert_same(table(f"check {DATA} --outcome partial")[columns], expected[columns])
    result = run(f"check {DATA} --outcome partial --out out")
    assert result.stdout.startswith("Failed checks: design, attrition.")
    for failure in expected.attrs["failures"]:
        assert " ".join(result.output.split()).count(failure.headline) == 1
    assert len(pd.read_csv("out/checks.csv")) == len(expected)


@pytest.mark.parametrize("model", ["fit --forest --n-trees 20", "target --budget 0.3"])
def test_ids_within_clusters_are_written_as_two_columns(model):
    EDGES.merge(UNITS[["id", "village"]]).to_csv("edges.csv", index=False)
    flags = "--outcome y --ids-within-cluster --source id --target friend --min-size 3"
    output(f"{model} {DATA} {flags} --out out")
    written = pd.read_csv("out/predictions.csv")[["village", "id"]].drop_duplicates()
    assert written.to_numpy().tolist() == UNITS[["village", "id"]].to_numpy().tolist()


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"discover {PLANNED} --treatment treated --outcome y", "'--covariates'"),
        ("exposures units.csv --cluster village --design complete", "--treated 50"),
        (
            "effects units.csv --cluster village --treatment treated --outcome y --saturations 0,1",
            "remove those clusters with --keep-if",
        ),
        (f"effects {DATA} --outcome y --seed 1", "without --randomization-test"),
        (f"effects {DATA} --outcome y,noise --by noise", "which is the outcome"),
        (f"effects {DATA} --outcome y,nois", "Did you mean 'noise'"),
        (f"effects {DATA} --outcome y,partial", "--missing-outcome drop"),
        (f"effects {DATA} --outcome y,noise --outcome-model p", "with several outcomes"),
    ],
)
def test_refusals_name_the_flag_or_the_column(command, message):
    result = run(command)
    assert result.exit_code and message in result.stderr, result.stderr

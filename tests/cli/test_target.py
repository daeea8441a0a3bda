"""`nct target`, and `nct predict` on what it saves."""

import inspect
import io
import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import nct_torch as nct
from nct_torch.cli.main import main
from tests import examples

COLUMNS = "--treatment treated --outcome y --covariates male,age,z,region --p p --random-state 0"
TARGET = f"target units.csv edges.csv --unit id --cluster village --directed {COLUMNS} --budget 0.3"
PREDICT = "predict rule.json units.csv edges.csv --unit id --directed"


def run(command):
    return CliRunner().invoke(main, command.split(), catch_exceptions=False)


def table(command):
    done = run(f"{command} --format csv")
    assert done.exit_code == 0, done.stderr
    return pd.read_csv(io.StringIO(done.stdout))


@pytest.fixture(autouse=True)
def experiment(tmp_path, monkeypatch):
    """Those whom many named are worth treating."""
    monkeypatch.chdir(tmp_path)
    units, edges, names = examples.frames(clusters=20, density=0.05, messy=True)
    friends = edges.assign(treated=units.set_index("id").treated[edges.friend].to_numpy())
    units["y"] += 10 * units.id.map(friends.groupby("id").treated.sum()).fillna(0)
    units["price"] = np.arange(len(units)) % 4
    units = units.sample(frac=1, random_state=0)
    units.to_csv("units.csv", index=False)
    edges.to_csv("edges.csv", index=False)
    return nct.Experiment.from_frames(units, edges, **names)


def test_every_option_has_a_flag():
    assert set(inspect.signature(nct.NetworkPolicyTree).parameters) <= {
        param.name for param in main.commands["target"].params
    }


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        (
            "--cost price --no-in-degree --min-size 5",
            {"cost": "price", "in_degree": False, "min_size": 5},
        ),
        (
            "--estimator ht --variance pairwise --max-depth 1 --max-bins 4 "
            "--discovery-fraction 0.6",
            {
                "estimator": "ht",
                "variance": "pairwise",
                "max_depth": 1,
                "max_bins": 4,
                "discovery_fraction": 0.6,
            },
        ),
    ],
)
def test_the_command_gives_the_librarys_rule(flags, options, experiment):
    policy = nct.NetworkPolicyTree(budget=0.3, random_state=0, **options).fit(experiment)
    found = table(f"{TARGET} {flags} --level 0.9")
    leaves = found.query("effect == 'net'").rename(columns={"estimate": "net"})
    columns = ["rule", "share", "probability", "net"]
    examples.assert_same(leaves[columns], policy.summary()[columns])
    assert found.effect[-3:].tolist() == [
        "gain_over_random",
        "gain_over_nobody",
        "gain_over_most_named",
    ]
    assert found.ci_low[-3:].tolist() == pytest.approx(policy.value(0.9).ci_low.tolist())


def test_every_format_and_a_report(tmp_path):
    text = run(f"{TARGET} --out results").stdout
    rule = nct.load("results/policy.json").rule()
    assert rule.removeprefix("Treat") in " ".join(text.split())
    assert "nct target units.csv" in (tmp_path / "results/report.html").read_text(encoding="utf-8")
    assert pd.read_csv("results/predictions.csv").id.equals(pd.read_csv("units.csv").id)
    assert json.loads(run(f"{TARGET} --format json").stdout)[-1]["effect"] == "gain_over_most_named"
    for kind in ("latex", "markdown"):
        assert "The rule, against random allocation" in run(f"{TARGET} --format {kind}").stdout


def test_it_needs_no_network():
    found = table(f"target units.csv --cluster village {COLUMNS} --budget 0.3 --cuts 18")
    assert found.effect[-2:].tolist() == ["gain_over_random", "gain_over_nobody"]


def test_predict_counts_in_degree_as_the_fit_did(experiment):
    run(f"{TARGET} --save rule.json")
    wanted = pytest.approx(nct.load("rule.json").predict(experiment).tolist())
    assert "Give their network after UNITS" in run("predict rule.json units.csv").stderr
    assert table(PREDICT).probability.tolist() == wanted

    units = pd.read_csv("units.csv")
    edges = pd.read_csv("edges.csv")
    units.assign(in_degree=units.id.map(edges.friend.value_counts()).fillna(0)).to_csv("own.csv")
    assert table("predict rule.json own.csv").probability.tolist() == wanted

    strays = [
        edges,
        edges.assign(id=edges.friend),
        edges.assign(id=-1),
        edges.assign(id=edges.id + 120),
    ]
    pd.concat([edges, *strays]).to_csv("edges.csv", index=False)
    cleaning = "--cluster village --unknown-units drop --cross-cluster drop"
    assert table(f"{PREDICT} {cleaning}").probability.tolist() == wanted


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (TARGET.removesuffix(" --budget 0.3"), "Missing option '--budget'"),
        (f"{TARGET} --budget 30", "--budget must be above 0 and at most 1"),
        (f"{TARGET} --cost prize", "no column 'prize'"),
        (f"{TARGET} --cost z", "is negative"),
        (f"{TARGET} --cost y", "fixed before treatment"),
        (f"{TARGET} --no-in-degree --network-covariates in_degree", "Remove one"),
        (TARGET.replace("--cluster village", ""), "closed clusters"),
        (TARGET.replace("--p p", "--design complete"), "needs a Bernoulli design, not Complete"),
        (f"target units.csv --cluster village {COLUMNS} --budget 0.3 --in-degree", "without EDGES"),
    ],
)
def test_bad_flags_are_refused(command, message):
    done = run(command)
    assert done.exit_code and message in done.stderr and not done.stdout


def test_predict_refuses_what_would_do_nothing():
    run(f"{TARGET} --no-in-degree --save rule.json")
    assert "Leave out EDGES" in run(PREDICT).stderr
    assert "Leave out --intervals" in run("predict rule.json units.csv --intervals").stderr
    assert "need EDGES" in run("predict rule.json units.csv --undirected").stderr
    run(f"{TARGET} --save rule.json")
    assert "EDGES needs --unit" in run("predict rule.json units.csv edges.csv").stderr


@pytest.mark.skipif("NCT_CAI" not in os.environ, reason="NCT_CAI does not name the data's folder")
def test_the_docs_command_on_the_real_data():
    page = (Path(__file__).parents[2] / "docs" / "case-studies.md").read_text(encoding="utf-8")
    flags = page.split("```console\nnct discover")[1].split("--out cai")[0].replace("\\\n", "")
    flags = flags.replace("0422", f"{os.environ['NCT_CAI']}/0422")
    arguments = f"target {flags} --budget 0.25 --random-state 0".split()
    text = " ".join(CliRunner().invoke(main, arguments).stdout.split())
    assert "is not shown to beat random allocation: its gain per unit is 0.028" in text

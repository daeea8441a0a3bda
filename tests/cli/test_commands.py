import inspect
import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from click.testing import CliRunner

import nct_torch as nct
from nct_torch.cli.main import main
from tests import examples

COLUMNS = (
    "--unit id --cluster village --treatment treated --outcome y --covariates male,age,region "
    "--directed"
)
FIT = f"fit units.csv edges.csv {COLUMNS} --min-size 1 --random-state 0"


def run(command):
    return CliRunner().invoke(main, command.split(), catch_exceptions=False)


def table(command):
    done = run(f"{command} --format csv")
    assert done.exit_code == 0, done.stderr
    return pd.read_csv(io.StringIO(done.stdout))


def assert_summary(found, tree):
    summary = tree.summary()
    found = found.iloc[:, : summary.shape[1]]
    examples.assert_same(found.astype({"note": object}).fillna({"note": ""}), summary)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    units, edges, options = examples.frames(messy=True)
    units["arm"] = np.where(units.treated, "b", np.resize(["a", "c"], len(units)))
    edges["strength"] = np.resize([1, 2, 3], len(edges))
    units.to_csv("units.csv", index=False)
    edges.to_csv("edges.csv", index=False)
    return units, edges, options | {"covariates": ["male", "age", "region"]}


ARMS = nct.MultiArm({"a": 0.3, "b": 0.4, "c": 0.3}, treated="b", control="a", exposing=["b", "c"])


@pytest.mark.parametrize(
    ("flags", "changes"),
    [
        ("--p p", {}),
        ("--p 0.4 --threshold 2", {"design": nct.Bernoulli(0.4), "exposure": nct.Threshold(2)}),
        ("--design complete", {"design": nct.Complete()}),
        ("--strata male", {"design": nct.Complete(strata="male")}),
        (
            "--saturations 0.3,0.6 --probabilities 0.4,0.6",
            {"design": nct.TwoStage([0.3, 0.6], probabilities=[0.4, 0.6])},
        ),
        (
            "--treatment arm --arms a=0.3,b=0.4,c=0.3 --treated-arms b "
            "--control-arms a --exposing-arms b,c",
            {"treatment": "arm", "design": ARMS},
        ),
        ("--p p --cuts 1,2", {"exposure": nct.Exposure([1, 2])}),
        ("--p p --cuts 0.5 --share", {"exposure": nct.Exposure(0.5, share=True)}),
        (
            "--p p --cuts 2 --over edge_weights --weight strength",
            {"exposure": nct.Exposure(2, over="edge_weights"), "weight": "strength"},
        ),
        ("--p p --cuts 2 --over two_hops", {"exposure": nct.Exposure(2, over="two_hops")}),
        (
            "--p p --cuts 2 --over inverse_distance --draws 200",
            {"exposure": nct.Exposure(2, over="inverse_distance"), "draws": 200},
        ),
        (
            "--p 0.45 --cuts 0.45 --over cluster --share",
            {
                "design": nct.Bernoulli(0.45),
                "exposure": nct.Exposure(0.45, over="cluster", share=True),
            },
        ),
        (
            "--p p --network-covariates in_degree,neighbour_mean_z",
            {"network_covariates": ["in_degree", "neighbour_mean_z"]},
        ),
    ],
)
def test_every_design_and_exposure_gives_the_librarys_result(files, flags, changes):
    units, edges, options = files
    tree = nct.NetworkCausalTree(min_size=1, random_state=0)
    tree.fit(nct.Experiment.from_frames(units, edges, **options | changes))
    assert_summary(table(f"{FIT} --source id --target friend {flags}"), tree)


def test_a_file_of_draws_is_matched_by_id(files):
    units, edges, options = files
    draws = (np.random.default_rng(0).random((200, len(units))) < units.p.to_numpy()).astype(int)
    pd.DataFrame(draws.T, index=units.id).add_prefix("draw")[::-1].to_csv("draws.csv")
    experiment = nct.Experiment.from_frames(
        units, edges, **options | {"design": nct.Sampled(draws)}
    )
    assert_summary(
        table(f"{FIT} --assignments draws.csv"),
        nct.NetworkCausalTree(min_size=1, random_state=0).fit(experiment),
    )


def test_every_option_has_a_flag_that_reaches_the_estimator(files):
    flags = {parameter.name for parameter in main.commands["fit"].params}
    for estimator in (nct.NetworkCausalTree, nct.NetworkCausalForest):
        assert set(inspect.signature(estimator).parameters) <= flags
    options = {
        "criterion": "in_sample",
        "normalize": "variance",
        "estimator": "hajek",
        "variance": "cluster",
    }
    options |= {
        "max_depth": 2,
        "max_bins": 4,
        "estimate_on": "all",
        "split_alpha": 0.9,
        "report": "total",
    }
    given = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in options.items())
    tree = nct.NetworkCausalTree(
        **options, effects={"total": 3, "spillover": 1}, min_size=1, random_state=0
    )
    tree.fit(nct.Experiment.from_frames(*files[:2], **files[2]), discovery=range(7))
    assert_summary(
        table(f"{FIT} --p p {given} --effects total=3,spillover --discovery 0,1,2,3,4,5,6"), tree
    )


def padded(ids):
    return ids.map("{:05}".format)


def as_survey(edges):
    wide = edges.assign(n=edges.groupby("id").cumcount() + 1).pivot(
        index="id", columns="n", values="friend"
    )
    return wide.add_prefix("friend").reset_index()


WRITERS = {
    "utf16.tsv": lambda frame, path: frame.to_csv(path, sep="\t", encoding="utf-16", index=False),
    "european.csv": lambda frame, path: frame.to_csv(
        path, sep=";", decimal=",", encoding="utf-8-sig", index=False
    ),
    "upper.csv": lambda frame, path: frame.rename(columns=str.upper).to_csv(
        path, na_rep="NA", index=False
    ),
    "titled.xlsx": lambda frame, path: frame.to_excel(path, startrow=2, index=False),
    "stata.dta": lambda frame, path: frame.rename(columns={"friend": "named"}).to_stata(
        path, write_index=False
    ),
    "table.parquet": lambda frame, path: frame.to_parquet(path),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("layout", ["edges", "survey", "matrix"])
def test_both_files_in_other_forms_give_the_clean_result(files, name, layout):
    units, edges = files[0].assign(id=padded(files[0].id)), files[1][["id", "friend"]].apply(padded)
    if layout == "matrix":
        if name == "stata.dta":
            pytest.skip("Stata's names cannot be ids")
        edges = (
            pd.crosstab(edges.id, edges.friend)
            .reindex(index=units.id, columns=units.id, fill_value=0)
            .reset_index()
        )
    WRITERS[name](units.assign(treated=units.treated.map({0: "no", 1: "yes"})), f"u-{name}")
    WRITERS[name](as_survey(edges) if layout == "survey" else edges, f"e-{name}")
    found = table(f"{FIT} --p p".replace("units.csv edges.csv", f"u-{name} e-{name}"))
    examples.assert_same(found, table(f"{FIT} --p p"))


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"{FIT} --p p --outcome yy", "Did you mean 'y'"),
        (FIT, "Say how treatment was assigned"),
        (f"{FIT} --p 22", "not a percentage"),
        (f"{FIT} --p p --strata male", "--strata cannot be used with a bernoulli design"),
        (f"{FIT} --p p --max-depth -1", "--max-depth"),
        (f"{FIT} --p p --max-pairs 10", "--variance cluster"),
        (f"{FIT} --p p --device cuda:99", "not available"),
        (f"{FIT} --p p --save absent/tree.json", "Cannot write"),
        (f"{FIT.replace('edges.csv', 'absent.csv')} --p p", "absent.csv"),
        (f"{FIT.replace(' --directed', '')} --p p", "--undirected"),
        ("predict units.csv units.csv", "not a saved tree"),
        ("sweep --replicates 0", "replicates"),
    ],
)
def test_an_error_is_one_message_and_no_traceback(command, message):
    done = run(command)
    assert done.exit_code and message in done.stderr


def test_results_and_warnings_go_to_different_streams():
    done = run(f"{FIT} --p 0.1 --format json")
    assert (
        json.loads(done.stdout)[0]["node"] == 0 and "Warning: The design check fails" in done.stderr
    )


def test_help_imports_neither_torch_nor_pandas():
    for command in ("", *main.commands):
        arguments = [
            sys.executable,
            "-X",
            "importtime",
            "-m",
            "nct_torch",
            *command.split(),
            "--help",
        ]
        done = subprocess.run(arguments, capture_output=True, text=True, check=True)
        imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
        assert (
            "Usage" in done.stdout
            and "click" in imported
            and not imported & {"torch", "pandas", "numpy"}
        )


@pytest.mark.parametrize("flags", ["", "--forest --n-trees 60"])
def test_a_saved_fit_predicts_a_new_file(files, flags):
    assert run(f"{FIT} --p p {flags} --save fit.json").exit_code == 0
    new = files[0].drop(columns=["y", "treated"])[::-3]
    new.to_csv("new.csv", index=False)
    found, expected = table("predict fit.json new.csv --unit id"), nct.load("fit.json").predict(new)
    assert found.id.tolist() == new.id.tolist()
    examples.assert_same(found[expected.columns], expected)
    assert len(table("predict fit.json new.csv --intervals")) == expected.size


def test_a_saved_fit_remembers_its_codes_for_missing(files):
    files[0].fillna({"age": -99}).to_csv("units.csv", index=False)
    run(f"{FIT} --p p --missing -99 --estimator hajek --save fit.json")
    tree = nct.load("fit.json")
    assert (tree.apply(files[0]) != tree.apply(files[0].fillna({"age": -99}))).any()
    assert table("predict fit.json units.csv").leaf.tolist() == tree.apply(files[0]).tolist()


def test_repeats_of_a_list_flag_add_up():
    repeated = FIT.replace("male,age,region", "male --covariates age,region")
    examples.assert_same(
        table(f"{repeated} --p p --effects treatment --effects spillover"), table(f"{FIT} --p p")
    )


def test_a_forest_writes_its_report(tmp_path):
    assert "Importance" in run(f"{FIT} --p p --forest --n-trees 60 --out out").stdout
    assert {"report.html", "forest.json", "predictions.csv"} <= {
        path.name for path in (tmp_path / "out").iterdir()
    }


def test_the_demo_finds_its_planted_rules_and_its_report_repeats_the_run(tmp_path):
    done = run("demo --out out")
    assert "age > 49.5" in done.stdout and "Warning" not in done.stderr
    command = (
        (tmp_path / "out" / "report.html")
        .read_text(encoding="utf-8")
        .split("<pre>nct ")[1]
        .split("</pre>")[0]
    )
    assert run(command.replace("--out out", "")).stdout == done.stdout


@pytest.mark.parametrize(
    "command",
    [
        f"{FIT} --p p --bootstrap 10000000000",
        f"{FIT} --p p --forest --n-trees 1000000000",
        f"{FIT} --p p --forest --stages 1000000000",
        f"{FIT} --p p --max-depth 99999999999999999999",
        "sweep --clusters 9000000000000000000",
        "sweep --replicates 10000000000",
    ],
)
def test_a_huge_number_is_refused_with_its_flag(command):
    done = run(command)
    assert done.exit_code == 2 and f"'{command.split()[-2]}'" in done.stderr


def test_a_failed_allocation_in_torch_gives_no_traceback(monkeypatch):
    monkeypatch.setattr(nct.NetworkCausalTree, "fit", lambda *_: torch.empty(2**58))
    assert "Out of memory" in run(f"{FIT} --p p").stderr

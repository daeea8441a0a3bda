"""`nct predict` reads new files in the same way as the files of the fit were read."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import nct_torch as nct
from nct_torch.cli.main import main

N_UNITS = 600
EXPERIMENT = "--unit id --cluster village --treatment treated --outcome y --p 0.5"
TREE = "--effects treatment --report treatment --estimator hajek --max-depth 1 --random-state 0"
YES_NO = {"x": {1: "Yes", 2: "No"}}


def run(command):
    return CliRunner().invoke(main, command.split(), catch_exceptions=False)


def effects(arguments):
    """Return each unit's predicted effect, rounded to the true 0 or 8."""
    result = run(f"predict fit.json {arguments} --format csv")
    assert result.exit_code == 0, result.stderr
    return [8 * round(effect / 8) for effect in pd.read_csv(io.StringIO(result.stdout)).treatment]


def make_units(responds, **covariates):
    """Return units whose effect is 8 where `responds` is true, and 0 elsewhere."""
    rng = np.random.default_rng(0)
    treated = rng.integers(2, size=N_UNITS)
    units = pd.DataFrame({"id": np.arange(N_UNITS) + 1, "village": np.arange(N_UNITS) // 30})
    outcome = 8 * treated * np.resize(responds, N_UNITS) + rng.normal(0, 0.1, N_UNITS)
    columns = {name: np.resize(values, N_UNITS) for name, values in covariates.items()}
    return units.assign(treated=treated, y=outcome, **columns)


def fit(files, flags):
    if " " not in files:
        flags += " --threshold 15"
    result = run(f"fit {files} {EXPERIMENT} {TREE} --min-size 2 {flags} --save fit.json")
    assert result.exit_code == 0, result.stderr


def forget_reading():
    """Make the saved fit like one that Python or an earlier release saved."""
    model = nct.load("fit.json")
    model.file_reading = {}
    model.save("fit.json")


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("recorded", [True, False])
@pytest.mark.parametrize("label", ["None", "NA", "-", "missing", "Yes", "007", "2021-03-04"])
def test_a_category_means_the_same_in_a_file_of_its_own(label, recorded):
    make_units([1, 0, 0], x=[label, "Primary", "Secondary"]).to_csv("units.csv", index=False)
    fit("units.csv", "--covariates x --categorical x")
    if not recorded:
        forget_reading()
    Path("new.csv").write_text(f"id,x\n1,{label}\n")
    assert effects("new.csv") == [8]


def test_a_code_is_not_confused_with_the_same_code_with_leading_zeros():
    make_units([1, 0, 0], x=["7", "007", "12"]).to_csv("units.csv", index=False)
    fit("units.csv", "--covariates x --categorical x")
    Path("new.csv").write_text("x\n7\n12\n")
    assert effects("new.csv") == [8, 0]


def test_a_fit_on_stata_labels_reads_a_csv_of_their_codes():
    labels = {"x": {1: "North", 2: "South", 3: "East"}}
    make_units([0, 1, 0], x=[1, 2, 3]).to_stata("units.dta", value_labels=labels)
    fit("units.dta", "--covariates x")
    Path("new.csv").write_text("x\n2\n3\n")
    assert effects("new.csv") == [8, 0]


def test_a_covariate_that_is_also_the_cluster_keeps_its_codes():
    units = make_units(np.arange(N_UNITS) < 300)
    labels = {"village": {code: f"Village {code}" for code in range(20)}}
    units.to_stata("units.dta", value_labels=labels)
    fit("units.dta", "--covariates village --estimate-on all")
    assert effects("units.dta")[::599] == [8, 0]


@pytest.mark.parametrize("recorded", [True, False])
def test_labelled_codes_that_the_fit_read_as_numbers_stay_numbers(recorded):
    units = make_units([1, 0, 1, 0, 0], x=[1, 2, 1, 2, 9])
    units.to_stata("units.dta", write_index=False, value_labels=YES_NO)
    fit("units.dta", "--covariates x")
    if not recorded:
        forget_reading()
    units[:2].to_stata("new.dta", write_index=False, value_labels=YES_NO)
    assert effects("new.dta") == [8, 0]
    Path("new.csv").write_text("id,x\n1,Yes\n2,No\n")
    assert effects("new.csv") == [8, 0]


def test_labelled_codes_that_the_fit_read_as_answers_stay_answers():
    units = make_units([1, 0], x=[1, 2])
    units.to_stata("units.dta", write_index=False, value_labels=YES_NO)
    fit("units.dta", "--covariates x")
    units[:2].to_csv("new.csv", index=False)  # An export of the codes, without their labels.
    assert effects("new.csv") == [8, 0]
    units[:3].assign(x=[1, 2, 9]).to_stata("new.dta", write_index=False, value_labels=YES_NO)
    assert "'9' is neither yes nor no" in run("predict fit.json new.dta").stderr
    assert effects("new.dta --missing 9")[:2] == [8, 0]
    units[:2].to_stata("new.dta", write_index=False, value_labels={"x": {1: "No", 2: "Yes"}})
    assert effects("new.dta") == [0, 8]


def test_na_among_words_stays_missing():
    units = make_units([1, 0, 0, 0], x=[None, "rice", "wheat", "maize"], age=[30, None, 40])
    units.to_csv("units.csv", index=False, na_rep="NA")
    fit("units.csv", "--covariates x,age")
    Path("new.csv").write_text("id,x\n1,NA\n2,rice\n")
    assert effects("new.csv") == [8, 0]


@pytest.mark.parametrize(
    ("fitted", "new", "flags"),
    [
        (["24/01/2021", "01/06/2021"], "01/06/2021", ""),  # The day comes first.
        (["01/24/2021", "06/01/2021"], "06/01/2021", ""),
        (["900,5", "1.250"], "1.250", ""),  # The point separates thousands.
        (["1,250", "2,5"], "2,400", ""),
        (["F", "T"], "T", ""),
        (["5", "-99"], "-99", "--missing -99"),
    ],
)
def test_an_ambiguous_cell_is_read_as_in_the_fit(fitted, new, flags):
    make_units([0, 1], x=fitted).to_csv("units.csv", index=False, sep=";")
    fit("units.csv", f"--covariates x {flags}")
    Path("new.csv").write_text(f"id;x\n1;{new}\n2;{fitted[0] if flags else new}\n")
    assert effects("new.csv")[0] == 8


def test_the_encoding_of_the_fit_applies_to_files_that_are_not_utf8():
    make_units([1, 0], x=["Омск", "Тула"]).to_csv("units.csv", index=False, encoding="cp1251")
    fit("units.csv", "--covariates x --encoding cp1251")
    for encoding in ("cp1251", "utf-8"):
        Path("new.csv").write_text("x\nОмск\nТула\n", encoding=encoding)
        assert effects("new.csv") == [8, 0]


@pytest.fixture
def stars():
    """Write a network in which every third unit is named by the next two, and names nobody."""
    make_units([1, 0, 0]).to_csv("units.csv", index=False)
    namers = np.flatnonzero(np.arange(N_UNITS) % 3)
    return pd.DataFrame({"named": namers // 3 * 3 + 1, "namer": namers + 1})


def fit_on_in_degree(edges, flags=""):
    edges.to_csv("edges.csv", index=False)
    flags += " --source namer --target named --required-cells (0,0),(1,0)"
    fit("units.csv edges.csv", f"--network-covariates in_degree --directed {flags}")


def test_the_direction_and_the_ends_are_those_of_the_fit(stars):
    fit_on_in_degree(stars)
    assert effects("units.csv edges.csv --unit id") == [8, 0, 0] * 200
    assert effects("units.csv edges.csv --unit id --directed") == [8, 0, 0] * 200
    result = run("predict fit.json units.csv edges.csv --unit id --undirected")
    assert result.exit_code and "was made with --directed" in result.stderr
    stars.set_axis(["to", "from"], axis=1).to_csv("new.csv", index=False)
    assert effects("units.csv new.csv --unit id") == [8, 0, 0] * 200
    forget_reading()
    assert "whichever the fit used" in run("predict fit.json units.csv new.csv --unit id").stderr


def test_ties_that_the_fit_did_not_count_are_not_counted(stars):
    between_villages = pd.DataFrame({"named": 2, "namer": [100, 200], "calls": 1})
    of_weight_zero = pd.DataFrame({"named": 3, "namer": [5, 6], "calls": 0})
    edges = pd.concat([stars.assign(calls=1), between_villages, of_weight_zero])
    fit_on_in_degree(edges, "--weight calls --cross-cluster drop")
    assert effects("units.csv edges.csv --unit id --directed") == [8, 0, 0] * 200


def test_in_degree_is_counted_from_coordinates_if_the_fit_did_so():
    east = np.arange(N_UNITS) // 3 * 10 + np.resize([1, 0, 2], N_UNITS)
    make_units([1, 0, 0], east=east, north=0).to_csv("units.csv", index=False)
    flags = "--coordinates east,north --radius 1.5 --network-covariates in_degree"
    assert not run(f"fit units.csv {EXPERIMENT} {TREE} {flags} --save fit.json").exit_code
    Path("new.csv").write_text("east,north\n0,0\n0,1\n0,2\n")
    assert effects("new.csv") == [0, 8, 0]


def test_only_the_covariates_are_recorded():
    make_units([1, 0], x=["a", "b"]).to_csv("units.csv", index=False)
    fit("units.csv", "--covariates x")
    assert list(nct.load("fit.json").file_reading["columns"]) == ["x"]
    Path("new.csv").write_text("x\n1\n")
    assert nct.read_table("new.csv", like=nct.load("fit.json").file_reading).x[0] == "1"


def test_a_stored_fit_still_knows_how_its_columns_were_read(tmp_path):
    """Never remake the sample: users hold files like it. Its regions include one called None."""
    saved = Path(__file__).parents[1] / "samples" / "tree_v3_command.json"
    (tmp_path / "new.csv").write_text("age,male,region\n30,1,None\n")
    result = CliRunner().invoke(
        main, ["predict", str(saved), str(tmp_path / "new.csv"), "--format=csv"]
    )
    [row] = pd.read_csv(io.StringIO(result.stdout)).itertuples()
    assert (row.rule, row.spillover) == ("male = 1 and region = None", pytest.approx(1.5286630512))

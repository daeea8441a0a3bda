"""The commands of docs/experiments.md, on small files, against the same experiment in Python."""

import io
import re
import shlex
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import rdata
import scipy.io
import scipy.sparse
import scipy.spatial
from click.testing import CliRunner

import nct_torch as nct
from nct_torch.cli.main import main
from tests import examples

pytestmark = pytest.mark.filterwarnings("ignore::nct_torch.DataWarning")

PAGE = (Path(__file__).parents[2] / "docs" / "experiments.md").read_text(encoding="utf-8")
BASE = re.search(r"^nct discover (.*) ARGUMENTS$", PAGE, re.MULTILINE)[1]
FILES_BASE = re.search(r"Add these to `(.*)`", PAGE)[1]
BY_DESIGN, BY_FILES = (
    dict(re.findall(r"^\| (.*) \| `(.*)` \|$", section, re.MULTILINE))
    for section in PAGE.split("\n## ")[1:3]
)
STUDY_FILE = re.search(r"^```toml\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL)[1]
SIZE = 30
VILLAGES = 16


def make_tables():
    rng = np.random.default_rng(0)
    rows = np.arange(SIZE * VILLAGES)
    units = pd.DataFrame({"id": 100 + rows, "village": rows // SIZE + 1})
    units["age"] = rng.integers(20, 60, len(rows))
    units["male"] = rng.integers(0, 2, len(rows))
    units["treated"] = (rng.random(len(rows)) < 0.4).astype(int)
    units["y"] = (rng.normal(size=len(rows)) + 3 * units.treated * units.male).round(3)
    units["households"] = rng.integers(1, 5, len(rows))
    units["arm"] = np.where(units.treated, "Treatment", "Control")
    units["coded"] = units.treated + 1
    units["intensive"] = units.treated | (rows % 2)
    units["delay"] = (1 - units.treated) * ((rows % 2) | (rows % 3 == 0))
    steps = np.sort(rng.random((len(rows), SIZE - 1)).argsort(1)[:, :3] + 1)
    friends = np.where(rng.random(steps.shape) < 0.7, (rows[:, None] + steps) % SIZE, np.nan)
    ego, slot = np.nonzero(~np.isnan(friends))
    alter = ego // SIZE * SIZE + friends[ego, slot].astype(int)
    ties = pd.DataFrame({"id": 100 + ego, "friend": 100 + alter})
    bridges = pd.DataFrame({"id": 100 + rows[:-SIZE:20], "friend": 100 + rows[SIZE::20]})
    nominations = pd.DataFrame(friends + 1, columns=["friend1", "friend2", "friend3"])
    village_treated = units.village % 2
    poor = (rows % 3 == 0).astype(int)
    share = np.where(village_treated, 0.7, 0.2)
    treated_by_share = (rng.random(len(rows)) < share).astype(int)
    units["enrolled"] = units.treated * (rng.random(len(rows)) < 0.7)
    east, north = rng.uniform(0, 12, len(rows)) + 20 * units.village, rng.uniform(0, 12, len(rows))
    intensive, delay = rng.integers(0, 2, (2, len(rows)))
    session = [f"{first}:{second}" for first, second in zip(intensive, delay, strict=True)]
    pilot = units.assign(id=units.id + 1000, phase="pilot")
    return {
        "places": units.assign(east=east, north=north, lat=north / 111.195, lon=east / 111.195),
        "pilot": pd.concat([pilot, units.assign(phase="main")]),
        "factorial": units.assign(intensive=intensive, delay=delay, session=session),
        "units": units,
        "ties": ties,
        "bridges": pd.concat([ties, bridges]),
        "outsiders": pd.concat([ties, pd.DataFrame({"id": [100, 101], "friend": [7, 8]})]),
        "survey": units.assign(id=rows % SIZE + 1).join(nominations.astype("Int64")),
        "couples": units.assign(household=rows // 2, treated=(rows % 4 == 0).astype(int)),
        "villages": units.assign(treated=village_treated),
        "poor": units.assign(poor=poor, treated=village_treated * poor),
        "shares": units.assign(treated=treated_by_share, share=share),
    }


def nearby_places():
    """Return the ties within 2 km, found by comparing every pair of places."""
    places = TABLES["places"]
    distances = scipy.spatial.distance.cdist(*[places[["east", "north"]]] * 2)
    return pd.DataFrame(np.argwhere((distances > 0) & (distances <= 2)) + 100)


TABLES = make_tables()
TABLES["nearby"] = nearby_places()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("experiments")
    for name, table in TABLES.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    arms = {"coded": {1: "Control", 2: "Treatment"}}
    TABLES["units"].to_stata(folder / "units.dta", write_index=False, value_labels=arms)
    ties = TABLES["ties"]
    matrix = np.zeros((SIZE * VILLAGES,) * 2, dtype=int)
    matrix[ties.id - 100, ties.friend - 100] = 1
    np.savetxt(folder / "matrix.csv", matrix, fmt="%d", delimiter=",")
    order = np.random.default_rng(0).permutation(len(matrix))
    np.savetxt(folder / "shuffled.csv", matrix[np.ix_(order, order)], fmt="%d", delimiter=",")
    pd.DataFrame({"id": 100 + order}).to_csv(folder / "ids.csv", index=False)
    numeric = TABLES["units"].select_dtypes("number").astype(float)
    rdata.write_rda(folder / "data.rda", {"units": numeric, "ties": ties.astype(float)})
    (folder / "study.toml").write_text(STUDY_FILE, encoding="utf-8")
    for village in range(VILLAGES):
        rows = slice(village * SIZE, (village + 1) * SIZE)
        np.savetxt(
            folder / f"village_{village + 1}.csv", matrix[rows, rows], fmt="%d", delimiter=","
        )
    scipy.io.mmwrite(folder / "ties.mtx", scipy.sparse.coo_array(matrix))
    nx.write_graphml(nx.DiGraph(ties.to_numpy().tolist()), folder / "ties.graphml")
    return folder


@pytest.fixture(autouse=True)
def in_folder(folder, monkeypatch):
    monkeypatch.chdir(folder)


def run(arguments):
    command = f"fit {BASE} {arguments} --min-size 2 --random-state 0 --format csv"
    return CliRunner().invoke(main, shlex.split(command), catch_exceptions=False)


def assert_like_python(arguments, units="units", edges="ties", **changes):
    done = run(arguments)
    assert done.exit_code == 0, done.stderr
    options = {"unit": "id", "cluster": "village", "treatment": "treated", "outcome": "y"}
    options |= {"covariates": ["age", "male"], "design": nct.Bernoulli(0.4)}
    options |= {"directed": True} if edges else {}
    experiment = nct.Experiment.from_frames(TABLES[units], TABLES.get(edges), **options | changes)
    expected = nct.NetworkCausalTree(min_size=2, random_state=0).fit(experiment).summary()
    columns = ["rule", "effect", "estimate", "std_error", "n_estimation"]
    examples.assert_same(pd.read_csv(io.StringIO(done.stdout))[columns], expected[columns])
    return expected


def no_network(units, *saturations, exposure=None, cluster="village", **options):
    cells = options.pop("required_cells", None)
    changes = {"units": units, "edges": None, "cluster": cluster, "exposure": exposure}
    return changes | {"design": nct.TwoStage(saturations, **options), "required_cells": cells}


FOUR_ARMS = nct.MultiArm(
    dict.fromkeys(["0:0", "0:1", "1:0", "1:1"], 0.25), treated="1:1", control="0:1", exposing="1:0"
)
IN_PYTHON = {
    "flipped a coin": dict,
    "treated at most one": lambda: no_network(
        "couples", 0, 0.5, cluster="household", within="complete"
    ),
    "treated whole": lambda: no_network("villages", 0, 1),
    "treated only the poor": lambda: no_network(
        "poor", 0, 1, among="poor", required_cells=[(0, 0), (0, 1)]
    ),
    "drew a": lambda: no_network("shares", 0.2, 0.7, exposure=nct.Exposure(0.5, share=True)),
    "ran on a dense": lambda: {"min_probability": 0.05},
    "has some ties": lambda: {"edges": "bridges", "cross_cluster": "keep"},
    "ran on one": lambda: {"edges": "bridges", "cluster": None},
    "has survey": lambda: {"sample_weight": "households"},
    "assigned a": lambda: no_network("shares", 0.2, 0.7, assigned="share"),
    "has people": lambda: {"takeup": "enrolled"},
    "has coordinates": lambda: {"edges": "nearby"},
    "has latitudes": lambda: {"edges": "nearby"},
    "shares its file": dict,
    "included everyone": lambda: {"count": (TABLES["units"].age >= 25).to_numpy()},
    "has four arms": lambda: {"units": "factorial", "treatment": "session", "design": FOUR_ARMS},
}


@pytest.mark.parametrize("situation", BY_DESIGN)
def test_each_design_runs_as_the_page_says(situation):
    (changes,) = (make() for start, make in IN_PYTHON.items() if situation.startswith(start))
    assert assert_like_python(BY_DESIGN[situation], **changes).estimate.notna().any()


@pytest.mark.parametrize("command", ["discover", "effects", "check"])
@pytest.mark.parametrize("situation", BY_DESIGN)
def test_each_design_runs_in_the_other_commands(situation, command):
    arguments = f"{command} {BASE} {BY_DESIGN[situation]}"
    done = CliRunner().invoke(main, shlex.split(arguments), catch_exceptions=False)
    assert done.exit_code == 0 and done.stdout, done.stderr


@pytest.mark.parametrize("situation", BY_FILES)
def test_each_kind_of_file_gives_the_same_tree(situation):
    assert assert_like_python(f"{BY_FILES[situation]} {FILES_BASE}").node.max() > 1


def test_the_page_was_read_whole():
    assert len(BY_DESIGN) == len(IN_PYTHON) and len(BY_FILES) == 13


@pytest.mark.parametrize(
    "arguments",
    [
        "units.dta ties.csv --treatment coded --treated-value Treatment",
        "units.dta ties.csv --treated-if coded=2 --treated-if arm=Treatment,arm=Control",
    ],
)
def test_a_treatment_may_be_named_in_other_ways(arguments):
    assert_like_python(f"{arguments} {FILES_BASE}")


def test_labels_reach_the_saved_fit():
    labels = "--labels 'age=Age, in years,(1,1)-(0,0)=Both' --value-labels male:1=man"
    run(f"units.csv ties.csv --treatment treated {FILES_BASE} {labels} --save labelled.json")
    schema = nct.load("labelled.json").result.schema
    assert schema.labels == {"age": "Age, in years", "(1,1)-(0,0)": "Both"}
    assert schema.value_labels == {"male": {1: "man"}}


@pytest.mark.parametrize(
    ("arguments", "messages"),
    [
        ("survey.csv ties.csv --treatment treated", ["with --ids-within-cluster"]),
        ("units.csv ties.csv --treatment arm", ["--treated-value Treatment"]),
        ("units.csv ties.csv --treated-if intensive=2,delay=x", ["no value '2'", "no value 'x'"]),
        ("units.csv ties.csv --treated-if \"delay=__import__('os')\"", ["has no value"]),
        ("units.csv ties.csv --treated-if delay", ["COLUMN=VALUE"]),
        ("units.csv ties.csv --treated-if male=1", ["fixed before treatment"]),
        ("units.csv", ["'--treatment'", "need EDGES"]),
        ("units.csv nowhere.csv --treatment treatd", ["'treatd'", "nowhere.csv"]),
        ("units.csv nowhere.csv --treatment arm", ["--treated-value", "nowhere.csv"]),
        ("units.csv outsiders.csv --treatment arm", ["'friend' has ids", "'arm'"]),
        ("units.csv ties.csv --treatment treated --required-cells 0,1", ["'(0,0),(0,1)'"]),
    ],
)
def test_a_refusal_lists_every_problem_with_its_flag(arguments, messages):
    done = run(f"{arguments} {FILES_BASE}")
    assert done.exit_code and all(message in done.stderr for message in messages), done.stderr


def test_a_missing_part_of_a_treatment_matters_only_where_it_leaves_the_treatment_open():
    units = TABLES["units"]
    arguments = f"gaps.csv ties.csv --treated-if intensive=1,delay=0 --missing -99 {FILES_BASE}"
    units.assign(delay=units.delay.where(units.intensive == 1, -99)).to_csv("gaps.csv", index=False)
    assert_like_python(arguments)
    units.assign(delay=units.delay.where(units.id != 101, -99)).to_csv("gaps.csv", index=False)
    assert "is missing for 1 unit (id 101)" in run(arguments).stderr

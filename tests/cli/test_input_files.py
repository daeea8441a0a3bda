"""R workspaces, and matrices whose ids are in another file, in Python and in the command."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rdata
from click.testing import CliRunner

import nct_torch as nct
from nct_torch.cli.main import main
from tests import examples

FLAGS = "--unit id --cluster village --treatment treated --outcome y --p p --directed --format csv"
MATRIX = "0,1,1\n0,0,0\n1,0,0\n"
TIES = [[13, 11], [13, 12], [12, 13]]


def effects(arguments):
    return CliRunner().invoke(main, f"effects {arguments} {FLAGS}".split(), catch_exceptions=False)


@pytest.fixture(autouse=True)
def tables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    units, edges, _ = examples.frames(messy=True)
    units = units[["id", "village", "treated", "y", "p"]].reset_index(drop=True)
    units.to_csv("units.csv", index=False)
    edges.to_csv("edges.csv", index=False)
    return pd.read_csv("units.csv"), pd.read_csv("edges.csv")


def assert_same_estimates(result, expected):
    assert result.exit_code == 0, result.stderr
    estimates = [
        [line.split(",")[:4] for line in run.stdout.split("\n")] for run in (result, expected)
    ]
    assert estimates[0] == estimates[1]


@pytest.mark.parametrize("name", ["study.rda", "study.RData"])
def test_a_workspace_with_one_table_needs_no_name(tables, name):
    rdata.write_rda(name, {"note": "wave 1", "units": tables[0]})
    pd.testing.assert_frame_equal(nct.read_table(name), nct.read_table("units.csv"))


def test_the_objects_of_a_workspace_are_listed_and_chosen_by_name(tables):
    units, edges = tables
    rdata.write_rda("study.rda", {"pilot": units[:20], "main": units, "ties": edges})
    message = effects("study.rda study.rda").stderr
    assert "'pilot', 'main'. Choose one with --r-object" in message
    assert "'pilot', 'main', 'ties'. Choose one with --edges-r-object" in message
    assert "Did you mean 'main'" in effects("study.rda edges.csv --r-object mian").stderr
    result = effects("study.rda study.rda --r-object main --edges-r-object ties")
    assert_same_estimates(result, effects("units.csv edges.csv"))


@pytest.mark.parametrize(
    "ids",
    [
        "13\n11\n12\n",
        "13,11,12\n",
        "pid\n13\n11\n12\n",
        '"","x"\n"1",13\n"2",11\n"3",12\n',
        "age,id,name\n30,13,Ann\n40,11,Bo\n50,12,Cy\n",
    ],
)
@pytest.mark.parametrize("matrix", [MATRIX, ",0,1,2\n0,0,1,1\n1,0,0,0\n2,1,0,0\n"])
def test_a_file_of_ids_names_the_rows_of_a_matrix(matrix, ids):
    Path("matrix.csv").write_text(matrix)
    Path("ids.csv").write_text(ids)
    assert nct.read_network("matrix.csv", matrix_ids="ids.csv").to_numpy().tolist() == TIES


@pytest.mark.parametrize(
    ("matrix", "ids", "message"),
    [
        (MATRIX, "13\n11\n", "is for 3 units, but ids.csv has 2"),
        (MATRIX, "13\n11\n13\n", "line 3: this id is blank or repeats"),
        (",a,b\na,0,1\nb,0,0\n", "1\n2\n", "Leave out `matrix_ids`"),
    ],
)
def test_ids_that_do_not_fit_the_matrix_are_refused(matrix, ids, message):
    Path("matrix.csv").write_text(matrix)
    Path("ids.csv").write_text(ids)
    with pytest.raises(nct.InputError, match=message):
        nct.read_network("matrix.csv", matrix_ids="ids.csv")


@pytest.mark.parametrize("ids", ["ids_{cluster}.csv", "census.csv"])
def test_each_villages_matrix_may_have_more_people_than_its_survey(tables, ids):
    units, edges = tables
    outsiders = units.groupby("village", as_index=False).id.max()
    census = pd.concat([units[["village", "id"]], outsiders.assign(id=outsiders.id + 10**6)])[::-1]
    census.to_csv("census.csv", index=False)
    ties = set(edges[["id", "friend"]].itertuples(index=False, name=None))
    for village, people in census.groupby("village").id:
        matrix = [[(a, b) in ties or b > 10**6 > a for b in people] for a in people]
        np.savetxt(f"adj_{village}.csv", matrix, fmt="%d", delimiter=",")
        people.to_csv(f"ids_{village}.csv", index=False, header=False)
    assert "--matrix-ids" in effects("units.csv adj_{cluster}.csv").stderr
    arguments = f"units.csv adj_{{cluster}}.csv --matrix-ids {ids}"
    assert "--unknown-units drop" in effects(arguments).stderr
    assert_same_estimates(
        effects(f"{arguments} --unknown-units drop"), effects("units.csv edges.csv")
    )

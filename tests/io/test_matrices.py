"""Networks without ids, a file to each cluster, and ids that start again in each."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from pandas.testing import assert_frame_equal

from nct_torch.errors import DataWarning, InputError
from nct_torch.io.networks import read_network

pytestmark = pytest.mark.filterwarnings("error")

A = np.array([[0, 1, 1, 0], [1, 0, 0, 0], [0, 0, 0, 0], [0, 0, 1, 0]])
IDS = [4, 2, 1, 3]  # the row numbers in another order, so that a mix-up shows
UNITS = {"units": pd.DataFrame({"id": IDS}, index=[9, 8, 7, 6]), "unit": "id"}
V = ["V1", "V2", "V3", "V4"]
WRITERS = {
    "bare.csv": lambda a, path: np.savetxt(path, a, fmt="%g", delimiter=","),
    "numpy.txt": lambda a, path: np.savetxt(path, a),
    "r.csv": lambda a, path: pd.DataFrame(a, [1, 2, 3, 4], V).to_csv(path, quoting=2),
    "r_no_rows.csv": lambda a, path: pd.DataFrame(a, columns=V).to_csv(path, index=False),
    "pandas.csv": lambda a, path: pd.DataFrame(a).to_csv(path, index=False),
    "bare.xlsx": lambda a, path: pd.DataFrame(a).to_excel(path, index=False, header=False),
    "stata.dta": lambda a, path: pd.DataFrame(a, columns=V).to_stata(path, write_index=False),
    "sparse.mtx": lambda a, path: scipy.io.mmwrite(path, scipy.sparse.coo_array(a)),
    "dense.mtx": lambda a, path: scipy.io.mmwrite(path, a),
}


def ties_of(matrix, ids):
    ties = [(ids[i], ids[j], value) for (i, j), value in np.ndenumerate(matrix) if value]
    ties = pd.DataFrame(ties, columns=["source", "target", "weight"])
    return ties.drop(columns="weight") if (ties.weight == 1).all() else ties


@pytest.fixture
def write(tmp_path):
    def write(text, name="ties.csv"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    "matrix",
    [A, A * 2.5, A | A.T, A + np.diag([1, 0, 0, 0])],
    ids=["directed", "weighted", "symmetric", "loop"],
)
@pytest.mark.parametrize("name", WRITERS)
def test_a_matrix_without_ids_follows_the_units_rows(tmp_path, name, matrix):
    WRITERS[name](matrix, tmp_path / name)
    assert_frame_equal(read_network(tmp_path / name, **UNITS), ties_of(matrix, IDS))
    with pytest.raises(InputError, match="4 by 4 adjacency matrix without ids.*`units`"):
        read_network(tmp_path / name)
    with pytest.raises(InputError, match="for 4 units, but the table of units has 3"):
        read_network(tmp_path / name, units=UNITS["units"][:3], unit="id")


def test_ids_in_the_file_win_over_the_units_order(tmp_path):
    path = tmp_path / "a.csv"
    labels = [3, 4, 2, 1]
    for frame, index in [
        (pd.DataFrame(A, labels, labels), True),
        (pd.DataFrame(A, labels, V), True),
        (pd.DataFrame(A, labels, labels), False),
    ]:
        frame.to_csv(path, index=index)
        assert_frame_equal(read_network(path, **UNITS), ties_of(A, labels))


def test_row_numbers_that_are_not_ids_are_positions_with_a_warning(tmp_path):
    pd.DataFrame(A).to_csv(tmp_path / "a.csv")
    with pytest.warns(DataWarning, match="labelled 0 to 3.*order of their rows"):
        assert_frame_equal(read_network(tmp_path / "a.csv", **UNITS), ties_of(A, IDS))


def test_a_blank_diagonal_is_not_taken_for_a_header(write):
    path = write(",1,1,0\n1,,0,0\n0,0,,0\n0,0,1,\n")
    assert_frame_equal(read_network(path, **UNITS), ties_of(A, IDS))


def test_a_small_edge_list_is_not_taken_for_a_matrix(write):
    units = {"units": pd.DataFrame({"id": [1, 2, 3]}), "unit": "id"}
    ties = read_network(write("from,to,weight\n1,2,1\n2,1,1\n3,1,1\n"), **units)
    assert ties.source.tolist() == [1, 2, 3]
    ties = read_network(write('"","V1","V2"\n"1",1,2\n"2",3,1\n'), **units)
    assert ties.to_numpy().tolist() == [[1, 2], [3, 1]]


MARKET = "%%MatrixMarket matrix coordinate pattern general\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("V1,V2,V3,V4\n0,1,1,0\n1,0,0,0\n0,1,0,0\n", "3 rows and 4 columns"),
        ("a,b,c,d\n0,1,1,0\n1,0,0,0\n0,1,0,0\n0,0,0,0\n", "'a', 'b', 'c', 'd' are not ids"),
        ("0,1,1,0\n1,0,x,0\n0,1,0,0\n0,0,0,0\n", "line 2, column 'column3': 'x' is not a number"),
        ("0,x,1,0\n1,0,0,0\n0,1,0,0\n0,0,0,0\n", "line 1, column 'column2': 'x' is not a number"),
        ("1,2,1\n2,1,1\n3,1,1\n", "could be a 3 by 3.*`layout`"),
        (MARKET + "4 4 2\n1 2\n", "should have 2 lines"),
        (MARKET + "4 4 1\n0 2\n", "not one of 1 to 4"),
        (MARKET + "4 5 1\n1 2\n", "4 by 5"),
        (MARKET.replace("pattern", "complex") + "4 4 0\n", "general or symmetric"),
    ],
)
def test_bad_matrices_name_their_cause(write, text, message):
    with pytest.raises(InputError, match=message):
        read_network(write(text), **UNITS)


@pytest.fixture
def villages(tmp_path):
    """Three villages whose rows are interleaved and whose ids start again."""
    units = pd.DataFrame({"village": [1, 10, 1, 2, 1, 10, 1], "id": [4, 2, 2, 1, 1, 1, 3]})
    for name, matrix in {"01": A, "10": [[0, 3], [0, 0]], "2": [[0]]}.items():
        np.savetxt(tmp_path / f"adj_{name}.csv", matrix, fmt="%d", delimiter=",")
    return {"units": units, "unit": "id", "cluster": "village"}


@pytest.mark.parametrize("path", ["adj_{cluster}.csv", "adj_*.csv", ""])
def test_a_matrix_for_each_village(tmp_path, villages, path):
    first = ties_of(A, IDS).assign(weight=1, village=1)
    second = ties_of([[0, 3], [0, 0]], [2, 1]).assign(village=10)
    expected = pd.concat([first, second], ignore_index=True)
    assert_frame_equal(read_network(tmp_path / path, **villages), expected)


def test_files_and_villages_that_do_not_match(tmp_path, write, villages):
    pattern = tmp_path / "adj_{cluster}.csv"
    with pytest.raises(InputError, match="`cluster`"):
        read_network(pattern)
    with pytest.raises(InputError, match="without ids.*`units`"):
        read_network(pattern, cluster="village")
    write("0\n", "adj_7.csv")
    with pytest.warns(DataWarning, match="'adj_7.csv', which were not read"):
        read_network(pattern, **villages)
    write("0\n", "wave2_adj_7.csv")
    with pytest.raises(InputError, match="could each be for cluster 2.*pattern"):
        read_network(tmp_path, **villages)
    (tmp_path / "adj_7.csv").replace(tmp_path / "adj_10.csv")
    with pytest.raises(InputError, match="adj_10.csv.* 1 units, but village 10 has 2"):
        read_network(pattern, **villages)
    (tmp_path / "adj_10.csv").unlink()
    with pytest.raises(InputError, match="no file for the clusters 10"):
        read_network(pattern, **villages)


WITHIN = pd.DataFrame({"source": [1, 1, 2, 1], "target": [2, 3, 1, 2], "village": list("aaab")})


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Village,id,friend\na,1,2\na,1,3\na,2,1\nb,1,2\n", {}),
        ("village,id,friend1,friend2\na,1,2,3\na,2,,1\na,3,,\nb,1,2,\n", {}),
        ("id,x,village,y\n1,2,a,3\n2,1,a,\n1,,b,2\n", {"source": "id", "target": ["x", "y"]}),
    ],
)
def test_the_files_cluster_is_carried_through(write, text, options):
    assert_frame_equal(read_network(write(text), cluster="village", **options), WITHIN)
    with pytest.raises(InputError, match="no column 'school'"):
        read_network(write(text), cluster="school", **options)


def test_an_edge_list_for_each_village_needs_no_units(tmp_path, write):
    write("from,to\n1,2\n1,3\n2,1\n", "a.csv")
    write("from,to\n1,2\n", "b.csv")
    assert_frame_equal(read_network(tmp_path / "{cluster}.csv", cluster="village"), WITHIN)


def test_a_whole_matrix_takes_its_clusters_from_the_units(write):
    path = write("0,1,0,0\n0,0,0,0\n0,0,0,0\n0,0,1,0\n")
    units = pd.DataFrame({"id": [1, 2, 1, 2], "village": list("aabb")})
    ties = read_network(path, units=units, unit="id", cluster="village")
    assert ties.to_numpy().tolist() == [[1, 2, "a"], [2, 1, "b"]]
    with pytest.raises(InputError, match="row 1 names column 2, a unit of another 'village'"):
        read_network(path, units=units.assign(village=list("abab")), unit="id", cluster="village")


@pytest.mark.parametrize("kind", [nx.DiGraph, nx.Graph])
@pytest.mark.parametrize("ids_in", ["node", "name", "id", "order"])
def test_graphml(tmp_path, kind, ids_in):
    matrix = 2.5 * (A if kind is nx.DiGraph else A | A.T)
    nodes = IDS if ids_in == "node" else ["n0", "n1", "n2", "n3"]
    graph = nx.relabel_nodes(nx.from_numpy_array(matrix, create_using=kind), dict(enumerate(nodes)))
    if ids_in in ("name", "id"):
        nx.set_node_attributes(graph, dict(zip(nodes, IDS, strict=True)), ids_in)
    nx.write_graphml(graph, tmp_path / "a.graphml")
    ties = read_network(tmp_path / "a.graphml", **(UNITS if ids_in == "order" else {}))
    assert sorted(ties.to_numpy().tolist()) == sorted(ties_of(matrix, IDS).to_numpy().tolist())
    if ids_in == "order":
        with pytest.raises(InputError, match="only numbers its 4 nodes"):
            read_network(tmp_path / "a.graphml")

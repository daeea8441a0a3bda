import io

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from nct_torch.errors import DataWarning, InputError
from nct_torch.io.networks import read_network

pytestmark = pytest.mark.filterwarnings("error")

TIES = pd.DataFrame({"source": [1, 1, 2, 4], "target": [2, 3, 1, 3]})
LAYOUTS = {
    "edges": "id,named\n1,2\n1,3\n2,1\n4,3\n",
    "headerless": "1,2\n1,3\n2,1\n4,3\n",
    "matrix": ",1,2,3,4\n1,0,1,1,0\n2,1,0,0,0\n3,0,0,0,0\n4,0,0,1,0\n",
    "survey": "id,friend1,friend2,friend3\n1,2,3,\n2,1,,\n3,,,\n4,,3,\n",
}
FORMS = {
    "clean": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16 tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "semicolons": lambda text: text.replace(",", ";").encode(),
    "sep line": lambda text: f"sep=,\n{text}".encode(),
    "title": lambda text: f"Friendship network\n\n{text}".encode(),
    "empty rows": lambda text: text.replace("\n", "\r\n\r\n,\r\n").encode(),
    "spaces": lambda text: text.replace(",", " ,\u00a0").encode(),
    "upper case": lambda text: text.upper().encode(),
    "trailing separators": lambda text: text.replace("\n", ",\n").encode(),
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "ties.csv").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return read_network(tmp_path / "ties.csv", **options)

    return read


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_and_form_gives_the_clean_ties(read, layout, form):
    assert_frame_equal(read(FORMS[form](LAYOUTS[layout])), TIES)


@pytest.mark.parametrize("suffix", ["xlsx", "dta", "parquet"])
@pytest.mark.parametrize("layout", ["edges", "matrix", "survey"])
def test_every_layout_and_format_gives_the_clean_ties(tmp_path, layout, suffix):
    frame, path = pd.read_csv(io.StringIO(LAYOUTS[layout])), tmp_path / f"ties.{suffix}"
    if suffix == "dta":
        frame.columns = [
            "id",
            *(f"_{name}" if name.isdigit() else name for name in frame.columns[1:]),
        ]
        frame.to_stata(path, write_index=False)
    else:
        (frame.to_excel if suffix == "xlsx" else frame.to_parquet)(path, index=False)
    assert_frame_equal(read_network(path), TIES)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("# Directed graph\n# From To\n1 2\n1  3\n2 1\n4 3\n", {}),
        ("Friends, wave 2\n\n" + LAYOUTS["edges"], {}),
        ('"","a","b"\n"1",1,2\n"2",1,3\n"3",2,1\n"4",4,3\n', {}),
        ("wave,To,From\n1,2,1\n1,3,1\n1,1,2\n1,3,4\n", {}),
        ("a,b,kind\n1,2,kin\n1,3,kin\n2,1,work\n4,3,kin\n", {}),
        ("v,B,A\nx,2.0,1\nx,3.0,1\nx,1.0,2\nx,3.0,4\n", {"source": "a", "target": "b"}),
        ("2,1\n3,1\n1,2\n3,4\n", {"source": "column2", "target": "column1"}),
        ("1,2,9\n1,3,9\n2,1,9\n4,3,9\n", {"layout": "edges"}),
        ("1,2,3\n2,1\n3\n4,3\n", {"layout": "survey"}),
        ("id,friend1,friend2\n1,2,3\n2,1\n3\n4,3\n", {}),
        ("age,id,friend_1,friend_2\n30,1,2,3\n30,2,1,NA\n41,3,NA,NA\n52,4,3,.\n", {}),
        ("id,best,other\n1,2,3\n2,1,99\n4,99,3\n", {"target": ["best", "other"], "missing": [99]}),
        (
            "id,2,3,4,1\n1,yes,yes,no,NA\n2,no,,no,yes\n3,,,,\n4,no,yes,no,no\n",
            {"layout": "matrix"},
        ),
        ("friend1,friend2,id\n2,3,1\n1,,2\n3,,4\n", {}),
        ("id,node1,node2\n1,1,2\n2,1,3\n3,2,1\n4,4,3\n", {}),
        ("1 2 3 4\n1 0 1 1 0\n2 1 0 0 0\n3 0 0 0 0\n4 0 0 1 0\n", {}),
        (LAYOUTS["matrix"].replace(",1,2,3,4", ",X1,X2,X3,X4"), {}),
    ],
)
def test_other_spellings_give_the_clean_ties(read, content, options):
    assert_frame_equal(read(content, **options), TIES)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("0,1,0\n1,0,1\n0,0,0\n", {}, "3 by 3 adjacency matrix without ids"),
        ("a,b,c\n0,1,0\n1,0,1\n0,0,0\n", {"layout": "matrix"}, "without ids"),
        (LAYOUTS["matrix"].replace("\n4,", "\n5,"), {}, "row ids 5 are not on the other side"),
        (
            LAYOUTS["matrix"].replace("\n2,1", "\n2,x"),
            {},
            "line 3, column '1': 'x' is not a number",
        ),
        ("ann,bob\ncat,dan\n", {}, "header or the first tie"),
        ("1,2,3\n2,1,4\n", {}, "not clear.*layout="),
        ("id,best,other\n1,2,3\n2,1,3\n", {}, "not clear.*`target`"),
        ("village,id,friend\n1,11,12\n1,12,11\n", {}, "not clear"),
        ("id,friend1,friend2,kin1,kin2\n1,2,3,4,5\n", {}, "several runs"),
        ("a,b,friend1,friend2\n1,2,3,4\n", {}, "`source`"),
        ("friend,id\n1,2\n", {}, "'id' looks like the source"),
        ("a\n1\n2\n", {}, "one column"),
        (LAYOUTS["edges"], {"source": "id", "target": "nmaed"}, "Did you mean 'named'"),
        (LAYOUTS["edges"], {"layout": "edge"}, "Did you mean 'edges'"),
        ("from,to,weight\n1,2,strong\n", {}, "'strong' is not a number"),
    ],
)
def test_bad_input_names_its_cause(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


@pytest.mark.parametrize("content", ["ann,bob\nbob,cat\n", "u1,u2\nu3,u4\n", "007,7\n8,9\n"])
def test_a_headerless_list_keeps_its_first_tie(read, content):
    assert read(content).to_numpy().tolist() == [line.split(",") for line in content.split()]


@pytest.mark.parametrize(
    "content",
    [
        "id;friend1;friend2\n1001;1 002;\n1002;;\n",
        ";1 001;1 002\n1001;0;1\n1002;0;0\n",
    ],
)
def test_thousands_separators_on_one_side_do_not_hide_the_layout(read, content):
    assert read(content).to_numpy().tolist() == [[1001, 1002]]


def test_blank_ends_repeats_and_loops_stay(read):
    ties = read("from,to\n1,2\n1,2\n3,3\n4,NA\n")
    assert ties.source.tolist() == [1, 1, 3, 4]
    assert ties.target.isna().tolist() == [False, False, False, True]


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("a;b;Weight\n007;7;0,5\n7;007;2\n", {}),
        ("a,b,calls\n007,7,0.5\n7,007,2\n", {"weight": "calls"}),
        (";007;7\n007;0;0,5\n7;2;0\n", {}),
    ],
)
def test_weights_and_padded_ids(read, content, options):
    expected = pd.DataFrame({"source": ["007", "7"], "target": ["7", "007"], "weight": [0.5, 2]})
    assert_frame_equal(read(content, **options), expected)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("from,to\nJosé,Zoë\n".encode("cp1252"), {}, "cp1252"),
        ("0,1\n5,6\n", {}, "tie from 0 to 1"),
        ("from,to\n99,1\n1,99\n", {"missing": [99]}, "ties were lost"),
        (",a,b\na,0,NA\nb,1,0\n", {}, "line 2, column 'b'.*no tie"),
    ],
)
def test_every_guess_gives_a_warning(read, content, options, message):
    with pytest.warns(DataWarning, match=message):
        read(content, **options)

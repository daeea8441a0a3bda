import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from nct_torch.errors import DataWarning, InputError
from nct_torch.io.tables import read_table

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = "id,village,treated,income\n007,Bogotá,1,1200.5\n7,Bogotá,0,\n12,São Luís,1,-0.25\n"
TABLE = pd.DataFrame(
    {
        "id": ["007", "7", "12"],
        "village": ["Bogotá", "Bogotá", "São Luís"],
        "treated": [1, 0, 1],
        "income": [1200.5, np.nan, -0.25],
    }
)
WANTED = {"columns": list(TABLE), "ids": ["id"]}
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
FORMS = {
    "clean": CLEAN,
    **{
        codec: CLEAN.encode(codec)
        for codec in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "decomposed accents": CLEAN.replace("á", "a\u0301"),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": EUROPEAN,
    "sep line": "sep=;\n" + EUROPEAN,
    "title": "Household survey\n\n" + CLEAN,
    "padded title": "Household survey,,,\nExported,2024,,\n,,,\n" + CLEAN,
    "title with a comma": "Household survey, wave 2\n" + EUROPEAN,
    "markdown code block": f"```csv\n{CLEAN}```\n",
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "repeated header": CLEAN.replace("\n12", "\nid,village,treated,income\n12"),
    "spaces": CLEAN.replace(",", " , "),
    "non-breaking spaces": CLEAN.replace(" ", "\u00a0").replace(",", "\u00a0,"),
    "padded quotes": CLEAN.replace("Bogotá", ' "Bogotá" '),
    "thousands": CLEAN.replace("1200.5", '"1,200.5"'),
    "european thousands": EUROPEAN.replace("1200", "1.200"),
    "spaced thousands": EUROPEAN.replace("1200", "1\u202f200"),
    "full-width digits": CLEAN.replace("12", "１２"),
    "minus sign": CLEAN.replace("-", "−"),
    "float ids": CLEAN.replace("\n7,", "\n7.0,"),
    **{
        word: CLEAN.replace("0,\n", f"0,{word}\n")
        for word in ("NA", "n/a", ".", "#N/A", "null", "NaN", ".a")
    },
    **{
        yes: CLEAN.replace(",1,", f",{yes},").replace(",0,", f",{no},")
        for yes, no in (("yes", "No"), ("Y", "N"), ("TRUE", "FALSE"))
    },
}


@pytest.fixture
def write(tmp_path):
    def write(content, name="units.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


@pytest.mark.parametrize("options", [WANTED, {"ids": "id"}], ids=["wanted", "all"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_table(write, form, options):
    assert_frame_equal(read_table(write(FORMS[form]), **options), TABLE)


@pytest.mark.parametrize("name", ["units.xlsx", "units.dta", "units.parquet"])
def test_every_format_gives_the_clean_table(tmp_path, name):
    path = tmp_path / name
    if path.suffix == ".xlsx":
        TABLE.assign(treated=TABLE.treated == 1).to_excel(path, index=False, startrow=2, startcol=1)
    elif path.suffix == ".dta":
        TABLE.to_stata(path, write_index=False, version=118)
    else:
        TABLE.assign(treated=TABLE.treated == 1).set_index("id").to_parquet(path)
    assert_frame_equal(read_table(path, ids=["id"]), TABLE)


def test_names_match_in_any_case_and_the_exact_one_wins(write):
    assert_frame_equal(
        read_table(write(CLEAN.replace("id,village", " ID ,Village")), **WANTED), TABLE
    )
    assert read_table(write("Age,age\n1,2\n"), columns=["age"]).age.tolist() == [2]


def test_unwanted_columns_are_not_checked(write):
    assert read_table(write("a,b,b\n1,2,3\n2,x,4\n"), columns=["a"]).a.tolist() == [1, 2]


def test_a_code_page_is_assumed_aloud_or_given(write):
    path = write(CLEAN.encode("cp1252"))
    with pytest.warns(DataWarning, match="line 2.*cp1252.*Bogotá.*`encoding`"):
        assert_frame_equal(read_table(path, **WANTED), TABLE)
    assert_frame_equal(read_table(path, encoding="cp1252", **WANTED), TABLE)
    assert list(read_table(write("id,年龄\n1,2\n".encode("gbk")), encoding="gbk")) == ["id", "年龄"]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        ("\n,,\n", {}, "is empty"),
        ("a,b\n", {}, "no rows"),
        ("1,2\n3,4\n", {}, "row of column names"),
        (bytes(range(256)), {}, "not utf-8 text"),
        (b"\xd0\xcf\x11\xe0", {}, r"old \(.xls\)"),
        (b"a,b\n1,\x81\n", {}, "line 2.*`encoding`"),
        (CLEAN.encode() + b"9,\xe9,1,2\n", {}, "line 5.*Most of the file is UTF-8"),
        (CLEAN, {"encoding": "western"}, "no encoding 'western'"),
        (CLEAN, {"separator": ";;"}, "`separator`"),
        (CLEAN, {"decimal": ";"}, "`decimal`"),
        (CLEAN, {"columns": ["vilage"]}, "Did you mean 'village'"),
        ("a,b,a\n1,2,3\n", {}, "more than one column 'a': columns 1 and 3"),
        ("a,b\n1,2\n3,4,5\n", {}, "line 3 has 3 cells"),
        ('a,b\n1,"x\n2,y\n', {}, "line 2: a quotation mark"),
        (
            'T\n\na,b\n"x\ny",1\nz,ten\nw,3\n',
            {},
            "line 6, column 'b': 'ten'.*`missing`.*`categorical`",
        ),
        ("a,b\n1,5%\n2,7%\n", {}, "'5%' is not a plain number"),
        ("a,b\n1,5\n2,inf\n", {}, "'inf' is not a number"),
        ("a;b\n1;1,234\n", {}, "line 2.*could be 1.234 or 1234.*`decimal`"),
        ("a;b\n1;1.234\n", {}, "could be 1.234 or 1234"),
        ("a;b\n1;1,5\n2;2.5\n", {}, "line 3.*'2.5'.*decimal mark"),
        ("id,b\n1.23457E+15,1\n", {"ids": ["id"]}, "lost digits"),
    ],
)
def test_bad_input_names_its_cause(write, content, options, message):
    with pytest.raises(InputError, match=message):
        read_table(write(content), **options)


@pytest.mark.parametrize("name", ["a.xlsx", "a.dta", "a.parquet", "a.sav", "a.rds", "a.ods"])
def test_damaged_and_unsupported_files(write, name):
    with pytest.raises(InputError, match="Save it as CSV"):
        read_table(write(CLEAN, name))


def test_absent_file(write):
    with pytest.raises(InputError, match="no file.*Did you mean 'units.csv'"):
        read_table(write(CLEAN).with_name("unit.csv"))


@pytest.mark.parametrize(
    ("module", "name", "package"),
    [
        ("openpyxl", "a.xlsx", "openpyxl"),
        ("pyarrow.parquet", "a.parquet", "pyarrow"),
        ("pyreadstat", "a.sav", "pyreadstat"),
        ("rdata", "a.rds", "rdata"),
    ],
)
def test_absent_extra(write, monkeypatch, module, name, package):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=f"pip install {package}"):
        read_table(write("x", name))


def test_the_decimal_mark_is_given_or_proved_by_another_column(write):
    assert read_table(write("a;b\n1;1,234\n"), decimal=",").b[0] == 1.234
    assert read_table(write("a;b\n1;1,234\n"), decimal=".").b[0] == 1234
    assert read_table(write("a;b\n0,5;1.234\n")).b[0] == 1234
    assert read_table(write("a,b\n1,1.234\n")).b[0] == 1.234


def test_a_short_row_warns(write):
    with pytest.warns(DataWarning, match="line 3: this row has fewer cells"):
        assert_frame_equal(read_table(write(CLEAN.replace("0,\n", "0\n")), **WANTED), TABLE)


def test_a_row_of_totals_is_left_out_with_a_warning(write):
    with pytest.warns(DataWarning, match="line 5: this was left out"):
        assert_frame_equal(read_table(write(CLEAN + "Total,,2,1200.25\n"), **WANTED), TABLE)


def test_a_row_of_dashes_under_the_header_is_left_out_with_a_warning(write):
    with pytest.warns(DataWarning, match="line 2: this row has only dashes"):
        assert_frame_equal(read_table(write(CLEAN.replace("\n", "\n,,-,-\n", 1)), **WANTED), TABLE)


@pytest.mark.parametrize("title", ["", "Cities of the survey\n\n"])
def test_a_single_column_is_not_split_at_its_spaces(write, title):
    table = read_table(write(f"{title}city\nNew York\nSan Juan\n"), columns=["city"])
    assert table.city.tolist() == ["New York", "San Juan"]


def test_ids_lose_their_thousands_separators(write):
    assert read_table(write('id,a\n"1,001",1\n999,2\n'), ids=["id"]).id.tolist() == [1001, 999]


def test_long_ids_stay_exact_beside_blanks(write, tmp_path):
    expected = pd.DataFrame(
        {"id": pd.array([2**53 + 1, None, 100000], dtype="Int64"), "a": [1, 2, 3]}
    )
    assert_frame_equal(
        read_table(write(f"id,a\n{2**53 + 1},1\nNA,2\n1e+05,3\n"), ids=["id"]), expected
    )
    expected.to_parquet(tmp_path / "a.parquet")
    assert_frame_equal(read_table(tmp_path / "a.parquet", ids=["id"]), expected)
    assert read_table(write(f"id,a\n{10**19 - 1},1\n"), ids=["id"]).id[0] == str(10**19 - 1)


def test_na_among_words_is_kept_with_a_warning(write):
    path = write("id,country\n1,NA\n2,ZA\n")
    with pytest.warns(DataWarning, match="'NA' was kept.*`missing`"):
        assert read_table(path).country.tolist() == ["NA", "ZA"]
    assert read_table(path, missing="NA").country.isna().tolist() == [True, False]


def test_na_among_words_is_missing_where_numbers_use_it_too(write):
    with pytest.warns(DataWarning, match="country.*'NA' was kept"):
        found = read_table(write("age,crop,country\nNA,rice,ZA\n30,NA,NA\n"))
    assert found.isna().to_numpy().tolist() == [[True, False, False], [False, True, False]]


def test_none_among_numbers_is_missing_with_a_warning(write):
    with pytest.warns(DataWarning, match="If it means zero"):
        assert read_table(write("id,children\n1,None\n2,3\n")).children.isna().tolist() == [
            True,
            False,
        ]


def test_missing_codes_do_not_apply_to_ids(write):
    table = read_table(
        write("id,age\n99,99.0\n2,refused\n3,40\n"), ids=["id"], missing=[99, "refused"]
    )
    assert table.id.tolist() == [99, 2, 3]
    assert table.age.isna().tolist() == [True, True, False]


def test_categorical_takes_anything(write):
    table = read_table(write("a,b\n1,10\n2,9\n3+,\n"), categorical=["a", "b"])
    assert table.a.cat.categories.tolist() == ["1", "2", "3+"]
    assert table.b.cat.categories.tolist() == [9, 10]


def test_excel_sheets_and_padded_ids(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "study.xlsx"
    book.active.append(["Notes"])
    page = book.create_sheet("Units")
    for row in (["id", "x"], [7, 1.234], [8, "2,5"]):
        page.append(row)
    page["A2"].number_format = "000"
    book.save(path)
    expected = pd.DataFrame({"id": ["007", "8"], "x": [1.234, 2.5]})
    for sheet in (None, "units", 1):
        assert_frame_equal(read_table(path, ids=["id"], sheet=sheet), expected)
    with pytest.raises(InputError, match="several sheets.*`sheet`"):
        read_table(path)
    with pytest.raises(InputError, match="Did you mean 'Units'"):
        read_table(path, sheet="unit")


def test_stata_labels(tmp_path):
    path = tmp_path / "a.dta"
    frame = pd.DataFrame({"w": [0, 1, 1], "y": [1, 2, 1], "region": [1, 2, 3], "age": [30, -9, 40]})
    labels = {
        "w": {0: "Control", 1: "Treated"},
        "y": {1: "Yes", 2: "No"},
        "region": {1: "North", 2: "South", 3: "East"},
        "age": {-9: "Refused"},
    }
    frame.to_stata(path, write_index=False, value_labels=labels)
    with pytest.warns(DataWarning, match="row 2, column 'age': -9 is labelled 'Refused'"):
        assert_frame_equal(
            read_table(path), frame.assign(y=[1, 0, 1], region=["North", "South", "East"])
        )
    table = read_table(path, ids=["region"], categorical=["w"], missing=["Refused"])
    assert table.w.tolist() == ["Control", "Treated", "Treated"]
    assert table.region.tolist() == [1, 2, 3]
    assert table.age.isna().tolist() == [False, True, False]


def test_stata_missing_codes_and_single_precision(tmp_path):
    path = tmp_path / "a.dta"
    pd.DataFrame({"x": np.float32([0.1, 2]), "k": np.int8([1, 77])}).to_stata(
        path, write_index=False
    )
    path.write_bytes(path.read_bytes()[:-1] + bytes([102]))  # .a
    assert_frame_equal(read_table(path), pd.DataFrame({"x": [0.1, 2], "k": [1, np.nan]}))


def test_old_stata_code_page(tmp_path):
    path = tmp_path / "a.dta"
    pd.DataFrame({"v": ["Омск".encode("cp1251").decode("latin-1")], "x": 1}).to_stata(
        path, write_index=False
    )
    assert read_table(path, columns=["x"]).x[0] == 1
    with pytest.warns(DataWarning, match="Latin-1.*`encoding`"):
        read_table(path)
    assert read_table(path, encoding="cp1251").v[0] == "Омск"


def test_the_readers_do_not_import_torch():
    code = (
        "import sys, nct_torch.io.tables, nct_torch.io.networks; sys.exit('torch' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("other", ["Rice", "rice.", "ｒｉｃｅ"])
@pytest.mark.parametrize("options", [{}, {"ids": ["crop"]}])
def test_labels_that_nearly_match_stay_apart_with_a_warning(write, other, options):
    with pytest.warns(DataWarning, match="line 3.*and 'rice' were read as two labels"):
        table = read_table(write(f"id,crop\n1,rice\n2,{other}\n"), **options)
    assert table.crop.tolist() == ["rice", other]

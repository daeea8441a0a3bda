"""Dates, ordered factors and labels, and the files of R, SPSS, Stata, Parquet and Excel."""

import datetime as dt
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal

from nct_torch.errors import DataWarning, InputError
from nct_torch.io.networks import read_network
from nct_torch.io.tables import read_table

pytestmark = pytest.mark.filterwarnings("error")

FROM_R = Path(__file__).parents[1] / "samples" / "r"
SCHOOL = pd.Categorical(["high", "low", None], ["low", "middle", "high"], ordered=True)


def dates(*texts):
    return pd.Series(np.array(texts, dtype="datetime64[us]"), name="x")


@pytest.fixture
def column(tmp_path):
    def column(*cells, **options):
        rows = [f"{row};{cell}\n" for row, cell in enumerate(cells)]
        (tmp_path / "a.csv").write_text("id;x\n" + "".join(rows), encoding="utf-8")
        return read_table(tmp_path / "a.csv", **options).x

    return column


@pytest.mark.parametrize(
    "spelling",
    ["%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d%b%Y", "%d-%b-%Y", "%B %d, %Y"],
)
@pytest.mark.parametrize("time", ["", " %H:%M:%S", " %I:%M %p"])
def test_dates_in_text(column, spelling, time):
    expected = dates("2021-03-04T15:30", "NaT", "2020-12-24T00:05")
    cells = expected.dt.strftime(spelling + time).fillna("NA")
    assert_series_equal(column(*cells), expected if time else expected.dt.normalize())


def test_zones_become_utc_and_a_date_can_mean_missing(column):
    found = column("2021-03-04T01:00+02:00", "2021-03-04T01:00Z", "1900-01-01 00:00", "-99",
                   missing=["1900-01-01", -99])  # fmt: skip
    assert_series_equal(found, dates("2021-03-03T23:00", "2021-03-04T01:00", "NaT", "NaT"))


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/01/2021", "03/04/2021"], "line 3.*day or the month first"),
        (["24/03/21", "25/03/21"], "year of two digits"),
        (["2021-03-04", "2021-02-30", "2021-03-05"], "line 3.*'2021-02-30' is not a date"),
        (["2021-03-04", "2021-03-05", "soon"], "line 4.*'soon' is not a date"),
        (["24/03/2021", "03/24/2021"], "is not a date like the others"),
    ],
)
def test_doubtful_dates_stay_text_with_a_warning(column, cells, message):
    with pytest.warns(DataWarning, match=message):
        assert column(*cells).tolist() == cells


def test_dates_stay_labels_on_request(column):
    assert column("03/04/2021", categorical=["x"]).tolist() == ["03/04/2021"]
    assert column("2021-03-04", ids=["x"]).tolist() == ["2021-03-04"]


@pytest.mark.parametrize(
    "order",
    [["2020m9", "2020m10"], ["2020Q4", "2021Q1"], ["2020-09", "2020-10"], ["9:30", "10:00"]],
)
def test_periods_are_ordered(column, order):
    assert column(*order[::-1]).dtype == pd.CategoricalDtype(order, ordered=True)


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "sav"])
def test_stored_dates(tmp_path, suffix):
    frame = dates("2021-03-04T10:30", "NaT", "1969-12-31").to_frame().assign(id=[1, 2, 3])
    path = tmp_path / f"a.{suffix}"
    if suffix == "sav":
        pyreadstat.write_sav(frame, path)
    else:
        (frame.to_excel if suffix == "xlsx" else frame.to_parquet)(path, index=False)
    assert_frame_equal(read_table(path), frame)


@pytest.mark.parametrize("display", ["tc", "td", "tw", "tm", "tq", "th"])
def test_stata_dates_are_those_that_pandas_reads(tmp_path, display):
    path = tmp_path / "a.dta"
    frame = dates("2021-08-04T10:30", "NaT", "1955-12-24").to_frame()
    frame.to_stata(path, write_index=False, convert_dates={"x": display})
    assert_series_equal(read_table(path).x, pd.read_stata(path).x.dt.as_unit("us"))


def test_missing_codes_apply_to_stata_years_and_dates(tmp_path):
    path = tmp_path / "a.dta"
    frame = pd.DataFrame({"year": np.int16([1985, -99]), "x": np.int32([1, -99])})
    frame.to_stata(path, write_index=False)
    path.write_bytes(
        path.read_bytes().replace(b"%8.0g", b"%ty\0\0").replace(b"%12.0g", b"%td\0\0\0")
    )
    expected = pd.DataFrame({"year": [1985, np.nan], "x": dates("1960-01-02", "NaT")})
    assert_frame_equal(read_table(path, missing=[-99]), expected)


@pytest.mark.parametrize("options", [{}, {"categorical": ["school"]}])
def test_an_ordered_category_keeps_its_order(tmp_path, options):
    frame = pd.DataFrame({"school": SCHOOL})
    frame.to_parquet(tmp_path / "a.parquet", row_group_size=1)
    assert_frame_equal(read_table(tmp_path / "a.parquet", **options), frame)
    found = read_table(tmp_path / "a.parquet", missing=["low"], **options).school
    assert found.cat.categories.tolist() == ["middle", "high"]


@pytest.mark.parametrize("options", [{}, {"categorical": ["x"]}])
@pytest.mark.parametrize("kind", ["float16", "float32", "Float32", "float[pyarrow]", "widened"])
def test_a_missing_code_in_any_precision(tmp_path, kind, options):
    values = pd.Series([0.5, -99.9])
    values = values.astype("float32").astype(float) if kind == "widened" else values.astype(kind)
    values.to_frame("x").to_parquet(tmp_path / "a.parquet")
    found = read_table(tmp_path / "a.parquet", missing=[-99.9], **options)
    assert found.x.isna().tolist() == [False, True]


def test_categories_that_look_like_numbers_stay_apart(tmp_path):
    frame = pd.DataFrame({"x": ["007", "7"], "treated": ["0", "1"]}, dtype="category")
    frame.to_parquet(tmp_path / "a.parquet")
    assert_frame_equal(read_table(tmp_path / "a.parquet"), frame.assign(treated=[0, 1]))


def test_an_unusual_parquet_column_does_not_affect_the_others(tmp_path):
    odd = {
        "clock": pa.array([1, 2], pa.time64("ns")),
        "far": pa.array([2**31 - 1, 0], pa.date32()),
        "list": pa.array([[1], [2]], pa.list_(pa.time64("ns"))),
    }
    pq.write_table(pa.table({"x": [1, 2], **odd}), tmp_path / "a.parquet")
    assert read_table(tmp_path / "a.parquet", columns=["x"]).x.tolist() == [1, 2]
    with pytest.warns(DataWarning, match="'list': each cell holds several values"):
        read_table(tmp_path / "a.parquet", columns=["list"])


def test_parquet_periods_and_durations_are_ordered(tmp_path):
    frame = pd.DataFrame(
        {"q": pd.PeriodIndex(["2021Q1", "2020Q4"], freq="Q"), "d": pd.to_timedelta([10, 9], "D")}
    )
    frame.to_parquet(tmp_path / "a.parquet")
    found = read_table(tmp_path / "a.parquet")
    assert found.q.min() == "2020Q4"
    assert found.d.min().startswith("9 days")


@pytest.mark.parametrize("ids", [[1, 2, 3], [5, 9, 2], ["a", "b", "c"]])
@pytest.mark.parametrize("drop", [True, False])
@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_a_saved_index_is_one_column(tmp_path, ids, drop, suffix):
    frame = pd.DataFrame({"id": ids, "x": [4, 5, 6]})
    getattr(frame.set_index("id", drop=drop), f"to_{suffix}")(tmp_path / f"a.{suffix}")
    assert_frame_equal(read_table(tmp_path / f"a.{suffix}"), frame)


def workbook(path, *rows, merge=None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    if merge:
        book.active.merge_cells(merge)
    book.save(path)
    return path


def test_a_formula_needs_its_saved_value(tmp_path):
    path = workbook(tmp_path / "a.xlsx", ["id", "x"], [1, 5], [2, "=B2+1"])
    with pytest.raises(InputError, match="row 3, column 'x' is a formula with no saved value"):
        read_table(path)
    assert read_table(path, columns=["id"]).id.tolist() == [1, 2]
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as new:
        for part in old.namelist():  # as Excel saves a formula that gives ""
            new.writestr(part, old.read(part).replace(b'<c r="B3"', b'<c r="B3" t="str"'))
    assert read_table(tmp_path / "b.xlsx").x.isna().tolist() == [False, True]


@pytest.mark.parametrize("options", [{}, {"ids": ["x"]}, {"categorical": ["x"]}])
def test_a_spreadsheets_error_is_not_read_as_a_label(tmp_path, column, options):
    path = workbook(tmp_path / "a.xlsx", ["id", "x"], [1, "north"], [2, "#REF!"])
    with pytest.raises(InputError, match="row 3, column 'x': '#REF!' is a spreadsheet's error"):
        read_table(path, **options)
    assert read_table(path, missing=["#REF!"], **options).x.isna().tolist() == [False, True]
    with pytest.raises(InputError, match="spreadsheet's error"):
        column("north", "#DIV/0!", **options)


def test_a_cell_merged_over_rows_holds_for_each(tmp_path):
    rows = [["id", "village"], [1, "a"], [2, None], [3, None], [4, "b"]]
    found = read_table(workbook(tmp_path / "a.xlsx", *rows, merge="B2:B3"))
    assert found.village.fillna("").tolist() == ["a", "a", "", "b"]


def test_a_number_is_a_sheets_position_and_text_is_its_name(tmp_path):
    path = tmp_path / "a.xlsx"
    with pd.ExcelWriter(path) as book:
        for position, name in enumerate(["1", "2020"]):
            pd.DataFrame({"x": [position]}).to_excel(book, sheet_name=name, index=False)
    assert [read_table(path, sheet=sheet).x[0] for sheet in (1, "1", "0", 2020)] == [1, 0, 0, 1]


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_labels_are_returned_in_attrs(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    frame = pd.DataFrame({"male": [0, 1], "arm": [1, 2], "agrees": [1, 2], "age": [30, 40]})
    titles = {"age": "Age, in years"}
    labels = {
        "male": {0: "Woman", 1: "Man"},
        "arm": {1: "Control", 2: "Treatment"},
        "agrees": {1: "Yes", 2: "No"},
    }
    if suffix == "dta":
        frame.to_stata(path, write_index=False, variable_labels=titles, value_labels=labels)
    else:
        pyreadstat.write_sav(frame, path, column_labels=titles, variable_value_labels=labels)
    table = read_table(path)
    assert_frame_equal(table, frame.assign(arm=["Control", "Treatment"], agrees=[1, 0]))
    del table.attrs["reading"]
    assert table.attrs == {
        "labels": titles,
        "value_labels": {"male": labels["male"], "agrees": {1: "Yes", 0: "No"}},
        "value_codes": {"arm": labels["arm"], "agrees": {1: 1, 2: 0}},
    }
    table = read_table(path, columns=["AGE"], ids=["arm"])
    assert table.arm.tolist() == [1, 2]
    del table.attrs["reading"]
    assert table.attrs == {"labels": {"AGE": titles["age"]}, "value_labels": {"arm": labels["arm"]}}


def test_spss_missing_values_and_ordinal_variables(tmp_path):
    pyreadstat.write_sav(
        pd.DataFrame({"school": [3, 1, 9], "day": [dt.date(2021, 3, 4)] * 3}),
        tmp_path / "a.sav",
        variable_value_labels={"school": {1: "low", 3: "high", 9: "refused"}},
        variable_measure={"school": "ordinal"},
        missing_ranges={"school": [9]},
    )
    table = read_table(tmp_path / "a.sav")
    assert_series_equal(table.school, pd.Series(SCHOOL.remove_categories("middle"), name="school"))
    assert table.day[0] == pd.Timestamp("2021-03-04")


R_UNITS = pd.DataFrame(
    {
        "id": ["007", "7", "12"],
        "name": ['Zoë "Z" Lee', "Ann, Jr", None],
        "treated": [1, 0, np.nan],
        "children": [2, np.nan, 0],
        "income": [1200.5, np.nan, -0.25],
        "visit": dates("2021-03-04", "NaT", "1969-12-31"),
        "clock": dates("2021-03-04T10:30", "NaT", "2021-03-05"),
    }
)


@pytest.mark.parametrize("name", ["table.txt", "table_commas.txt", "units.rds"])
def test_a_data_frame_that_r_wrote(name):
    assert_frame_equal(read_table(FROM_R / name, ids=["id"])[list(R_UNITS)], R_UNITS)
    assert_frame_equal(read_table(FROM_R / name, columns=list(R_UNITS), ids=["id"]), R_UNITS)


def test_row_names_without_quotation_marks_are_assumed_with_a_warning():
    expected = R_UNITS.drop(columns="name")
    with pytest.warns(DataWarning, match="taken for R's row names"):
        found = read_table(FROM_R / "table_bare.tsv", columns=list(expected), ids=["id"])
    assert_frame_equal(found, expected)


def test_a_decimal_comma_in_every_row_is_not_taken_for_row_names(tmp_path):
    (tmp_path / "a.csv").write_text("id,income\n1,2,5\n2,3,5\n")
    with pytest.raises(InputError, match="line 2 has 3 cells"):
        read_table(tmp_path / "a.csv")


def test_what_only_an_rds_file_keeps():
    table = read_table(FROM_R / "units.rds", ids=["id", "long"])
    assert_series_equal(table.school, pd.Series(SCHOOL, name="school"))
    assert_series_equal(table.region, pd.Series([10, 9, 10], dtype="category", name="region"))
    assert table.long.tolist() == [1, 2, pd.NA]
    assert table.arm.tolist() == ["Control", "Treatment", "Treatment"]
    assert table.attrs["labels"] == {"income": "Income, in pesos"}
    assert read_table(FROM_R / "row_names.rds").column1.tolist() == ["ann", "bob"]
    with pytest.raises(InputError, match="neither a data frame nor a plain matrix"):
        read_table(FROM_R / "list.rds")


@pytest.mark.parametrize(
    "path", sorted([*FROM_R.glob("matrix*"), *FROM_R.glob("edges*")]), ids=lambda p: p.name
)
def test_a_network_that_r_wrote(path):
    expected = pd.DataFrame({"source": [4, 4, 2, 3], "target": [2, 1, 4, 1]})
    units = pd.DataFrame({"id": [4, 2, 1, 3]})
    assert_frame_equal(read_network(path, units=units, unit="id"), expected)
    if path.stem == "matrix":
        with pytest.raises(InputError, match="without ids"):
            read_network(path)
    else:
        assert_frame_equal(read_network(path), expected)

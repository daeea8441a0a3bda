"""Files from survey software, in which a cell or a row can be mistaken for something else."""

import datetime as dt

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

from nct_torch.errors import DataWarning, InputError
from nct_torch.io.networks import read_network
from nct_torch.io.tables import read_table

pytestmark = pytest.mark.filterwarnings("error")

TIES = [[101, 102], [101, 103], [102, 101]]


@pytest.fixture
def write(tmp_path):
    def write(text):
        (tmp_path / "survey.csv").write_text(text)
        return tmp_path / "survey.csv"

    return write


def ties(path, **options):
    return read_network(path, **options).to_numpy().tolist()


CHECKBOXES = "record_id,friend___101,friend___102,friend___103\n101,0,1,1\n102,1,0,0\n103,0,0,0\n"
CHECKBOX_COLUMNS = ["friend___101", "friend___102", "friend___103"]


@pytest.mark.parametrize("options", [{}, {"layout": "survey"}, {"target": CHECKBOX_COLUMNS}])
@pytest.mark.parametrize(("no", "yes"), [("0", "1"), ("Unchecked", "Checked"), ("", "1")])
def test_a_ticked_checkbox_names_the_id_in_its_column_name(write, options, no, yes):
    path = write(CHECKBOXES.replace(",0", f",{no}").replace(",1", f",{yes}"))
    assert ties(path, **options) == TIES


def test_checkboxes_for_people_whose_ids_are_0_and_1(write):
    path = write("id,friend___0,friend___1,friend___2\n0,0,0,1\n1,1,0,0\n")
    assert ties(path) == [[0, 2], [1, 0]]


def test_a_single_checkbox_column_is_not_an_edge_list(write):
    assert ties(write("id,friend___102\n101,1\n102,0\n103,1\n")) == [[101, 102], [103, 102]]


def test_checkboxes_with_other_names_warn_or_are_refused(write):
    with pytest.warns(DataWarning, match="column 'knows_101' was read as naming '101'"):
        assert ties(write(CHECKBOXES.replace("friend___", "knows_")), layout="survey") == TIES
    with pytest.raises(InputError, match="hold ticks such as 0 and 1, not ids"):
        read_network(write(CHECKBOXES.replace("friend___10", "friend")), layout="survey")


@pytest.mark.parametrize("cell", ["102 103", '"102,103"', '"102, 103"', "102;103", "102|103"])
@pytest.mark.parametrize("rows", ["id,friend\n101,{}\n102,101", "id,f1,f2\n101,{},\n102,,101"])
def test_a_cell_that_lists_several_ids_gives_a_tie_to_each(write, rows, cell):
    with pytest.warns(DataWarning, match="line 2.*was read as a list of ids"):
        assert ties(write(rows.format(cell))) == TIES


def test_an_id_with_a_space_or_a_thousands_separator_stays_one_id(write):
    assert ties(write("from,to\n1 001,1 002\n")) == [[1001, 1002]]
    assert ties(write("from,to\nAnn Lee,Bo Li\n")) == [["Ann Lee", "Bo Li"]]
    with pytest.raises(InputError, match="could be the id 102103 or a list of ids"):
        read_network(write("from,to\n102103,102 103\n102,103\n"))


QUALTRICS = [
    ["StartDate", "ResponseId", "id", "Q1"],
    ["Start Date", "Response ID", "Your id", "Who is your\nbest friend?"],
    [f'{{"ImportId":"{name}"}}' for name in ("startDate", "_recordId", "QID1_TEXT", "QID2_TEXT")],
    *(["2024-03-04 10:00:00", "R_1", *tie] for tie in TIES),
]


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_the_extra_header_rows_of_qualtrics_are_left_out(tmp_path, suffix):
    path = tmp_path / f"survey.{suffix}"
    if suffix == "csv":
        pd.DataFrame(QUALTRICS).to_csv(path, header=False, index=False)
    else:  # The export for Excel has no row of import ids.
        pd.DataFrame(QUALTRICS).drop(2).to_excel(path, header=False, index=False)
    with pytest.warns(DataWarning, match="header of a Qualtrics export"):
        assert read_table(path, columns=["id", "Q1"]).to_numpy().tolist() == TIES
    with pytest.warns(DataWarning, match="header of a Qualtrics export"):
        assert ties(path, source="id", target="Q1") == TIES


def test_any_other_second_header_gets_advice_to_delete_it(write):
    with pytest.raises(InputError, match="line 2.*delete the row if it is a second header"):
        read_table(write("id,age\nYour id,Your age\n1,30\n2,40\n"))


@pytest.mark.parametrize("options", [{}, {"categorical": ["village"]}])
@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_codes_that_share_a_label_stay_apart(tmp_path, suffix, options):
    path = tmp_path / f"units.{suffix}"
    frame = pd.DataFrame({"village": [1, 2, 3]})
    labels = {"village": {1: "Rampur", 2: "Rampur", 3: "Sonpur"}}
    if suffix == "dta":
        frame.to_stata(path, write_index=False, value_labels=labels)
    else:
        pyreadstat.write_sav(frame, path, variable_value_labels=labels)
    with pytest.warns(DataWarning, match="several codes share the label 'Rampur'"):
        villages = read_table(path, **options).village
    assert villages.tolist() == ["Rampur (1)", "Rampur (2)", "Sonpur"]


def test_a_label_that_spells_an_unlabelled_code_stays_apart_from_it(tmp_path):
    path = tmp_path / "units.dta"
    frame = pd.DataFrame({"village": [1, 2, 3]})
    frame.to_stata(path, write_index=False, value_labels={"village": {1: "2", 3: "Sonpur"}})
    with pytest.warns(DataWarning, match="kept apart"):
        assert read_table(path, categorical=["village"]).village.nunique() == 3


def test_int96_timestamps_keep_distant_years(tmp_path):
    dates = [dt.datetime(9999, 12, 31), dt.datetime(2021, 3, 4, 10, 30), dt.datetime(1500, 1, 1)]
    table = pa.table({"end": pa.array(dates, pa.timestamp("us"))})
    path = tmp_path / "units.parquet"
    pq.write_table(table, path, use_deprecated_int96_timestamps=True, store_schema=False)
    assert read_table(path).end.tolist() == dates
    assert read_table(path, missing=["9999-12-31"]).end.isna().tolist() == [True, False, False]


def test_a_stored_date_beyond_the_calendar_is_refused(tmp_path):
    path = tmp_path / "units.dta"
    pd.DataFrame({"day": [1, 99_999_999]}, dtype="int32").to_stata(path, write_index=False)
    path.write_bytes(path.read_bytes().replace(b"%12.0g", b"%td\0\0\0"))
    with pytest.raises(InputError, match="row 2.*outside the years 1 to 9999"):
        read_table(path)

"""With `like`, a row is read in the same way whichever other rows are in its file."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from nct_torch.errors import InputError
from nct_torch.io.tables import read_table

pytestmark = pytest.mark.filterwarnings("error", "ignore::nct_torch.errors.DataWarning")

TEXT_COLUMNS = {
    "schooling": ["None", "Primary", "Secondary", ""],
    "crop": ["NA", "rice", "wheat", "-"],
    "country": ["NA", "ZA", "BW", "ZA"],
    "age": ["NA", "30", "-99", "None"],
    "answer": ["Yes", "No", "Maybe", "Yes"],
    "agrees": ["yes", "no", "?", "Y"],
    "sex": ["F", "M", "F", "M"],
    "owner": ["F", "T", "F", ""],
    "income": ["1.250", "900,5", "12", "2,400"],
    "grouped": ["1,250", "1,250,000", "12", "2.400"],
    "day": ["01/06/2021", "24/01/2021", "", "02/02/2021"],
    "american_day": ["01/06/2021", "01/24/2021", "", "02/02/2021"],
    "unclear_day": ["01/06/2021", "03/04/2021", "", "02/02/2021"],
    "quarter": ["2021Q1", "2020Q4", "NA", "2021Q2"],
    "room": ["12", "hall", "kitchen", "garden"],
    "rounded": ["12.0", "hall", "kitchen", "garden"],
    "stray_date": ["2021-03-04", "soon", "never", "later"],
}
CATEGORY_COLUMNS = {
    "padded": ["007", "7", "12", "NA"],
    "code": ["1", "2.0", "None", "-99"],
    "open_ended": ["1", "2.0", "3+", "None"],
    "reply": ["yes", "no", "NA", "yes"],
}
LABELS = {
    "yes_no": {1: "Yes", 2: "No"},
    "refused": {1: "Yes", 2: "No", 9: "Refused"},
    "dont_know": {1: "Yes", 2: "No", 9: "Don't know"},
    "region": {1: "None", 2: "North", 9: "North"},
    "rooms": {1: "One", 2: "2", 9: "9"},
    "reversed": {1: "2", 2: "1"},
}


def assert_rows_are_read_alike(frame, write, path, **options):
    write(frame, path)
    whole = read_table(path, missing=[-99, "Refused"], **options)
    for row in range(len(frame)):
        write(frame[row : row + 1], path)
        alone = read_table(path, like=whole)
        for name in whole:
            found, expected = alone[name][0], whole[name][row]
            # An experiment treats the label 7 and the label "7" as the same.
            is_same = pd.isna(found) if pd.isna(expected) else str(found) == str(expected)
            assert is_same or found == expected, (name, row)


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
def test_text_cells(tmp_path, suffix):
    writers = {
        "csv": lambda frame, path: frame.to_csv(path, sep=";", index=False),
        "xlsx": lambda frame, path: frame.to_excel(path, index=False),
        "parquet": lambda frame, path: frame.to_parquet(path, index=False),
    }
    frame = pd.DataFrame(TEXT_COLUMNS | CATEGORY_COLUMNS | {"id": ["007", "7", "12", "a"]})
    options = {"categorical": list(CATEGORY_COLUMNS), "ids": ["id"]}
    assert_rows_are_read_alike(frame, writers[suffix], tmp_path / f"a.{suffix}", **options)


@pytest.mark.parametrize("categorical", [[], list(LABELS)])
@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_labelled_codes(tmp_path, suffix, categorical):
    def write(frame, path):
        if suffix == "dta":
            frame.to_stata(path, write_index=False, value_labels=LABELS)
        else:
            pyreadstat.write_sav(frame, path, variable_value_labels=LABELS)

    frame = pd.DataFrame({name: [1, 2, 9, np.nan] for name in LABELS}).assign(id=range(4))
    assert_rows_are_read_alike(frame, write, tmp_path / f"a.{suffix}", categorical=categorical)


def test_like_must_come_from_read_table(tmp_path):
    with pytest.raises(InputError, match="`like` must be a table that `nct.read_table` returned"):
        read_table(tmp_path / "a.csv", like=pd.DataFrame({"x": [1]}))

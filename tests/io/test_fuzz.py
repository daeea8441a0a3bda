"""Any bytes give a table or an InputError. NCT_FUZZ=5000 tries that many changes to each sample."""

import gzip
import io
import os
import random
import re
import zipfile
from contextlib import suppress
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
import scipy.io
import scipy.sparse

from nct_torch.errors import InputError
from nct_torch.io.networks import read_network
from nct_torch.io.tables import read_table

pytestmark = pytest.mark.filterwarnings("error", "ignore::nct_torch.errors.DataWarning")

ROUNDS = int(os.environ.get("NCT_FUZZ", "25"))
FROM_R = Path(__file__).parents[1] / "samples" / "r"
UNITS = pd.DataFrame(
    {
        "id": [4, 2, 1, 3],
        "named": [2, 4, np.nan, 1],
        "village": pd.Categorical(["a", "a", "b", "b"], ordered=True),
        "name": ["Zoë", "", "Ann, Jr", "NA"],
        "visit": pd.to_datetime(["2021-03-04", None, "2021-03-24", "1999-12-31"]),
        "income": [1200.5, -99, np.nan, 0.25],
    }
)
A = np.array([[0, 1, 2.5, 0], [1, 0, 0, 0], [0, 0, 0, 0], [0, 0, 1, 0]])
LABELS = {"named": {1: "one", 2: "two"}}
SAMPLES = {
    "units.csv": lambda path: UNITS.to_csv(path, index=False),
    "units.tsv": lambda path: UNITS.to_csv(path, sep="\t", decimal=",", encoding="utf-16"),
    "survey.csv": lambda path: path.write_text("village;id;friend1;friend2\na;1;2;3\na;2;;1\n"),
    "edges.txt": lambda path: path.write_text("# Ties\n4 2\n4 1\n2 4\n"),
    "matrix.csv": lambda path: pd.DataFrame(A, UNITS.id, UNITS.id).to_csv(path),
    "bare.csv": lambda path: np.savetxt(path, A, fmt="%g", delimiter=","),
    "units.xlsx": lambda path: UNITS.to_excel(path, index=False),
    "old.dta": lambda path: UNITS.to_stata(path, value_labels=LABELS),
    "new.dta": lambda path: UNITS.to_stata(path, version=118, convert_strl=["name"]),
    "units.parquet": lambda path: UNITS.to_parquet(path, compression=None),
    "units.sav": lambda path: pyreadstat.write_sav(UNITS, path, variable_value_labels=LABELS),
    "units.rda": lambda path: rdata.write_rda(path, {"n": 4, "units": UNITS[["id", "named"]]}),
    "sparse.mtx": lambda path: scipy.io.mmwrite(path, scipy.sparse.coo_array(A)),
    "dense.mtx": lambda path: scipy.io.mmwrite(path, A + A.T),
    "ties.graphml": lambda path: nx.write_graphml(nx.from_numpy_array(A), path),
    **{
        f"r_{name}": lambda path, name=name: path.write_bytes((FROM_R / name).read_bytes())
        for name in ("table.txt", "matrix.txt", "units.rds", "matrix_ids.rds")
    },
}
PIECES = [b"", b"0", b"-1", b"1e999", b"9" * 30, b"9" * 5000, b"NA", b"nan", b"\0", b"\xff" * 4]
PIECES += [b"\x7f\xff\xff\xff", b"\n", b",", b";", b" ", b'"', b"#", b".", "²".encode(), b"id"]
READS = [
    lambda path: read_table(path),
    lambda path: read_table(path, ids=["id"], categorical=["income"], missing=[-99]),
    lambda path: read_network(path, units=UNITS, unit="id"),
    lambda path: read_table(path, like=read_table(path, missing=[-99])),
    lambda path: read_network(path, matrix_ids=path),
    lambda path: read_network(path, layout="matrix"),
    lambda path: read_network(path, layout="survey", cluster="village"),
    lambda path: read_network(path, source="id", target="named", weight="income"),
]


def changed(data, rng):
    """A few changes, made inside the compression if there is any."""
    if data.startswith(b"\x1f\x8b") and rng.random() < 0.9:
        return changed(gzip.decompress(data), rng)
    if data.startswith(b"PK") and rng.random() < 0.9:
        with zipfile.ZipFile(io.BytesIO(data)) as old:
            parts = {name: old.read(name) for name in old.namelist()}
        name = rng.choice([name for name in parts if re.search("sheet|workbook|Strings", name)])
        parts[name] = changed(parts[name], rng)
        with zipfile.ZipFile(buffer := io.BytesIO(), "w") as new:
            for name, part in parts.items():
                new.writestr(name, part)
        return buffer.getvalue()
    for _ in range(rng.choice([1, 1, 2, 5])):
        start = rng.randrange(len(data) + 1)
        piece = rng.choice([rng.choice(PIECES), rng.randbytes(1), data[start // 2 : start]])
        end = start + rng.choice([len(piece)] * 4 + [0, 0, 1, 8, len(data)])
        if rng.random() < 0.3 and (words := list(re.finditer(rb"\w+", data))):
            start, end = rng.choice(words).span()
        data = data[:start] + piece + data[end:]
    return data


@pytest.mark.parametrize("name", SAMPLES)
def test_any_bytes_give_a_table_or_an_input_error(tmp_path, name):
    path = tmp_path / name
    SAMPLES[name](path)
    sample = path.read_bytes()
    results = []
    rounds = ROUNDS // 25 if name == "units.sav" else ROUNDS  # each read starts a process
    for seed in range(rounds + 1):
        rng = random.Random(seed)
        path.write_bytes(changed(sample, rng) if seed else sample)
        for read in rng.sample(READS, 2) if seed else READS[:3]:
            with suppress(InputError):
                results.append(read(path))
        assert results, "the unchanged sample is read"
    assert all(isinstance(result, pd.DataFrame) for result in results)


def test_a_file_that_crashes_the_spss_library(tmp_path):
    path = tmp_path / "a.sav"
    SAMPLES["units.sav"](path)
    path.write_bytes(changed(path.read_bytes(), random.Random(213)))
    with pytest.raises(InputError, match="damaged"):
        read_table(path)


def test_one_endless_line_does_not_fill_the_memory(tmp_path):
    (tmp_path / "a.csv").write_text("1,2\n" * 10_000 + "," * 10_000)
    with pytest.raises(InputError, match="line 10001 has 10,001 cells"):
        read_table(tmp_path / "a.csv")

"""`nct exposures` on files with no treatment and no outcome."""

import io

import pandas as pd
import pytest
from click.testing import CliRunner

from nct_torch.cli.main import main


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Two villages, each a line of three: the ends have one friend, and the middle has two."""
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"id": range(6), "village": list("aaabbb")}).to_csv("units.csv", index=False)
    pd.DataFrame({"from": [0, 1, 3, 4], "to": [1, 2, 4, 5]}).to_csv("ties.csv", index=False)
    command = "exposures units.csv ties.csv --unit id --cluster village --undirected --p 0.5"
    return lambda *flags: CliRunner().invoke(main, [*command.split(), *flags])


def test_the_table_is_that_of_a_count_by_hand(run):
    done = run("--exposures", "1,2,100%", "--format", "csv")
    table = pd.read_csv(io.StringIO(done.stdout)).query("cell == '(0, 1)'")
    assert table.eligible.tolist() == [6, 2, 6]
    by_hand = [36 / (4 * 4 + 2 * 8 / 3), 4 / (2 * 8), 36 / (4 * 4 + 2 * 8)]
    assert table.effective_n.tolist() == pytest.approx(by_hand)


def test_text_has_a_row_for_each_exposure_and_the_plot_is_written(run, tmp_path):
    done = run("--plot", "plot.svg")
    rows = [line.split()[:3] for line in done.stdout.splitlines()[1:3]]
    assert rows == [["Threshold(1)", "6", "100%"], ["Threshold(2)", "2", "33%"]]
    assert "Threshold(2)" in (tmp_path / "plot.svg").read_text()


@pytest.mark.parametrize(
    "flags", [("--exposures", "0.5"), ("--exposures", "150%"), ("--plot", "plot.doc")]
)
def test_bad_flags_are_named(run, flags):
    done = run(*flags)
    assert done.exit_code == 2 and flags[0] in done.stderr and flags[1] in done.stderr


def test_radii_are_compared_by_the_units_that_have_a_neighbour(tmp_path):
    path = tmp_path / "places.csv"
    pd.DataFrame({"id": range(6), "x": [0, 1, 10, 12, 20, 23], "y": 0}).to_csv(path, index=False)
    flags = "--unit id --coordinates x,y --radius 1,2,3 --p 0.5 --format csv"
    done = CliRunner().invoke(main, ["exposures", str(path), *flags.split()])
    table = pd.read_csv(io.StringIO(done.stdout)).drop_duplicates("radius")
    assert table[["radius", "eligible"]].to_numpy().tolist() == [[1, 2], [2, 4], [3, 6]]

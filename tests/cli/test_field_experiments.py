"""Assigned arms, take-up, coordinates, arms of two columns and row conditions, in every command."""

import html
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import nct_torch as nct
from tests import examples
from tests.cli.running import table

pytestmark = pytest.mark.filterwarnings("ignore::nct_torch.DataWarning")

COLUMNS = "--unit id --cluster village --outcome y --covariates age"
CONDITIONS = "--keep-if consent=yes --count-if 'age>=18'"
ARMS = {"0:0": 0.25, "0:1": 0.25, "1:0": 0.25, "1:1": 0.25}


def make_units():
    """Return 24 villages of 30 people. The first of each village was never in the experiment."""
    rng = np.random.default_rng(0)
    village, rank = np.divmod(np.arange(720), 30)
    units = pd.DataFrame({"id": np.arange(720) + 100, "village": village, "arm": village % 2})
    units["offered"] = (rng.random(720) < 0.4 + 0.4 * units.arm).astype(int)
    units["enrolled"] = units.offered * (rng.random(720) < 0.6)
    return units.assign(
        consent=np.where(rank == 0, "no", "yes"),
        age=rng.integers(10, 70, 720),
        intensive=rng.integers(0, 2, 720),
        late=rng.integers(0, 2, 720),
        east=100 * village + rng.uniform(0, 10, 720).round(2),
        north=rng.uniform(0, 10, 720).round(2),
        y=rng.normal(size=720) + units.enrolled,
    )


UNITS = make_units()
KEPT = UNITS[UNITS.consent == "yes"].eval("adult = age >= 18")
OPTIONS = {"unit": "id", "cluster": "village", "outcome": "y", "covariates": ["age"]}
OPTIONS["count"] = "adult"


def two_stage():
    """Return the flags, the experiment that they declare, and a phrase of its report."""
    flags = "--treatment offered --takeup enrolled --saturations 0.4,0.8 --assigned arm"
    design = nct.TwoStage([0.4, 0.8], assigned="arm")
    experiment = nct.Experiment.from_frames(
        KEPT, None, treatment="offered", takeup="enrolled", design=design, **OPTIONS
    )
    return flags, experiment, "for compliers in the 40% arm"


def spatial_with_four_arms():
    flags = (
        "--coordinates east,north --radius 2 --treatment intensive,late "
        f"--arms {','.join(f'{arm}={p}' for arm, p in ARMS.items())} "
        "--treated-arms 1:1 --control-arms 0:1 --exposing-arms 1:0"
    )
    experiment = nct.Experiment.from_frames(
        KEPT.assign(arm=KEPT.intensive.astype(str) + ":" + KEPT.late.astype(str)),
        nct.ties_within(KEPT, unit="id", coordinates=["east", "north"], radius=2),
        treatment="arm",
        directed=False,
        design=nct.MultiArm(ARMS, treated="1:1", control="0:1", exposing="1:0"),
        **OPTIONS,
    )
    return flags, experiment, "within a radius of 2"


@pytest.mark.parametrize("situation", [two_stage, spatial_with_four_arms])
@pytest.mark.parametrize(
    ("command", "analyse"),
    [
        ("effects", nct.estimate_effects),
        ("check", nct.check),
        ("discover", lambda experiment: nct.discover(experiment).summary()),
        (
            "fit --random-state 0",
            lambda experiment: nct.NetworkCausalTree(random_state=0).fit(experiment).summary(),
        ),
    ],
    ids=["effects", "check", "discover", "fit"],
)
def test_a_command_gives_the_librarys_result_and_its_study_file_repeats_it(
    situation, command, analyse, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    UNITS.to_csv("units.csv", index=False)
    flags, experiment, phrase = situation()
    found = table(f"{command} units.csv {COLUMNS} {CONDITIONS} {flags} --out out")
    figures = ["estimate", "std_error"]
    examples.assert_same(found[figures], analyse(experiment)[figures])
    if command != "check":
        page = html.unescape(Path("out/report.html").read_text("utf-8"))
        assert phrase in page and "removed 24 of 720 rows" in page
    monkeypatch.chdir("out")
    assert table(f"{command.split()[0]} --study study.toml").equals(found)

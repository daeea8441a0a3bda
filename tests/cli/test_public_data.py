"""Published experiments, run from their raw files.

The data are not ours to distribute. Each test is skipped unless an environment variable, such as
NCT_RSBY, names the folder that holds its files.
"""

import os
from pathlib import Path

import numpy as np
import pytest

import nct_torch as nct
from tests.cli.running import run, table


@pytest.fixture
def enter_folder(monkeypatch):
    def enter(variable):
        if variable not in os.environ:
            pytest.skip(f"{variable} does not name the data's folder")
        monkeypatch.chdir(Path(os.environ[variable]))

    return enter


def test_cai_runs_once_the_ties_to_drop_are_named(enter_folder):
    enter_folder("NCT_CAI")
    command = (
        "discover 0422survey.dta 0422allinforawnet.dta --unit id --cluster village "
        "--treated-if intensive=1,delay=0 --outcome takeup_survey --covariates age,risk_averse "
        "--source id --target network_id --directed --p 0.22"
    )
    refusal = run(command).stderr
    assert all(part in refusal for part in ("'network_id'", "5,743 of 23,243 rows", " 72 "))
    estimates = table(f"{command} --unknown-units drop --cross-cluster drop").estimate[:2]
    np.testing.assert_allclose(estimates, [0.13833627, 0.00865829], atol=1e-8)


def test_rsby_gives_the_estimates_that_were_worked_out_by_hand(enter_folder):
    enter_folder("NCT_RSBY")
    expected = {
        "treatment": 907.049258,
        "treatment_exposed": -767.959504,
        "spillover": -51.748564,
        "spillover_treated": -1726.757326,
        "takeup(treatment)": 0.457084,
        "takeup(treatment_exposed)": 0.465845,
        "complier(treatment)": 1984.424773,
        "complier(treatment_exposed)": -1648.530649,
    }
    estimates = table(
        "effects india.rda --cluster id --treatment Z --outcome Y --takeup D --saturations 0.4,0.8 "
        "--within complete --assigned A --estimator hajek --variance cluster"
    ).set_index("effect")["estimate"]
    assert estimates[list(expected)].to_dict() == pytest.approx(expected, abs=1e-6)


def test_the_hotspots_probabilities_are_those_of_the_book(enter_folder):
    enter_folder("NCT_HOTSPOTS")
    places = nct.read_table("table_8_4.rda")
    experiment = nct.Experiment.from_frames(
        places,
        nct.ties_within(places, unit="hotspot", coordinates=["x", "y"], radius=0.5),
        unit="hotspot",
        cluster=None,
        treatment="Z",
        outcome="Y",
        directed=False,
        design=nct.Complete(),
    )
    columns = [f"prob_A_{level}_Z_{treated}" for treated, level in experiment.cells]
    np.testing.assert_allclose(experiment.probabilities, places[columns], atol=0.005)
    found = table(
        "effects table_8_4.rda --unit hotspot --coordinates x,y --radius 0.5 --treatment Z "
        "--outcome Y --design complete"
    )
    np.testing.assert_allclose(found.estimate, nct.estimate_effects(experiment).estimate)


def test_the_voters_refusal_names_the_household_that_breaks_the_design(enter_folder):
    enter_folder("NCT_VOTERS")
    command = (
        "effects voters.rdata --cluster family --treated-if treatment=1,reached=1 "
        "--outcome voted02p --saturations 0,0.5 --within complete --keep-if hsecontact=1"
    )
    refusal = run(command).stderr
    assert "--keep-if" in refusal and "3581" in refusal
    assert table(f"{command} --keep-if family!=3581").n[0] == 2 * 954

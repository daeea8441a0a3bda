"""Reference figures on real data. Set NCT_CAI to the folder of the two raw files to run these."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import nct_torch as nct
from scripts import cai_data

pytestmark = pytest.mark.skipif(
    "NCT_CAI" not in os.environ, reason="NCT_CAI does not name the data's folder"
)


def test_the_reference_figures():
    experiment = cai_data.experiment(*cai_data.frames(Path(os.environ["NCT_CAI"])))
    assert (
        list(experiment.dropped.values()) == [431, 5743, 54, 72, 16]
        and experiment.adjacency._nnz() == 16927
    )
    check = experiment.diagnostics()
    assert check.n.tolist() == [1796, 1749, 318, 663]
    assert_allclose(check.weight_ratio, [1.276, 0.837, 0.748, 1.179], atol=5e-4)
    with pytest.warns(nct.DataWarning, match="design check fails"):
        ht = nct.estimate_effects(experiment)[["estimate", "std_error"]][:2]
    assert_allclose(ht, [[-0.11425087, 0.05294601], [-0.17359829, 0.03849246]], atol=1e-8)
    assert_allclose(
        nct.estimate_effects(experiment, estimator="hajek").estimate[:2],
        [0.13833627, 0.00865829],
        atol=1e-8,
    )
    assert (
        nct.NetworkCausalTree(estimator="hajek", random_state=0)
        .fit(experiment)
        .summary()
        .depth.max()
        == 3
    )


@pytest.mark.filterwarnings("ignore::nct_torch.DataWarning")
@pytest.mark.parametrize(
    ("add_outsiders", "n_units", "estimates"),
    [(False, 4902, [0.022, 0.031]), (True, 4902 + 191, [0.035, 0.081])],
)
def test_the_delayed_spillover_depends_on_the_friends_outside_the_survey(
    add_outsiders, n_units, estimates, monkeypatch
):
    monkeypatch.syspath_prepend(Path(cai_data.__file__).parent)
    from scripts.application import analyses

    experiment = analyses(Path(os.environ["NCT_CAI"]), add_outsiders=add_outsiders)["delayed"]
    effects = nct.estimate_effects(experiment, estimator="hajek")[:2]
    assert len(experiment) == n_units
    assert_allclose(effects.estimate, estimates, atol=5e-4)
    assert effects.std_error[1] == pytest.approx(0.030, abs=5e-4)
    notes = {note.code for note in nct.check(experiment).attrs["notes"]}
    assert notes >= {"nomination_cap", "dropped_ties"}


def test_the_docs_hold_what_the_application_prints():
    root = Path(__file__).parents[1]
    command = [sys.executable, root / "scripts" / "application.py", os.environ["NCT_CAI"]]
    rows = {
        line
        for line in subprocess.check_output(command, text=True).splitlines()
        if line.startswith("|")
    }
    assert len(rows) > 15 and rows <= set(
        (root / "docs" / "case-studies.md").read_text(encoding="utf-8").splitlines()
    )

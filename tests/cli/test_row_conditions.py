"""`--keep-if`, `--count-if`, arms made of two columns, and columns that have several roles."""

import numpy as np
import pandas as pd
import pytest

import nct_torch as nct
from tests import examples
from tests.cli.running import run, table

COLUMNS = "--unit id --cluster village --treatment treated --outcome y"
EFFECTS = f"effects units.csv edges.csv {COLUMNS} --directed"
FIGURES = ["effect", "estimate", "std_error", "n"]
UNITS, EDGES, OPTIONS = examples.frames(messy=True)
UNITS = UNITS.assign(
    late=np.arange(len(UNITS)) % 2,
    consent=np.where(np.arange(len(UNITS)) % 5, "yes", "no"),
    q=0.3 + 0.2 * UNITS.male,
)


def assert_effects(command, units=UNITS, edges=EDGES, effects=None, **changes):
    experiment = nct.Experiment.from_frames(units, edges, **OPTIONS | changes)
    expected = nct.estimate_effects(experiment, effects=effects)
    examples.assert_same(table(command)[FIGURES], expected[FIGURES])


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    UNITS.to_csv("units.csv", index=False)
    EDGES.to_csv("edges.csv", index=False)


@pytest.mark.parametrize(
    ("conditions", "query"),
    [
        ("consent=yes", "consent == 'yes'"),
        ("village!=2,village!=5,age>=23", "village not in (2, 5) and age >= 23"),
        ("village=1,village=2,village=3,z<1", "village in (1, 2, 3) and z < 1"),
    ],
)
def test_keep_if_is_the_same_as_deleting_rows_and_their_ties(conditions, query):
    kept = UNITS.query(query)
    edges = EDGES[EDGES.id.isin(kept.id) & EDGES.friend.isin(kept.id)]
    assert_effects(f"{EFFECTS} --p p --covariates age --keep-if '{conditions}'", kept, edges)


def test_keep_if_matches_a_matrix_to_all_rows_of_the_file():
    matrix = pd.crosstab(EDGES.id, EDGES.friend).reindex(UNITS.id, columns=UNITS.id, fill_value=0)
    np.savetxt("matrix.csv", matrix, fmt="%d", delimiter=",")
    command = f"{EFFECTS} --p p --keep-if consent=yes"
    examples.assert_same(table(command.replace("edges.csv", "matrix.csv")), table(command))


def test_keep_if_can_choose_one_wave_of_a_panel():
    pd.concat([UNITS.assign(wave=1, y=0), UNITS.assign(wave=2)]).to_csv("units.csv", index=False)
    assert_effects(f"{EFFECTS} --p p --keep-if wave=2")


def test_keep_if_says_what_it_removed():
    messages = run(f"{EFFECTS} --p p --keep-if 'age>=23'").stderr
    assert f"removed {(~(UNITS.age >= 23)).sum()} of {len(UNITS)} rows" in messages
    assert f"{UNITS.age.isna().sum()} rows because of missing values" in messages


def test_count_if_analyses_a_subgroup_that_the_others_still_expose():
    by_sex = nct.estimate_effects(nct.Experiment.from_frames(UNITS, EDGES, **OPTIONS), by="male")
    men = by_sex.iloc[len(by_sex) // 2 :]
    for flag in ("--count-if male=1", "--count male"):
        examples.assert_same(table(f"{EFFECTS} --p p {flag}")[FIGURES], men[FIGURES])


def test_arms_may_be_made_of_two_columns():
    arms = {"1:0": 0.2, "1:1": 0.2, "0:0": 0.3, "0:1": 0.3}
    flags = (
        f"--treatment treated,late --arms {','.join(f'{arm}={p}' for arm, p in arms.items())} "
        "--treated-arms 1:1 --control-arms 0:1 --exposing-arms 1:0"
    )
    units = UNITS.assign(arm=UNITS.treated.astype(int).astype(str) + ":" + UNITS.late.astype(str))
    design = nct.MultiArm(arms, treated="1:1", control="0:1", exposing="1:0")
    assert_effects(f"{EFFECTS} {flags}", units, treatment="arm", design=design)
    assert "'0:0'" in run(f"{EFFECTS} {flags.replace('0:0=0.3,0:1=0.3', '0:1=0.6')}").stderr


def test_a_rollout_finds_its_column():
    command = f"{EFFECTS} --p p --effects 'Rollout(q, 0.2)'"
    assert_effects(command, effects=nct.Rollout("q", 0.2))


def test_a_code_for_missing_applies_to_a_covariate_that_also_gives_the_strata():
    UNITS.assign(band=np.where(UNITS.late, 99, 30)).to_csv("units.csv", index=False)
    groups = table(f"{EFFECTS} --strata band --by band --missing 99").group
    assert "(missing)" in set(groups) and not groups.str.contains("99").any()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--estimator adjusted --outcome-model y", "--outcome-model uses the column 'y'"),
        ("--estimator adjusted --outcome-model treated", "--outcome-model uses"),
        ("--sample-weight y", "--sample-weight uses"),
        ("--keep-if 'y>0'", "--keep-if uses"),
        ("--count-if treated=1", "--count-if uses"),
        ("--takeup late --by late", "records the take-up"),
        ("--keep-if 'age>1000'", "No row has age > 1000"),
        ("--keep-if 'region>2'", "not numbers"),
        ("--keep-if consent=maybe", "no value 'maybe'"),
        ("--count-if \"age>__import__('os').getpid()\"", "not a number"),
        ("--saturations village", "--assigned village"),
        ("--threshold 99999999999999999999", "too large"),
        ("--cuts inf", "not a finite number"),
    ],
)
def test_refusals_name_the_flag_or_the_column(flags, message):
    result = run(f"{EFFECTS} --p p {flags}")
    assert result.exit_code and message in result.stderr


def test_each_warning_is_printed_once():
    for output_format, stream in (("text", "stdout"), ("markdown", "stderr")):
        result = run(f"{EFFECTS} --p 0.1 --format {output_format}")
        assert getattr(result, stream).count("The design check fails") == 1
    assert "design check" not in run(f"{EFFECTS} --p 0.1").stderr

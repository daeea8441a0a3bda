"""`--study`, and the files that commands write without destroying the user's."""

import errno
import tomllib
from pathlib import Path

import click
import pytest

from nct_torch.cli.main import main
from tests import examples
from tests.cli.running import output, run

DATA = "units.csv edges.csv --unit id --cluster village --directed --covariates male,age"
OBSERVED = f"{DATA} --treatment treated --outcome y"
FIT = f"fit {OBSERVED} --p p --max-depth 1 --min-size 3 --random-state 0"
STUDY = """
units = "../units.csv"
edges = "../edges.csv"
unit = "id"
cluster = "village"
directed = true
treatment = "treated"
outcome = "y"
covariates = ["male", "age"]
p = "p"
max-depth = 1

[nct.fit]
min_size = 3
random_state = 0
"""


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    units, edges, _ = examples.frames(messy=True)
    units.to_csv("units.csv", index=False)
    edges.to_csv("edges.csv", index=False)
    Path("plans").mkdir()
    Path("plans/study.toml").write_text(STUDY)


@pytest.mark.parametrize(
    ("with_study", "with_flags"),
    [
        ("fit", FIT),
        ("fit --covariates age --undirected", f"{FIT.replace('male,', '')} --undirected"),
        ("fit --design complete", FIT.replace("--p p", "--design complete")),
        (
            "fit --treated-if treated=1",
            FIT.replace("--treatment treated", "--treated-if treated=1"),
        ),
        ("effects", f"effects {OBSERVED} --p p"),
        ("exposures", f"exposures {DATA} --p p"),
    ],
)
def test_one_study_file_serves_every_command_and_flags_override_it(with_study, with_flags):
    assert output(f"{with_study} --study plans/study.toml") == output(with_flags)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("max_dept = 2", "Did you mean 'max_depth'"),
        ("max_depth = 2.5", "wrong value for 'max_depth'"),
        ("forest = 'no'", "true or false"),
        ("outcome = ['a', 'b']", "one value"),
        ("cluster = village", "not a TOML file"),
        ("[nct.fitt]\np = 1", "Did you mean 'fit'"),
        ("[nct.fit]\nbudget = 1", "unknown option 'budget'"),
    ],
)
def test_a_mistake_in_a_study_file_is_named(text, message):
    Path("bad.toml").write_text(text)
    result = run("fit --study bad.toml")
    assert result.exit_code and "bad.toml" in result.stderr and message in result.stderr


@pytest.mark.parametrize(
    "command",
    [
        f"fit {OBSERVED} --p p --max-depth 1 --max-bins none --keep-if 'village!=3,village<11' "
        "--effects 'total=2,(1,1)-(0,1)' --labels 'age=Âge, \"years\"' --value-labels male:1=man "
        "--required-cells '(0,0),(0,1),(1,0),(1,1)'",
        f"power {DATA} --p 0.4 --subgroup male --effect-size 1 --replicates 2",
        "sweep --clusters 4 --replicates 2 --max-depth 0,1 --effects total+spillover=2,total",
    ],
)
def test_the_study_file_of_a_folder_repeats_its_analysis_from_anywhere(command, monkeypatch):
    first = output(f"{command} --out results/first --format csv")
    monkeypatch.chdir("plans")
    assert output(f"{command.split()[0]} --study ../results/first/study.toml --format csv") == first


def test_a_first_report_keeps_the_users_files_in_its_folder():
    for name in ("summary.csv", "report.html", "tree.png"):
        Path("plans", name).write_text("mine")
    output("fit --study plans/study.toml --out plans")
    assert [path.read_text() for path in Path("plans").glob("*.kept.*")] == ["mine"] * 3
    assert Path("plans/study.toml").read_text() == STUDY
    assert tomllib.loads(Path("plans/study-fit.toml").read_text())["nct"]["fit"]["min_size"] == 3


@pytest.mark.parametrize("name", ["units.csv", "plans/../edges.csv", "plans/study.toml"])
def test_save_does_not_overwrite_other_files(name):
    before = Path(name).read_bytes()
    assert "not a saved fit" in run(f"{FIT} --save {name}").stderr
    assert Path(name).read_bytes() == before


@pytest.mark.parametrize("code", [errno.EPIPE, errno.ENOSPC])
def test_a_fit_is_saved_when_nothing_can_be_printed(monkeypatch, code):
    def fail(*_, **__):
        raise OSError(code, "No room")

    monkeypatch.setattr(click, "echo", fail)
    assert run(f"{FIT} --p 0.1 --save fit.json").exit_code == 1
    assert Path("fit.json").exists()


def test_results_are_printed_when_they_cannot_be_saved():
    result = run(f"{FIT} --save absent/fit.json")
    assert result.exit_code == 1 and result.stdout == output(FIT)


@pytest.mark.parametrize("name", [name for name in main.commands if name not in ("demo", "device")])
def test_help_starts_with_the_common_flags_under_a_heading(name):
    lines = output(f"{name} --help").splitlines()
    headings = [line for line in lines if line.endswith(":") and not line.startswith(" ")]
    assert headings[0] == "Common options:" and len(headings) > 2


@pytest.mark.parametrize("command", ["effects", "fit"])
def test_a_typed_preset_overrides_the_study_file(command):
    Path("plans/study.toml").write_text(f'estimator = "ht"\n{STUDY}')
    assert "Horvitz" in output(f"{command} --study plans/study.toml").splitlines()[0]
    assert (
        "jek estimates"
        in output(f"{command} --study plans/study.toml --recommended").splitlines()[0]
    )

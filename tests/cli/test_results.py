import io
import json

import click
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import nct_torch as nct
from nct_torch.cli.main import main
from nct_torch.cli.output import translate_to_flags
from tests import examples

DATA = "units.csv edges.csv --unit id --cluster village --treatment treated --outcome y --directed"
FIT = f"fit {DATA} --covariates male,age --min-size 3 --random-state 0"


def run(command, *more):
    done = CliRunner().invoke(main, [*command.split(), *more], catch_exceptions=False)
    assert done.exit_code == 0, done.stderr
    return done


def table(command, *more):
    return pd.read_csv(io.StringIO(run(f"{command} --format csv", *more).stdout))


@pytest.fixture(autouse=True)
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    units, edges, options = examples.frames(messy=True)
    units.to_csv("units.csv", index=False)
    edges.to_csv("edges.csv", index=False)
    return units, nct.Experiment.from_frames(units, edges, **options)


def test_tables_keep_the_released_columns_first_and_then_say_how_they_were_made():
    released = (
        "node parent depth is_leaf rule effect estimate std_error ci_low ci_high p_value "
        "n_discovery n_estimation note"
    )
    found = table(f"{FIT} --p 0.1 --labels male=Man,treatment=Own --save fit.json")
    assert list(found)[:14] == released.split() and list(found)[-2:] == ["estimator", "warnings"]
    assert "Man" not in " ".join(found.rule) and found.effect[0] == "treatment"
    assert list(json.loads(run(f"{FIT} --p 0.1 --format json").stdout)[0]) == list(found)
    for own in (found, table("predict fit.json units.csv"), table(f"effects {DATA} --p 0.1")):
        assert set(own.estimator) == {"ht"}
        assert own.warnings.str.contains("The design check fails.").all()
    done = run("predict fit.json units.csv")
    assert "Horvitz-Thompson" in done.stdout and "Warning: The design check fails" in done.stderr


def test_effects_by_groups_are_the_librarys_with_the_cells_weighted_means(data):
    units, experiment = data
    found = table(f"effects {DATA} --p p --by male,region --recommended --level 0.9")
    for by, own in found.groupby(found.by.fillna("")):
        expected = nct.estimate_effects(experiment, by=by or None, estimator="hajek", level=0.9)
        figures = ["effect", "estimate", "std_error", "ci_low", "ci_high", "p_value", "n"]
        examples.assert_same(own[figures], expected[figures])
    men = experiment.eligible.numpy() & (units.male == 1) & (experiment.cell.numpy() == 2)
    weights = 1 / experiment.probabilities.numpy()[men, 2]
    row = found.query("by == 'male'").iloc[-1]
    assert row.n_1_0 == men.sum()
    assert row.mean_1_0 == pytest.approx(np.average(units.y[men], weights=weights))


def test_effects_as_text_and_for_a_paper():
    command = f"effects {DATA} --p p --by male,region --value-labels male:1=man --recommended"
    for kind in ("text", "markdown", "latex"):
        text = run(f"{command} --format {kind}").stdout
        assert "male = man" in text and "region is missing" in text and "all 12 clusters" in text


def test_groups_made_by_the_treatment_are_refused():
    done = CliRunner().invoke(main, f"effects {DATA} --p p --by treated".split())
    assert done.exit_code == 2 and "fixed before treatment" in done.stderr


def test_recommended_stands_for_three_flags_that_others_override():
    spelt = "--normalize variance --split-alpha 0.05"
    for other, estimator in (("", "hajek"), ("--estimator adjusted", "adjusted")):
        expected = run(f"{FIT} --p p {spelt} --estimator {estimator}").stdout
        assert run(f"{FIT} --p p --recommended {other}").stdout == expected


def test_a_report_shows_no_full_path(tmp_path):
    units, edges, *flags = FIT.split()[1:]
    paths = [str(tmp_path / units), str(tmp_path / edges), f"--out={tmp_path / 'out'}"]
    run(f"fit {' '.join(flags)} --p p", *paths)
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert tmp_path.name not in page and "units from units.csv" in page
    assert "units.csv edges.csv --out=out" in page


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("Use cross_cluster='keep'.", "Use --cross-cluster keep."),
        ("Set min_probability=0.01.", "Set --min-probability 0.01."),
        ("Try it with cluster=None.", "Try it with no --cluster."),
        ("Lower min_probability.", "Lower --min-probability."),
        ("Use required_cells=[(0, 0), (0, 1)].", 'Use --required-cells "(0,0),(0,1)".'),
        ("Use ids_within_cluster=True.", "Use --ids-within-cluster."),
        ("Give treated_value='In care'.", 'Give --treated-value "In care".'),
        ("Check `sample_weight` and `among`.", "Check --sample-weight and --among."),
        ("The column 'sample_weight' is among them.", "The column 'sample_weight' is among them."),
        (
            "List it in `missing`, or use `nct.discover`.",
            "List it in --missing, or use nct discover.",
        ),
        (
            "A unit's `among` isn't 'min_size or max_depth'.",
            "A unit's --among isn't 'min_size or max_depth'.",
        ),
        ("Cannot read data/min_size or max_depth.csv.",) * 2,
        ("The rule uses in_degree.",) * 2,
        ("Under TwoStage(saturations=(0, 1), among='poor').",) * 2,
        ("Try Exposure([1], over='cluster').", "Try Exposure([1], over='cluster')."),
    ],
)
def test_messages_name_flags(message, expected):
    with click.Context(main):
        assert translate_to_flags(message) == expected


def test_rollouts_and_network_effects_are_spelt_as_python_spells_them(data):
    effects = {nct.Rollout(0.6, 0.3, own=(0, 0)): 2, nct.Rollout("p", 0.3): 1, "net": 1}
    tree = nct.NetworkCausalTree(effects=effects, min_size=3, random_state=0).fit(data[1])
    command = FIT.replace("male,age", "male,age,z,region") + " --p p"
    spelt = "--effects=Rollout(0.6, 0.3, own=(0, 0))=2,Rollout(p, 0.3),net"
    figures = ["effect", "estimate", "std_error"]
    examples.assert_same(table(command, spelt)[figures], tree.summary()[figures])
    text = " ".join(run(command, spelt).stdout.split())
    assert "treating others with probability 0.6 rather than 0.3, while not treated" in text
    assert text.count("has no pairwise one") == 1


def test_whole_clusters_with_no_network_get_two_cells_and_no_drawing_of_ties(data, tmp_path):
    data[0].assign(treated=data[0].village % 2).to_csv("units.csv", index=False)
    done = run(
        "fit units.csv --cluster village --treatment treated --outcome y --covariates male "
        "--saturations 0,1 --out out"
    )
    assert "others in a unit's cluster" in " ".join(done.stdout.split())
    means = [name for name in pd.read_csv("out/summary.csv") if name.startswith("mean_")]
    assert means == ["mean_0_0", "mean_1_1"]
    assert {path.stem for path in (tmp_path / "out").glob("*.png")} == {"tree", "effects"}


def test_ordered_levels_that_look_like_answers_are_predicted_from_a_csv():
    units, edges, options = examples.frames()
    units["owner"] = pd.Categorical.from_codes(units.male.astype(int), ["no", "yes"], ordered=True)
    experiment = nct.Experiment.from_frames(units, edges, **options | {"covariates": ["owner"]})
    tree = nct.NetworkCausalTree(estimator="hajek", min_size=3, random_state=0).fit(experiment)
    tree.save("fit.json")
    units.to_csv("new.csv", index=False)
    assert table("predict fit.json new.csv").leaf.tolist() == (units.male + 1).tolist()

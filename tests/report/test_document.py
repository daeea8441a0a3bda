"""What a written report says about checks, assigned arms, take-up and several outcomes."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import nct_torch as nct
from nct_torch.report.document import report_files
from nct_torch.report.effects_report import present_effects
from nct_torch.report.text_table import TextTable


def flat(text):
    return " ".join(str(text).split())


def units_table(n=1500):
    rng = np.random.default_rng(0)
    units = pd.DataFrame({"id": range(n), "village": np.arange(n) // 50})
    units["w"] = (rng.random(n) < 0.4).astype(int)
    units["male"] = rng.integers(0, 2, n)
    units["income"] = 1000 + 400 * units.w + 300 * rng.normal(size=n)
    units["health"] = rng.normal(size=n)
    return units


def experiment_of(units, **options):
    source = units.id.repeat(2).to_numpy()
    target = source // 50 * 50 + (source + np.tile([1, 7], len(units))) % 50
    defaults = {"unit": "id", "cluster": "village", "treatment": "w", "outcome": "income"}
    defaults |= {"covariates": ["male"], "design": nct.Bernoulli(0.4), "directed": True}
    edges = pd.DataFrame({"source": source, "target": target})
    return nct.Experiment.from_frames(units, edges, **defaults | options)


def first_screen(page):
    return page[page.index("<header") : page.index("</header>")]


def test_a_report_holds_the_checks_and_opens_only_with_their_failures(tmp_path):
    units = units_table()
    sound = experiment_of(units)
    tree = nct.NetworkCausalTree.recommended(max_depth=0, random_state=0)
    page = nct.write_report(tmp_path, tree.fit(sound), sound).read_text("utf-8")
    assert "Checks: all pass" in page and "doubt" not in first_screen(page)
    written = pd.read_csv(tmp_path / "checks.csv")
    assert written.p_value.tolist() == pytest.approx(nct.check(sound).p_value.tolist(), nan_ok=True)

    unbalanced = experiment_of(units.assign(male=units.male | units.w))
    assert "not balanced" not in str(tree.fit(unbalanced))  # A fit alone does not run the checks.
    with pytest.warns(nct.DataWarning, match="not balanced"):
        page = nct.write_report(tmp_path, tree, unbalanced).read_text("utf-8")
    assert first_screen(page).count("The covariates are not balanced") == 1
    assert "These results are in doubt" in page and "Checks: 1 fails" in page
    assert "not balanced" in (tmp_path / "leaves.tex").read_text("utf-8")
    assert "not balanced" in str(nct.load(tmp_path / "tree.json"))
    assert not re.search(r" --[a-z]", page.partition("<body>")[2])


def test_assigned_arms_are_named_even_by_a_loaded_tree(tmp_path):
    experiment = nct.simulate(design=nct.TwoStage([0.4, 0.8], assigned="arm"), cluster_size=20)[0]
    tree = nct.NetworkCausalTree.recommended(max_depth=0, variance="cluster").fit(experiment)
    page = nct.write_report(tmp_path, tree, experiment).read_text("utf-8")
    for text in (flat(tree), flat(nct.load(tmp_path / "tree.json")), page):
        assert "being treated, in the 40% arm" in text
        assert "being in the 80% arm rather than the 40% arm, while untreated" in text
        assert "not exposed" not in text and "Exposed means" not in text


def test_several_outcomes_are_judged_by_their_adjusted_p_values():
    units = units_table()
    # This outcome's own interval excludes 0, but its p-value does not survive the adjustment.
    plain = nct.estimate_effects(experiment_of(units, outcome="health"), estimator="hajek").iloc[0]
    units["school"] = units.health + units.w * (2.1 * plain.std_error - plain.estimate)
    units.loc[(units.w == 0) & (units.id % 4 == 0), "health"] = np.nan
    outcomes = ["income", "school", "health"]
    experiment = experiment_of(units, missing_outcome="drop")
    with warnings.catch_warnings(action="ignore"):
        shown = present_effects(experiment, [], outcomes=outcomes, estimator="hajek")
        files = report_files(shown, [], None)
    school = shown.table().query("outcome == 'school'").iloc[0]
    assert school.p_adjusted == pytest.approx(2 * school.p_value)  # It is the second of three.
    assert school.ci_low > 0 and school.p_adjusted > 0.05
    assert shown.findings().conclusion == "Allowing for the 3 outcomes, treatment raises income."
    assert f"adjusted p = {school.p_adjusted:.3f}" in files["effects.tex"].decode()
    opening = first_screen(files["report.html"].decode())
    assert opening.count("Attrition differs between the cells (for health)") == 1
    assert {"effects_1.png", "effects_3.pdf", "checks.csv"} <= set(files)


def test_outcomes_share_one_failed_design_check_and_long_labels_go_to_a_note():
    units = units_table()
    units.loc[::9, "health"] = np.nan
    label = "Household characteristics: gender of the household head, 1=male, 0=female"
    options = {"design": nct.Bernoulli(0.6), "missing_outcome": "drop", "labels": {"male": label}}
    with warnings.catch_warnings(action="ignore"):
        experiment = experiment_of(units, **options)
        shown = present_effects(
            experiment, ["male"], outcomes=["income", "health"], estimator="hajek"
        )
    assert flat(shown).count("The design check fails") == 1
    assert [failure.code for failure in shown.checks().attrs["failures"]] == ["design_check"]
    assert max(map(len, str(shown).splitlines())) <= 100
    assert "male = 1 (n =" in str(shown) and flat(shown).count(label) == 1


def test_rewording_for_the_command_line_leaves_the_users_labels_alone():
    experiment = experiment_of(units_table(), labels={"income": "Income at max_depth"})
    tree = nct.discover(experiment, max_depth=0)
    findings = tree.presentation(experiment).findings()
    text = flat(findings.reworded(lambda text: text.replace("max_depth", "--max-depth")))
    assert "because `--max-depth` is 0" in text
    assert "Income at max_depth" in text and "Income at --" not in text


def test_a_wide_table_is_broken_to_fit_the_terminal_and_loses_nothing():
    rule = " and ".join(f"covariate_{number} > 0.5" for number in range(6))
    table = TextTable(["group", *"abc"], [[[rule, *["1.00\n[0.50, 1.50]"] * 3]]])
    lines = table.text().splitlines()
    assert max(map(len, lines)) <= 100
    assert flat(" ".join(re.sub(r"1\.00|\[.*", "", line) for line in lines[1:])) == rule
    assert "1.00 [0.50, 1.50]" in TextTable(["", "a"], [[["all", "1.00\n[0.50, 1.50]"]]]).text()


def with_takeup(rate):
    units = units_table()
    rng = np.random.default_rng(1)
    units["took"] = (rng.random(len(units)) < 0.2 + rate * units.w).astype(int)
    return experiment_of(units, takeup="took")


def test_compliers_come_with_their_assumptions_and_takeup_with_its_own_scale():
    experiment = with_takeup(0.6)
    tree = nct.discover(experiment, max_depth=0)
    takeup = tree.summary().set_index("effect").loc["takeup(treatment)"]
    assert f"raises take-up on average by {takeup.estimate:.3f}" in flat(tree)
    for text in (flat(tree), tree._repr_html_(), tree.to_latex(), tree.to_markdown()):
        assert text.count("assignment never lowers take-up") == 1
    assert max(map(len, str(tree).splitlines())) <= 100
    assert "never lowers" not in tree.to_latex(effects="treatment")


def test_an_unbounded_interval_is_shown_as_such_everywhere(tmp_path):
    experiment = with_takeup(0)
    with pytest.warns(nct.DataWarning, match="hardly moves take-up"):
        tree = nct.discover(experiment, effects="treatment", max_depth=0)
    assert tree.summary().set_index("effect").ci_high["complier(treatment)"] == np.inf
    page = nct.write_report(tmp_path, tree, experiment).read_text("utf-8")
    for text in (str(tree), page, tree.to_latex(), tree.to_markdown()):
        assert "unbounded" in text and not re.search(r"\b(inf|nan)\b", text.split("<img")[0])
    assert "[unbounded]" in [text.get_text() for text in tree.plot().texts]
    assert "in doubt" not in str(tree) and "hardly moves" in str(tree)  # Other effects stand.
    ax = tree.plot_effects()
    assert {"<", ">"} <= {line.get_marker() for line in ax.lines}
    assert max(map(abs, ax.get_xlim())) < 1000  # The huge ratio does not set the scale.

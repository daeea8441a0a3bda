"""What a rule says of itself: in print, in plots and in a report."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import nct_torch as nct
from tests import examples

HOSTILE = "<b>$x_1$ & co</b>"


def fit(outcome=None, changes=None, **options):
    given = examples.arguments(clusters=24, size=50, density=0.02)
    male = given["covariates"].male.to_numpy()
    if outcome is not None:
        noise = np.random.default_rng(0).normal(0, 0.3, 1200)
        given["outcome"] = noise + given["treatment"] * outcome(male, given["cluster"] < 12)
    given["covariates"] = given["covariates"][["male"]]
    experiment = nct.Experiment(**given | (changes or {}))
    policy = nct.NetworkPolicyTree(
        **{"budget": 0.25, "in_degree": False, "random_state": 0} | options
    )
    return policy.fit(experiment, discovery=range(12)), experiment


def words(policy):
    return " ".join(str(policy).split())


def test_a_rule_that_beats_random_opens_the_printout():
    policy, _ = fit()
    gain = policy.value().iloc[0]
    assert str(policy).split("\n\n")[1] == policy.rule()
    assert "the rule beats random allocation" in words(policy)
    assert (
        f"random allocation {gain.estimate:.2f} [{gain.ci_low:.2f}, {gain.ci_high:.2f}]"
        in words(policy)
    )
    assert policy.rule() in policy._repr_html_()


@pytest.mark.parametrize(
    ("outcome", "sentence"),
    [
        (lambda male, seen: 1 + male * seen, "the rule is not shown to beat random allocation"),
        (lambda male, seen: 1 + 2 * (male == seen), "the rule does worse than random allocation"),
    ],
)
def test_a_rule_that_is_not_confirmed_is_no_instruction(outcome, sentence):
    policy, _ = fit(outcome)
    assert str(policy).split("\n\n")[1] == "No rule is shown to beat random allocation."
    assert sentence in words(policy)
    assert sentence in " ".join(policy.plot().figure.texts[-1].get_text().split())


def test_the_printout_says_why_a_budget_or_a_split_is_unused():
    assert "under the budget of 90%" in words(fit(lambda male, _: 4 * male - 2, budget=0.9)[0])
    assert "no split leaves min_size=500 discovery units of every arm" in words(
        fit(min_size=500)[0]
    )
    assert "No group is shown to gain" in words(fit(lambda male, _: -3)[0])


def test_a_warning_puts_the_rule_in_doubt():
    policy, _ = fit(changes={"design": nct.Bernoulli(0.2)})
    assert str(policy).split("\n\n")[1].startswith("These results are in doubt")


def test_no_gain_is_shown_over_a_rival_that_was_never_tried():
    policy, experiment = fit(changes={"adjacency": None})
    assert "It cannot be compared with treating nobody" in words(policy)
    assert "treating nobody no estimate" in words(policy)
    assert policy.value().p_value.isna().tolist() == [False, True]
    ax = policy.plot_gain(experiment, against="nobody", budgets=[0.25, 0.5])
    assert np.isnan(ax.lines[0].get_ydata()).all()
    with pytest.raises(nct.InputError, match="not valued against 'most_named'"):
        policy.plot_gain(experiment, against="most_named")


def test_the_plots_draw_the_tables():
    policy, experiment = fit()
    leaves = policy.summary()
    _, (left, right) = plt.subplots(1, 2)
    assert policy.plot(ax=left) is left
    widths = [bar.get_width() for bar in left.patches]
    assert widths == pytest.approx([*leaves.share, *leaves.share * leaves.probability])
    assert [label.get_text() for label in left.get_yticklabels()] == leaves.rule.tolist()

    policy.plot_gain(experiment, against="nobody", budgets=[0.6, 0.25], level=0.8, ax=right)
    curve = policy.gain_curve(experiment, budgets=[0.25, 0.6], level=0.8).query(
        "against == 'nobody'"
    )
    assert right.lines[0].get_xydata() == pytest.approx(curve[["budget", "estimate"]].to_numpy())
    band = right.collections[0].get_paths()[0].vertices[:, 1]
    assert set(band) == {*curve.ci_low, *curve.ci_high}


def test_a_report_holds_the_rule_and_keeps_users_words_as_text(tmp_path):
    policy, experiment = fit(changes={"labels": {"male": HOSTILE, "outcome": HOSTILE}})
    page = nct.write_report(tmp_path, policy, experiment, level=0.9).read_text(encoding="utf-8")
    for html in (page, policy._repr_html_()):
        assert "those with &lt;b&gt;$x_1$ &amp; co&lt;/b&gt; = 1" in html
        assert "<b>" not in html
    assert r"\$x\_1\$ \& co" in (tmp_path / "groups.tex").read_text(encoding="utf-8")
    predictions = pd.read_csv(tmp_path / "predictions.csv")
    assert predictions.probability.tolist() == pytest.approx(policy.predict(experiment).tolist())
    gains = pd.read_csv(tmp_path / "gain.csv").query("budget == 0.25")
    assert gains.ci_low.tolist() == pytest.approx(policy.value(0.9).ci_low.tolist())
    assert nct.load(tmp_path / "policy.json").rule() == policy.rule()
    with pytest.raises(nct.InputError, match="simultaneous"):
        nct.write_report(tmp_path, policy, experiment, simultaneous=True)

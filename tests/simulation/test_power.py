"""`nct.power` against theory and against trees fitted one at a time."""

import io

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from click.testing import CliRunner

import nct_torch as nct
from nct_torch import _tuning as tuning
from nct_torch.cli.main import main
from nct_torch.simulation.methods import draw_discovery_clusters
from nct_torch.simulation.power_analysis import NoisyRedraws, PowerPlan
from nct_torch.simulation.power_curve import OutcomeModel
from nct_torch.simulation.subgroups import read_subgroup

SIZE = 800
RNG = np.random.default_rng(0)
UNITS = pd.DataFrame(
    {
        "id": RNG.permutation(SIZE),
        "age": RNG.integers(20, 80, SIZE),
        "male": RNG.integers(0, 2, SIZE),
        "home town": RNG.choice(["north", "Bosnia and Herzegovina", "east"], SIZE),
        "school": pd.Categorical(
            RNG.choice(["low", "mid", "high"], SIZE), ["low", "mid", "high"], ordered=True
        ),
        "joined": pd.Timestamp("2024-01-01") + pd.to_timedelta(RNG.integers(0, 99, SIZE), "D"),
    }
).assign(village=lambda units: units.id // 20)
COUPLES = pd.DataFrame({"id": range(0, SIZE, 2), "friend": range(1, SIZE, 2)})
TREATMENT = nct.Contrast((1, 0), (0, 0))


def planned(covariates=("age", "male"), units=UNITS, **options):
    given = {"unit": "id", "cluster": "village", "directed": False, "design": nct.Bernoulli(0.5)}
    return nct.Experiment.from_frames(
        units, COUPLES, treatment=None, outcome=None, covariates=covariates, **given | options
    )


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("male", UNITS.male == 1),
        ("age>=50", UNITS.age >= 50),
        (" age < 50 and male = 1.0", (UNITS.age < 50) & (UNITS.male == 1)),
        ("male&age<=30", (UNITS.age <= 30) & (UNITS.male == 1)),
        ("male==woman", UNITS.male == 0),
        ("home town!='Bosnia and Herzegovina'", UNITS["home town"].str.len() < 9),
        ("school>low", UNITS.school != "low"),
        ("joined<2024-02-01", UNITS.joined.dt.month == 1),
        (UNITS.age.to_numpy() > 30, UNITS.age > 30),
    ],
)
def test_subgroups_are_read_without_running_text(text, wanted):
    names = ["age", "male", "home town", "school", "joined"]
    experiment = planned(names, value_labels={"male": {0: "woman"}})
    assert read_subgroup(experiment, text)[experiment.place].tolist() == wanted.tolist()


@pytest.mark.parametrize(
    ("subgroup", "options", "words"),
    [
        ("__import__('os').getcwd()", {}, "is not a subgroup"),
        ("30<age<50", {}, "is not a subgroup"),
        ("age>=50 or male", {}, "not a number"),
        ("agee>=50", {}, "Did you mean 'age'"),
        ("age", {}, "not 0 or 1"),
        ("age>0", {}, "holds all"),
        ("home town=nort", {}, "Did you mean 'north'"),
        ("home town>east", {}, "no order"),
        ("male", {"binary": True}, "needs outcome_mean"),
        ("male", {"binary": True, "outcome_mean": 0.4, "effect_size": 10}, "probability 10.4"),
        ("male", {"effect": "sent"}, "not an effect between two cells"),
        ("male", {"effect_size": [1, np.nan]}, "finite"),
        ("male", {"icc": 1}, "below 1"),
    ],
)
def test_refusals(subgroup, options, words):
    with pytest.raises(nct.InputError, match=words):
        nct.power(planned(), subgroup, **options)


def test_a_subgroup_that_the_tree_cannot_see_is_warned_of():
    units = UNITS.assign(age=UNITS.age.mask(UNITS.id < 7))
    with pytest.warns(nct.DataWarning):
        curve = nct.power(planned(["male"], units), "age>=50", effect_size=3, replicates=4)
    assert "7 units have no 'age'" in curve.warnings[0] and "lack 'age'" in curve.warnings[1]
    assert curve.summary().found[0] == 0


def draws(outcomes, size, count=300):
    experiment = planned()
    inside = read_subgroup(experiment, "male")
    sample = NoisyRedraws(
        PowerPlan(experiment, inside, outcomes, None, 0, 0, 0), size, count
    ).sample
    treated_inside = (sample.all_cells.view(count, -1) >= 2) & inside
    return sample.all_outcomes.view(count, -1).numpy(), treated_inside.numpy()


def test_outcomes_have_the_stated_law():
    outcome, gains = draws(OutcomeModel(TREATMENT, 0, 5, 2, 0.25), 3)
    noise = outcome - 5 - 3 * gains
    assert abs(noise.mean()) < 0.04 and noise.std() == pytest.approx(2, rel=0.01)
    assert (noise[:, ::2] * noise[:, 1::2]).mean() / 4 == pytest.approx(0.25, abs=0.02)
    assert abs((noise[1:] * noise[:-1]).mean()) < 0.05  # each draw has its own noise
    outcome, gains = draws(OutcomeModel(TREATMENT, 0, 0.3, None, 0.1), 0.4)
    assert set(np.unique(outcome)) == {0, 1}
    assert [outcome[gains].mean(), outcome[~gains].mean()] == pytest.approx([0.7, 0.3], abs=0.01)


def test_widths_are_those_of_theory_and_noise_is_seldom_split():
    table = nct.power(planned(["male"]), "male", effect_size=[0, 3], replicates=100).summary()

    def width(units, coupled):
        """Each cell holds a quarter of the units, which gives 4 + 4. The pairwise bound adds 1 for
        each of the three pairs of these cells that a couple cannot be in, if both count."""
        return 2 * 1.96 * np.sqrt((4 + 4 + 3 * coupled) / units)

    assert table.overall_ci_width[0] == pytest.approx(width(SIZE / 2, 1), rel=0.05)
    assert table.ci_width[1] == pytest.approx(width(UNITS.male.sum() / 2, 0.5), rel=0.05)
    assert table.split[0] <= 0.1 and table.confirmed[0] <= 0.02 and table.confirmed[1] > 0.95
    assert abs(table.estimate[1] - 3) < 3 * table.estimate_mc_error[1] and table.coverage[1] > 0.88


def test_discover_has_more_power_than_a_held_out_tree_and_seldom_splits_noise():
    options = {"effect_size": [0, 0.7], "replicates": 100}
    curve = nct.power(planned(), "male", tree="discover", **options)
    table, held_out = curve.summary(), nct.power(planned(), "male", **options).summary()
    assert table.split[0] <= 0.1 and table.confirmed[1] > max(0.8, 2 * held_out.confirmed[1])
    assert table.coverage[1] > 0.88 and table.ci_width[1] < held_out.ci_width[1]
    assert "allows for the search" in " ".join(str(curve).split())
    assert 0.3 < nct.power(planned(), "male", tree=nct.discover, replicates=20).size_for() < 1


def test_the_curve_equals_a_count_over_single_fits(monkeypatch):
    experiment = planned()
    tree = nct.NetworkCausalTree(estimator="hajek", max_depth=2, min_size=5, random_state=0)
    old = UNITS.age >= 50
    model = OutcomeModel(TREATMENT, 1, 0, 1, 0)
    plan = PowerPlan(experiment, read_subgroup(experiment, old), model, tree, 0, 0.2, 0.95)
    batch = NoisyRedraws(plan, 0.8, 16)
    ends = np.argsort(UNITS.id.to_numpy()).reshape(-1, 2)
    adjacency = scipy.sparse.coo_array((np.ones(SIZE), (ends.ravel(), ends[:, ::-1].ravel())))
    rows = []
    for number, clusters in enumerate(
        draw_discovery_clusters(batch, batch.sample_of(0, 1), tree, 0)
    ):
        sample = batch.sample_of(number, number + 1)
        tree.fit(
            nct.Experiment(
                covariates=UNITS[["age", "male"]],
                treatment=sample.all_cells[experiment.place] // 2,
                outcome=sample.all_outcomes[experiment.place],
                adjacency=adjacency,
                cluster=UNITS.village,
                design=nct.Bernoulli(0.5),
            ),
            discovery=clusters,
        )
        counts = pd.crosstab(tree.apply(UNITS), old)
        found = counts.min(axis=1).sum() <= 0.2 * counts.sum().min()
        leaf = (
            tree.summary()
            .query("effect == 'treatment'")
            .set_index("node")
            .loc[counts[True].idxmax()]
        )
        differs = tree.heterogeneity().p_value[0] < 0.05
        rows.append([found, found and differs, leaf.ci_high - leaf.ci_low if found else np.nan])
    wanted = pd.DataFrame(rows, columns=["found", "confirmed", "ci_width"], dtype=float)
    assert 0 < wanted.confirmed.mean() < wanted.found.mean() < 1

    monkeypatch.setattr(tuning, "CHUNK", 5000)
    options = {"effect_size": 0.8, "base_effect": 1, "tree": tree, "replicates": 16}
    row = nct.power(experiment, "age>=50", **options).summary().iloc[0]
    np.testing.assert_allclose(row[wanted.columns], wanted.mean())
    np.testing.assert_allclose(row[wanted.columns + "_mc_error"], wanted.sem())


def test_the_default_sizes_span_the_curve_under_a_design_with_two_cells():
    experiment = planned(design=nct.TwoStage([0, 1]))
    curve = nct.power(experiment, "male", replicates=10)
    table = curve.summary()
    assert table.effect_size[0] == 0 and table.confirmed.iloc[-1] >= 0.8
    assert table.effect_size[table.confirmed >= 0.8].min() >= curve.size_for() > 0
    assert "the total effect" in " ".join(str(curve).split())


def test_the_command_gives_the_functions_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    UNITS.to_csv("units.csv", index=False)
    COUPLES.to_csv("ties.csv", index=False)
    command = (
        "power units.csv ties.csv --unit id --cluster village --covariates age,male --undirected "
        "--p 0.5 --subgroup age>=50 --effect spillover --effect-size 0,0.5 --binary "
        "--outcome-mean 0.3 --max-depth 1 --replicates 12 --format csv --out plan"
    )
    done = CliRunner().invoke(main, command.split())
    assert done.exit_code == 0, done.output
    wanted = nct.power(
        planned(),
        "age>=50",
        effect="spillover",
        effect_size=[0, 0.5],
        binary=True,
        outcome_mean=0.3,
        tree=nct.NetworkCausalTree.recommended(max_depth=1),
        replicates=12,
    )
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(done.stdout)), wanted.summary())
    assert {path.name for path in (tmp_path / "plan").glob("power.*")} == {
        "power.csv",
        "power.pdf",
        "power.png",
    }
    shares, _ = wanted.plot()
    assert shares.containers[1].lines[0].get_ydata().tolist() == wanted.summary().found.tolist()

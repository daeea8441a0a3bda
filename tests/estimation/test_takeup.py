"""Effects on take-up and on compliers, against analyses of other outcomes."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import nct_torch as nct
from tests import examples
from tests.reference_tree import members

EFFECTS = ["treatment", "takeup(treatment)", "complier(treatment)"]


def arguments(compliance=0.6):
    given = examples.arguments(clusters=60, size=40, density=0.04)
    rng = np.random.default_rng(0)
    kind = rng.random(len(given["outcome"]))
    takeup = 1.0 * ((kind < 0.2) | (kind < 0.2 + compliance) & (given["treatment"] == 1))
    male = given["covariates"].male.to_numpy()
    return given | {
        "takeup": takeup,
        "outcome": rng.normal(size=len(kind)) + takeup * (1 + 3 * male),
    }


def contrast_of(given, outcome, **options):
    experiment = nct.Experiment(**given | {"outcome": outcome, "takeup": None})
    return nct.estimate_effects(experiment, effects="treatment", **options).iloc[0]


@pytest.mark.parametrize("estimator", ["ht", "hajek"])
@pytest.mark.parametrize("variance", ["pairwise", "cluster"])
def test_fiellers_interval_ends_where_the_test_of_y_minus_theta_d_rejects(estimator, variance):
    given, options = arguments(), {"estimator": estimator, "variance": variance}
    table = nct.estimate_effects(nct.Experiment(**given), effects=EFFECTS, **options)
    outcome, takeup, complier = (row for _, row in table.iterrows())
    of_takeup = contrast_of(given, given["takeup"], **options)
    assert_allclose(takeup[["estimate", "std_error"]].tolist(), of_takeup.iloc[2:4].tolist())
    assert_allclose(complier.estimate, outcome.estimate / takeup.estimate)
    assert_allclose(complier.p_value, outcome.p_value)
    critical = (outcome.ci_high - outcome.estimate) / outcome.std_error
    for theta in (complier.ci_low, complier.ci_high):
        test = contrast_of(given, given["outcome"] - theta * given["takeup"], **options)
        assert_allclose(abs(test.estimate) / test.std_error, critical, 1e-7)
    assert critical >= scipy.stats.norm.ppf(0.975) - 1e-12


def test_weak_takeup_gives_a_warning_and_an_unbounded_interval():
    with pytest.warns(nct.DataWarning, match="hardly moves take-up"):
        table = nct.estimate_effects(nct.Experiment(**arguments(0.0)), estimator="hajek")
    complier = table.set_index("effect").loc["complier(treatment)"]
    assert (complier.ci_low, complier.ci_high) == (-np.inf, np.inf)


def test_every_node_has_the_complier_effect_of_its_group(tmp_path):
    experiment = nct.Experiment(**arguments())
    tree = nct.discover(experiment, effects="complier(treatment)")
    assert tree.splits().covariate[0] == "male"
    summary = tree.summary().query("effect == 'complier(treatment)'").set_index("node")
    for node, inside in members(tree, experiment.covariates).items():
        options = {"effects": EFFECTS, "estimator": "hajek", "variance": "auto"}
        expected = nct.estimate_effects(experiment, by=inside, **options).iloc[-1]
        found = summary.loc[node]
        assert_allclose((found.estimate, found.std_error), (expected.estimate, expected.std_error))
        assert found.ci_high - found.ci_low > 0.99 * (expected.ci_high - expected.ci_low)
    tree.save(tmp_path / "tree.json")
    pd.testing.assert_frame_equal(nct.load(tmp_path / "tree.json").summary(), tree.summary())


def test_a_batch_gives_each_replicates_complier_effects():
    experiments = [nct.Experiment(**arguments(compliance)) for compliance in (0.6, 0.0)]
    model = nct.NetworkCausalTree(max_depth=1, random_state=0)
    for tree, experiment in zip(model.fit_batch(nct.stack(experiments)), experiments, strict=True):
        single = model.fit(experiment)
        examples.assert_same(tree.summary(), single.summary(), 1e-7)
        weak = ["weak_takeup" in [note.code for note in fit.notes_] for fit in (tree, single)]
        assert weak[0] == weak[1]


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"effects": "complier(spillover)"}, "changes the exposure"),
        ({"takeup": None}, {"effects": "takeup(treatment)"}, "`takeup`"),
        ({}, {"effects": EFFECTS, "estimator": "adjusted"}, "linear in the outcome"),
    ],
)
def test_effects_that_are_not_defined_are_refused(changes, options, message):
    with pytest.raises(nct.InputError, match=message):
        nct.estimate_effects(nct.Experiment(**arguments() | changes), **options)

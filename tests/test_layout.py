"""What docs/layout.md and docs/method.md say of the source is true."""

import importlib
import inspect
import os
import re
import shutil
import subprocess
import sys
from functools import reduce
from pathlib import Path

import numpy as np
import torch

import nct_torch as nct
from tests import examples

ROOT = Path(__file__).parents[1]

USE_THE_RECIPES = """
import numpy as np
import nct_torch as nct
from nct_torch.design.matched_pairs import MatchedPairs

effects = {"treatment": 1, "spillover": 1, "total": lambda x: 2 + 4 * x.x1}
experiment = nct.simulate(
    clusters=60, cluster_size=20, link_probability=0.1, design=MatchedPairs(), true_effects=effects,
    baseline=lambda x, rng: rng.normal(50, 0.5, len(x)),
)[0]
assert ((experiment.cell >= 2).view(-1, 2).sum(1) == 1).all()
assert abs(experiment.probabilities[:, 2:].sum(1) - 0.5).max() < 0.03

tree = nct.NetworkCausalTree(effects="interaction", estimator="centred", max_depth=1)
tree.set_params(random_state=0)
leaves = tree.fit(experiment).summary().query("is_leaf and effect == 'interaction'")
assert leaves.rule.tolist() == ["x1 = 0", "x1 = 1"], leaves
assert (abs(leaves.estimate - [0, 4]) < 3 * leaves.std_error).all() and leaves.std_error.max() < 1.5
assert np.isfinite(nct.bootstrap(tree, experiment, draws=20, seed=0).intervals().ci_low).all()
tree.save("tree.json")
assert nct.load("tree.json").summary().equals(tree.summary()) and "centred" in str(tree)
"""


def test_the_three_recipes_work(tmp_path):
    shutil.copytree(ROOT / "nct_torch", tmp_path / "nct_torch")
    page = (ROOT / "docs" / "layout.md").read_text(encoding="utf-8")
    steps = re.findall(r"^```py\n# (add to )?(\S+)\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
    assert len(steps) == 5
    for added, name, code in steps:
        path = tmp_path / name
        if added:
            code = path.read_text() + code
        path.write_text(code)
    done = subprocess.run(
        [sys.executable, "-c", USE_THE_RECIPES],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr


def formulas():
    """Return the functions in the table of formulas, by name."""
    page = (ROOT / "docs" / "method.md").read_text(encoding="utf-8")
    found = {}
    for name, path in re.findall(r"\| `([\w.]+)` \| `([\w/]+)\.py` \|", page):
        module = importlib.import_module(f"nct_torch.{path.replace('/', '.')}")
        function = reduce(getattr, name.split("."), module)
        found[name] = inspect.unwrap(getattr(function, "function", function))
    assert len(found) > 40
    return found


def test_each_formula_is_where_the_method_says_and_fits_a_screen():
    for name, function in formulas().items():
        assert len(inspect.getsourcelines(function)[0]) <= 50, name


def formulas_called_by(work):
    called, threads = set(), torch.get_num_threads()
    torch.set_num_threads(1)  # The profiler sees only this thread.
    sys.setprofile(lambda frame, event, _: called.add(frame.f_code))
    try:
        work()
    finally:
        sys.setprofile(None)
        torch.set_num_threads(threads)
    return {name for name, function in formulas().items() if function.__code__ in called}


def simulated(**options):
    return nct.simulate(clusters=12, effect_size=3, link_probability=0.02, **options)[0]


def test_the_default_fit_calls_the_papers_formulas():
    called = formulas_called_by(lambda: nct.NetworkCausalTree().fit(simulated()).summary())
    assert called >= {
        "ProbabilityCalculator.marginal",
        "any_treated_joint",
        "score",
        "pair_coefficients",
        "honest",
        "composite_weights",
        "aronow_samii",
        "inference_columns",
    }


def use_every_method():
    experiment = simulated()
    nct.discover(experiment).summary(), nct.discover(experiment, effects=["direct", "spillover"])
    for options in (
        {},
        {"criterion": "in_sample", "estimator": "adjusted"},
        {"criterion": "honest_as_printed", "effects": ["net", nct.Rollout(0.6, 0.4)]},
    ):
        nct.NetworkCausalTree(max_depth=1, random_state=0, **options).fit(experiment).summary()
    forest = nct.NetworkCausalForest(n_trees=40, max_depth=2, random_state=0).fit(experiment)
    forest.intervals(experiment), forest.calibration(experiment)
    nct.NetworkPolicyTree(budget=0.3, max_depth=1, random_state=0).fit(experiment)

    given = examples.arguments(clusters=12, size=30, density=0.1, q=2)
    rng = np.random.default_rng(0)
    is_lost = rng.random(360) < 0.5 * given["treatment"]
    given["outcome"] = np.where(is_lost, np.nan, rng.lognormal(size=360) ** 2)
    experiment = nct.Experiment(**given, missing_outcome="drop", takeup=given["treatment"])
    nct.estimate_effects(experiment, estimator="hajek"), nct.check(experiment)

    share = np.where(given["cluster"] % 2, 0.7, 0.3)
    given = {"covariates": None, "adjacency": None, "cluster": given["cluster"]}
    given |= {"treatment": rng.random(360) < share, "outcome": rng.normal(size=360)}
    for assigned in (share, None):
        experiment = nct.Experiment(**given, design=nct.TwoStage([0.3, 0.7], assigned=assigned))
        nct.estimate_effects(experiment, effects=nct.Rollout(0.7, 0.3))
        nct.estimate_effects(experiment)


def test_every_formula_in_the_table_is_called():
    called_by_the_command = {"holm"}  # Only `nct effects` takes several outcomes.
    assert set(formulas()) - formulas_called_by(use_every_method) == called_by_the_command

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

ROOT = Path(__file__).parents[1]

USE_THE_RECIPES = """
import numpy as np
import nct_torch as nct
from nct_torch.design.designs import MatchedPairs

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
    assert len(steps) == 6
    for added, name, code in steps:
        path = tmp_path / name
        if added:
            assert code.count("\n") == 1
            code = path.read_text().replace("\nfrom nct_torch", f"\n{code}from nct_torch", 1)
        path.write_text(code)
    done = subprocess.run(
        [sys.executable, "-c", USE_THE_RECIPES],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr


def test_each_formula_is_where_the_method_says_and_fits_a_screen():
    page = (ROOT / "docs" / "method.md").read_text(encoding="utf-8")
    rows = re.findall(r"\| `([\w.]+)` \| `([\w/]+)\.py` \|", page)
    assert len(rows) > 20
    for name, path in rows:
        module = importlib.import_module(f"nct_torch.{path.replace('/', '.')}")
        found = reduce(getattr, name.split("."), module)
        assert len(inspect.getsourcelines(getattr(found, "function", found))[0]) <= 50, name

"""Any bytes give a fit that works or an InputError, even under a recomputed checksum."""

import copy
import json
import random
import warnings
from pathlib import Path

import pandas as pd
import pytest

import nct_torch as nct
from nct_torch.io.saving import write_model
from tests import examples

SAMPLES = Path(__file__).parents[1] / "samples"
ODD = [None, True, -1, 0, 1, 2, 3, 99, 10**9, 2**63, 10**400, 0.5, -1e300, "", "x", "nan", "inf"]
ODD += ["-inf", "int8", "bool", "float32", [], [[]], [0], [1, 1], ["x"], {}, {"x": 1}]


def mutate(model, rng):
    """Change, drop or repeat one part, chosen by a random walk from the top."""
    parent, key = None, None
    part = model
    while isinstance(part, dict | list) and part and (parent is None or rng.random() < 0.9):
        parent = part
        key = rng.choice(list(part) if isinstance(part, dict) else range(len(part)))
        if part is model and rng.random() < 0.5:
            key = rng.choice([name for name in ("nodes", "trees", "covariates") if name in model])
        part = part[key]
    action = rng.random()
    if action < 0.1:
        del parent[key]
    elif action < 0.2 and isinstance(parent, list):
        parent.append(part)
    else:
        parent[key] = copy.deepcopy(rng.choice(ODD))


def use(model, units):
    str(model)
    model.predict(units)
    if isinstance(model, nct.NetworkCausalForest):
        model.importance()
        model.intervals(units)
    else:
        model.summary()
        model.splits()
        model.heterogeneity()


def rich_tree(folder):
    given = examples.arguments(clusters=12, size=40, density=0.04, messy=True)
    x = given["covariates"]
    x["age"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(x.age, unit="D")
    x["z"] = pd.cut(x.z, [-9, -1, 0, 1, 9], labels=["d", "c", "b", "a"])
    experiment = nct.Experiment(**given, labels={"z": "Z"}, value_labels={"male": {0: "no"}})
    nct.NetworkCausalTree(min_size=2, random_state=0).fit(experiment).save(folder / "rich.json")
    return folder / "rich.json", x[:20]


def fuzz(path, units, folder, seeds):
    text = path.read_text()
    refused = 0
    for seed in seeds:
        model = json.loads(text)["model"]
        mutate(model, random.Random(seed))
        write_model(folder / "changed.json", model)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                use(nct.load(folder / "changed.json"), units)
            except nct.InputError:
                refused += 1
    return refused


@pytest.mark.parametrize("name", ["tree_v1.json", "forest_v1.json", "rich"])
def test_a_changed_fit_works_or_is_refused(name, tmp_path):
    if name == "rich":
        path, units = rich_tree(tmp_path)
    else:
        path, units = SAMPLES / name, pd.read_csv(SAMPLES / "units.csv")[:20]
    assert 20 < fuzz(path, units, tmp_path, range(60)) < 60


@pytest.mark.parametrize(
    ("field", "node", "value", "message"),
    [
        ("depth", -1, 10**12, "depth is out of range"),
        ("depth", -1, 0, "depths do not follow"),
        ("jump", 0, 2, "one parent"),  # This is the name of left_offset in version 1.
        ("jump", -1, 1, "outside its tree"),
        ("jump", 1, -1, "left_offset is out of range"),
        ("feature", 0, 99, "covariate's number"),
        ("cutoff", -1, 0.0, "a leaf has a split"),
    ],
)
def test_a_tree_that_is_not_one_is_refused(field, node, value, message, tmp_path):
    model = json.loads((SAMPLES / "tree_v1.json").read_text())["model"]
    model["nodes"][field]["values"][node] = value
    write_model(tmp_path / "tree.json", model)
    with pytest.raises(nct.InputError, match=message):
        nct.load(tmp_path / "tree.json")

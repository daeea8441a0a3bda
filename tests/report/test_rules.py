"""Every printed rule, parsed and applied to the user's own values, selects its node's units."""

import re
from decimal import ROUND_FLOOR, Context, Decimal

import numpy as np
import pandas as pd
import pytest
import torch

import nct_torch as nct
from nct_torch.report.conditions import format_cutoffs
from nct_torch.report.tree_tables import leaf_rules, splits_made
from tests import examples

LEVELS = ["none", "primary", "arts and crafts", "college", "doctor"]
PLACES = ["north", "Trinidad and Tobago", "a, b", '"x"', "south or missing", "missing"]
DAY = pd.Timestamp("2021-03-01")
COLUMNS = {
    "male": lambda rng, n: rng.integers(0, 2, n),
    "age": lambda rng, n: rng.integers(20, 26, n),
    "z": lambda rng, n: rng.normal(size=n),
    "cents": lambda rng, n: 2.1e8 + 0.01 * rng.integers(0, 30, n),
    "huge": lambda rng, n: 1e30 * rng.normal(size=n),
    "tiny": lambda rng, n: 1e-30 * rng.normal(size=n),
    "next": lambda rng, n: 1 + 2.0**-52 * rng.integers(0, 9, n),
    "fine": lambda rng, n: 1 + 1e-7 * rng.random(n) * 9,
    "place": lambda rng, n: rng.choice(PLACES, n),
    "school": lambda rng, n: pd.Categorical(rng.choice(LEVELS, n), LEVELS, ordered=True),
    "day": lambda rng, n: DAY + pd.to_timedelta(rng.integers(0, 300, n), unit="D"),
    "time": lambda rng, n: DAY + pd.to_timedelta(rng.integers(0, 10**6, n), unit="s"),
}


def outside_quotes(separator, text):
    return re.split(rf'{separator}(?=(?:[^"]*"[^"]*")*[^"]*$)', text)


def unquoted(text):
    return text[1:-1].replace('""', '"') if text.startswith('"') else text


def holds(condition, x):
    condition = condition[1:-1] if condition.startswith("(") else condition
    condition, *or_missing = outside_quotes(" or missing", condition)
    name, sign, text = condition.split(" ", 2)
    column = x[name]
    if sign == "is":
        return column.isna() if text == "missing" else column.notna()
    if sign == "in":
        found = column.isin(map(unquoted, outside_quotes(", ", text[1:-1])))
    else:
        value = {"f": float, "i": float, "M": pd.Timestamp}.get(column.dtype.kind, unquoted)(text)
        found = {"=": column.eq, "<=": column.le, ">": column.gt}[sign](value)
    return found | column.isna() if or_missing else found


def selects(rule, x):
    parts = [] if rule == "all" else outside_quotes(" and ", rule)
    return np.all([np.ones(len(x), bool), *(holds(part, x) for part in parts)], axis=0)


@pytest.mark.filterwarnings("ignore::nct_torch.DataWarning")
@pytest.mark.parametrize("seed", range(24))
def test_a_rule_selects_exactly_its_nodes_discovery_units(seed):
    rng = np.random.default_rng(seed)
    given = examples.arguments(seed, clusters=20, size=40, density=0.04)
    names = {list(COLUMNS)[seed % 12], *rng.choice(list(COLUMNS), 2).tolist(), "male"}
    x = pd.DataFrame({name: COLUMNS[name](rng, 800) for name in sorted(names)})
    x = x.mask(rng.random(x.shape) < rng.choice([0, 0.25, 0.25], x.shape[1]))
    dtype = torch.float32 if seed >= 12 else torch.float64
    experiment = nct.Experiment(**given | {"covariates": x}, dtype=dtype)
    options = {"max_depth": 5, "min_size": 2, "max_bins": [256, None, 8][seed % 3]}
    tree = nct.NetworkCausalTree(criterion="in_sample", random_state=seed, **options)
    view = tree.fit(experiment).result.view
    x = x[np.isin(given["cluster"], tree.discovery_clusters_) & experiment.eligible.numpy()]
    inside = tree.apply(x) == np.arange(len(view.rules))[:, None]
    for node in range(len(view.rules) - 1, 0, -1):
        inside[view.parent[node]] |= inside[node]
    assert (inside.sum(1) == view.nodes.n_discovery).all() and len(view.rules) > 5
    for node, rule in [*enumerate(view.rules), *leaf_rules(view)]:
        assert (selects(rule, x) == inside[node]).all(), rule
    for node, branch in enumerate(view.branches):
        assert ((selects(branch, x) & inside[view.parent[node]]) == inside[node]).all(), branch
    for node, branch in splits_made(view):
        assert branch in [view.branches[child] for child in view.children(node)]


def text_between(low, high):
    cutoff = np.array([low / 2 + high / 2])
    return format_cutoffs(cutoff, cutoff - low)[0]


@pytest.mark.parametrize(
    ("low", "high", "text"),
    [
        (49, 50, "49.5"),
        (0.2, 0.4, "0.3"),
        (0.3, 0.4, "0.35"),
        (-0.3, 0.9, "0"),
        (31234, 35012, "33000"),
        (2.1e8 + 0.01, 2.1e8 + 0.02, "210000000.015"),
        (1e-300, 4e-300, "3e-300"),
        (-1e308, 1.7e308, "3e+307"),
    ],
)
def test_a_cutoff_is_printed_in_few_digits(low, high, text):
    assert len(text_between(low, high)) == len(text) and low < float(text) < high
    assert text_between(low, high) == text or "e" in text


def test_no_shorter_decimal_lies_between_the_two_values():
    rng = np.random.default_rng(0)
    lows = rng.random(300) * 10.0 ** rng.integers(-40, 40, 300)
    for low, high in zip(lows, lows * (1 + 10 ** rng.uniform(-12, 0, 300)), strict=True):
        found = Decimal(text_between(low, high))
        assert low < float(found) < high
        if digits := len(found.normalize().as_tuple().digits) - 1:
            assert Context(digits, ROUND_FLOOR).create_decimal(high) <= Decimal(low)


def test_labelled_rules_use_the_labels_and_plain_rules_do_not():
    given = examples.arguments(clusters=12, size=40, density=0.04)
    given["covariates"] = given["covariates"][["male", "age"]]
    labels = {"male": "Sex", "age": "Age group"}
    values = {"male": {0: "woman", 1: "man"}, "age": {age: f"G{age}" for age in range(20, 30)}}
    tree = nct.NetworkCausalTree(min_size=2, random_state=0)
    plain = tree.fit(nct.Experiment(**given)).result.view.rules
    view = tree.fit(nct.Experiment(**given, labels=labels, value_labels=values)).result.view
    expected = [
        re.sub(r"age (\S+) (\d+)\.5", r"Age group \1 G\2", rule)
        .replace("male = 0", "Sex = woman")
        .replace("male = 1", "Sex = man")
        for rule in plain
    ]
    assert view.rules == plain and view.labelled_rules == expected
    assert {"Sex = man", "Age group <= G24"} <= set(view.labelled_branches)


def test_no_cut_falls_between_two_float32_spellings_of_a_number():
    given = examples.arguments(clusters=12, size=40, density=0.04)
    male = given["covariates"].male
    given["covariates"] = pd.DataFrame({"risk": np.where(male, 0.2, 0.19999999)})
    tree = nct.NetworkCausalTree(min_size=2, criterion="in_sample", random_state=0)
    assert tree.fit(nct.Experiment(**given)).result.view.rules == ["all"]
    given["covariates"] = pd.DataFrame({"income": 2.1e8 + 0.01 * male})
    assert tree.fit(nct.Experiment(**given)).result.view.rules[1] == "income <= 210000000.005"

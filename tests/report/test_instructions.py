"""Whoever follows the printed rule treats the units that the tree does."""

import re

import numpy as np
import pandas as pd
import pytest

import nct_torch as nct
from nct_torch.report.instructions import instruction
from nct_torch.report.words import rounded_percent
from tests import examples

LEVELS = ["none", "primary", "secondary", "college"]


def meets(condition, units):
    condition = condition.strip("()")
    if found := re.fullmatch(r"named by (.*)", condition):
        words = found[1].replace("nobody", "0 to 0").replace("at most", "0 to")
        words = re.sub(r"exactly (\d+)", r"\1 to \1", words).replace("or more", "to 999")
        return units.in_degree.between(*map(int, words.split(" to ")))
    name, sign, value = condition.removeprefix("with ").strip("()").split(" ", 2)
    x = units[name]
    if value.endswith(" or missing"):
        return x.isna() | meets(f"{name} {sign} {value.removesuffix(' or missing')}", units)
    if sign == "is":
        return x.isna() == (value == "missing")
    if name == "region":
        return x.isin(value.strip("{}").split(", "))
    value = {"school": str, "joined": pd.Timestamp}.get(name, float)(value)
    return {"<=": x.le, ">": x.gt, "=": x.eq}[sign](value)


def follow(sentence, units):
    """A field team's reading: the first clause that fits a unit decides."""
    chance = pd.Series(np.nan, units.index)
    body = sentence.removeprefix("Treat ").removesuffix(".")
    for clause in re.split(r", (?:and )?(?=everyone|a random)", body) if body != "nobody" else ():
        form = r"(?:everyone|a random ([\d.]+)% of (?:the others|those|everyone)) ?(.*)"
        percent, whom = re.fullmatch(form, clause).groups()
        for group in re.split(r" or (?=with|named)", whom):
            inside = chance.isna()
            for condition in filter(None, group.split(" and ")):
                inside &= meets(condition, units)
            chance[inside] = float(percent or 100) / 100
    return chance.fillna(0).to_numpy()


def messy_policy(seed):
    """The held-out clusters have values, categories and gaps that discovery never meets."""
    given = examples.arguments(seed, clusters=10, size=40, density=0.07, messy=True)
    rng = np.random.default_rng(seed)
    x = given["covariates"]
    late = given["cluster"] >= 5
    x["school"] = pd.Categorical(rng.choice(LEVELS, 400), LEVELS, ordered=True)
    x["joined"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(
        2 * rng.integers(0, 9, 400) + late, "D"
    )
    x["male"] = x.male.mask(late & (rng.random(400) < 0.1), [np.nan, 2][seed % 2])
    x["region"] = x.region.mask(late & (rng.random(400) < 0.2), "island")
    x["z"] = x.z.mask(late & (rng.random(400) < 0.1))
    x = given["covariates"] = x[list(rng.choice(list(x), 3, replace=False))]
    experiment = nct.Experiment(**given)
    policy = nct.NetworkPolicyTree(budget=0.4, max_depth=2 + seed % 2, min_size=3, random_state=0)
    policy.fit(experiment, discovery=range(5))
    return policy, x.assign(in_degree=given["adjacency"].sum(0))


@pytest.mark.parametrize("seed", range(8))
def test_the_sentence_is_true_of_every_unit(seed):
    policy, units = messy_policy(seed)
    assert follow(policy.rule(), units) == pytest.approx(policy.predict(units), abs=0.005)
    assert policy.predict(units).mean() == pytest.approx(
        policy.summary().eval("share * probability").sum()
    )
    view = policy.result.view
    leaf = policy.apply(units)
    for row in policy.summary().itertuples():
        assert (
            follow(f"Treat everyone with {row.rule}.", units).tolist()
            == (leaf == row.node).tolist()
        )
    for chances in np.random.default_rng(seed).choice([0, 0.4, 1], (6, len(view.is_leaf))):
        sentence = instruction(view, chances)
        assert follow(sentence, units).tolist() == chances[leaf].tolist(), sentence


@pytest.fixture(scope="module")
def four_leaves():
    """A split on in_degree, then on male on both sides."""
    given = examples.arguments(clusters=8, size=200, density=0.02)
    male = given["covariates"][["male"]]
    popular = given["adjacency"].sum(0) >= 5
    outcome = given["treatment"] * np.where(popular == male.male, 1, -1)
    labelled = {"labels": {"male": "Sex"}, "value_labels": {"male": {0: "woman", 1: "man"}}}
    experiment = nct.Experiment(**given | {"covariates": male, "outcome": outcome}, **labelled)
    policy = nct.NetworkPolicyTree(budget=1, random_state=0).fit(experiment)
    corners = pd.DataFrame({"in_degree": [5, 5, 4, 4], "male": [0, 1, 0, 1]})
    return policy.result.view, policy.apply(corners)


@pytest.mark.parametrize(
    ("chances", "sentence"),
    [
        (
            [1, 1, 0.4, 0],
            "everyone named by 5 or more, and a random 40% of the others with Sex = woman",
        ),
        ([1, 0, 1, 0], "everyone with Sex = woman"),
        ([0, 0, 0.25, 0], "a random 25% of those named by at most 4 and with Sex = woman"),
        ([1, 0.5, 1, 0.5], "everyone with Sex = woman, and a random 50% of the others"),
        ([1, 1, 1, 1], "everyone"),
        ([0.3, 0.3, 0.3, 0.3], "a random 30% of everyone"),
        ([0, 0, 0, 0], "nobody"),
    ],
)
def test_leaves_merge_and_needless_conditions_go(four_leaves, chances, sentence):
    view, leaves = four_leaves
    probability = np.zeros(7)
    probability[leaves] = chances
    assert instruction(view, probability) == f"Treat {sentence}."


def test_a_users_own_in_degree_that_is_no_count_keeps_its_name():
    given = examples.arguments(clusters=8, size=100, density=0.005)
    x = pd.DataFrame({"in_degree": given["covariates"].male * 0.5})
    outcome = given["treatment"] * (4 * x.in_degree - 1)
    experiment = nct.Experiment(**given | {"covariates": x, "outcome": outcome})
    policy = nct.NetworkPolicyTree(budget=1, random_state=0).fit(experiment)
    assert policy.rule() == "Treat everyone with in_degree > 0.2."


def test_a_share_is_never_rounded_to_none_or_all():
    shares = [0, 0.0004, 0.004, 0.404, 0.996, 1]
    assert list(map(rounded_percent, shares)) == ["0%", "0.04%", "0.4%", "40%", "99.6%", "100%"]

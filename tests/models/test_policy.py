"""Population to treat: the rule, its budget and its value, against dense formulas."""

import itertools
import json
import pickle
import random
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import sklearn.base

import nct_torch as nct
from nct_torch.io.saving import write_model
from tests import examples
from tests.io.test_saved_fuzz import mutate

DISCOVERY = list(range(8))
FIGURES = ["estimate", "std_error", "ci_low", "ci_high", "p_value"]


def arguments(seed=0, **options):
    return examples.arguments(seed, **{"clusters": 16, "size": 30, "density": 0.07} | options)


def fit(given, **options):
    experiment = nct.Experiment(**given)
    policy = nct.NetworkPolicyTree(**{"budget": 0.3, "min_size": 5, "random_state": 0} | options)
    return policy.fit(experiment, discovery=DISCOVERY), experiment


def held_out(given):
    return ~np.isin(given["cluster"], DISCOVERY)


def subset(given, kept, **others):
    """The experiment on some whole clusters."""
    per_unit = {"covariates", "treatment", "outcome", "cluster", "sample_weight"} & set(given)
    part = given | {name: given[name][kept] for name in per_unit}
    part["design"] = nct.Bernoulli(given["design"].p[kept])
    if given["adjacency"] is not None:
        part["adjacency"] = given["adjacency"][np.ix_(kept, kept)]
    return nct.Experiment(**part, **others)


def rivals(given, chance, price):
    """Each rival's probabilities for the held-out units."""
    kept = held_out(given)
    price = price[kept]
    left = price @ chance[kept]
    found = {"random": np.full(len(price), left / price.sum()), "nobody": np.zeros(len(price))}
    if given["adjacency"] is not None:
        degree = given["adjacency"].sum(0)[kept]
        found["most_named"] = np.zeros(len(price))
        for named in sorted(set(degree), reverse=True):
            wanted = price[degree == named].sum()
            found["most_named"][degree == named] = 1 if wanted <= left else left / wanted
            left = max(left - wanted, 0)
    return found


def dense_scores(given):
    """Hájek's direct and sent scores, each side of the split on its own."""
    y = given["outcome"]
    p = given["design"].p
    cluster = given["cluster"]
    side = held_out(given)
    others = (cluster[:, None] != cluster) & (side[:, None] == side)
    residual = y - others @ y / others.sum(1)
    z = (given["treatment"] - p) / (p * (1 - p))
    return residual * z, z * (given["adjacency"].T @ residual)


def variant(name):
    given = arguments(messy=name == "messy")
    rng = np.random.default_rng(1)
    if name == "missing outcomes":
        outcome = np.where(rng.random(480) < 0.1, np.nan, given["outcome"])
        given |= {"outcome": outcome, "missing_outcome": "drop"}
    if name == "survey weights":
        given["sample_weight"] = rng.uniform(0.5, 3, 480) * (rng.random(480) > 0.1)
    if name == "no network":
        given |= {"adjacency": None, "exposure": nct.Threshold(13)}
    if name == "shuffled":
        order = rng.permutation(480)
        given |= {own: given[own][order] for own in ("treatment", "outcome", "cluster")}
        given["covariates"] = given["covariates"].iloc[order].reset_index(drop=True)
        given["adjacency"] = given["adjacency"][np.ix_(order, order)]
        given["design"] = nct.Bernoulli(given["design"].p[order])
    return given


VARIANTS = ["plain", "messy", "missing outcomes", "survey weights", "no network", "shuffled"]
COST = np.random.default_rng(2).choice([0, 1, 2.5, 7], 480)


@pytest.mark.parametrize("estimator", ["ht", "hajek", "adjusted"])
@pytest.mark.parametrize("cost", [None, COST], ids=["no cost", "cost"])
def test_held_out_outcomes_never_change_the_rule(estimator, cost):
    given = arguments(messy=True)
    policy, experiment = fit(given, estimator=estimator, cost=cost)
    noise = np.random.default_rng(3).normal(50, 100, 480)
    changed = given | {"outcome": np.where(held_out(given), noise, given["outcome"])}
    other, _ = fit(changed, estimator=estimator, cost=cost)
    assert len(policy.summary()) > 1
    assert policy.summary().rule.tolist() == other.summary().rule.tolist()
    assert policy.predict(experiment).tolist() == other.predict(experiment).tolist()
    assert policy.value().estimate[0] != other.value().estimate[0]


@pytest.mark.parametrize("name", VARIANTS)
@pytest.mark.parametrize("cost", [None, COST], ids=["no cost", "cost"])
def test_the_budget_is_spent_and_the_value_is_that_of_the_rollouts(name, cost):
    given = variant(name)
    policy, experiment = fit(given, cost=cost)
    chance = policy.predict(experiment).to_numpy()
    price = np.ones(480) * (1 if cost is None else cost) * given.get("sample_weight", 1)
    assert price @ chance / price.sum() == pytest.approx(0.3, abs=1e-12)
    assert len({*chance} - {0, 1}) == 1

    kept = held_out(given)
    against = rivals(given, chance, price)
    effects = [nct.Rollout(chance[kept], p) for p in against.values()]
    wanted = nct.estimate_effects(
        subset(given, kept), effects=effects, estimator="hajek", variance="cluster", level=0.8
    )
    assert policy.value().against.tolist() == list(against)
    examples.assert_same(policy.value(0.8)[FIGURES], wanted[FIGURES])


@pytest.mark.parametrize("estimator", ["ht", "hajek", "adjusted"])
@pytest.mark.parametrize("variance", ["cluster", "pairwise"])
def test_every_estimator_and_variance_gives_the_rollouts_value(estimator, variance):
    given = arguments()
    kept = held_out(given)
    model = 2 * given["covariates"].z.to_numpy() if estimator == "adjusted" else None
    options = {"estimator": estimator, "variance": variance}
    policy, experiment = fit(given, outcome_model=model, **options)
    chance = policy.predict(experiment).to_numpy()
    effects = [nct.Rollout(chance[kept], p) for p in rivals(given, chance, np.ones(480)).values()]
    own = None if model is None else model[kept]
    wanted = nct.estimate_effects(
        subset(given, kept), effects=effects, outcome_model=own, **options
    )
    examples.assert_same(policy.value()[FIGURES], wanted[FIGURES])


def test_the_value_follows_a_dense_formula():
    given = arguments()
    policy, experiment = fit(given, estimator="ht")
    chance = policy.predict(experiment).to_numpy()
    kept = held_out(given)
    ties = given["adjacency"][np.ix_(kept, kept)]
    treated = given["treatment"][kept]

    def chance_of_own_cell(p):
        alone = np.prod(1 - ties * p, 1)
        return np.where(treated, p, 1 - p) * np.where(ties @ treated > 0, 1 - alone, alone)

    weighted = given["outcome"][kept] / chance_of_own_cell(given["design"].p[kept])
    for row, p in zip(
        policy.value().itertuples(), rivals(given, chance, np.ones(480)).values(), strict=True
    ):
        scores = weighted * (chance_of_own_cell(chance[kept]) - chance_of_own_cell(p))
        error = scipy.stats.sem(scores.reshape(8, 30).mean(1))
        assert row.estimate == pytest.approx(scores.mean())
        assert row.ci_low == pytest.approx(scores.mean() - scipy.stats.t.ppf(0.975, 7) * error)


def test_leaves_are_ranked_on_discovery_and_measured_on_the_others():
    given = arguments(messy=True)
    policy, experiment = fit(given)
    direct, sent = dense_scores(given)
    scores = pd.DataFrame({"direct": direct, "sent": sent, "net": direct + sent})
    leaf = policy.apply(experiment)
    kept = held_out(given)
    leaves = policy.summary().set_index("node")
    examples.assert_same(
        leaves[list(scores)], scores[kept].groupby(leaf[kept]).mean().loc[leaves.index]
    )
    assert leaves.share.tolist() == pytest.approx([np.mean(leaf == node) for node in leaves.index])
    ranked = scores.net[~kept].groupby(leaf[~kept]).mean().sort_values(ascending=False)
    assert leaves.probability[ranked.index].is_monotonic_decreasing


def bought(leaves, scores, cost, budget):
    """The sum of the scores that the budget buys, the best leaves first."""
    left = budget * cost.sum()
    total = 0
    sums = [(scores[leaf].sum(), cost[leaf].sum()) for leaf in leaves]
    for gain, price in sorted(sums, key=lambda own: -own[0] / own[1]):
        share = min(1, left / price) if gain > 0 else 0
        total += share * gain
        left -= share * price
    return total


def every_tree(x, treated, members, depth, min_size):
    yield [members]
    for column in x.T if depth else ():
        for cutoff in np.unique(column[members])[:-1]:
            sides = [members & (column <= cutoff), members & (column > cutoff)]
            if min((side & (treated == arm)).sum() for side in sides for arm in (0, 1)) >= min_size:
                below = [list(every_tree(x, treated, own, depth - 1, min_size)) for own in sides]
                yield from (left + right for left, right in itertools.product(*below))


def share_of_the_best(seed, budget, depth, costly):
    given = arguments(seed)
    given["covariates"] = given["covariates"].assign(age=lambda x: x.age // 3, z=lambda x: x.z > 0)
    cost = COST + 1 if costly else np.ones(480)
    policy, experiment = fit(given, budget=budget, max_depth=depth, in_degree=False, cost=cost)
    seen = ~held_out(given)
    scores = sum(dense_scores(given))[seen]
    x = given["covariates"].to_numpy(float)[seen]
    trees = every_tree(x, given["treatment"][seen], np.ones(240, bool), depth, 5)
    best = max(bought(leaves, scores, cost[seen], budget) for leaves in trees)
    leaf = policy.apply(experiment)[seen]
    return bought([leaf == node for node in set(leaf)], scores, cost[seen], budget) / best


@pytest.mark.parametrize("costly", [False, True])
def test_the_search_comes_near_the_best_of_all_trees(costly):
    shares = [share_of_the_best(seed, b, 2, costly) for seed in range(4) for b in (0.1, 0.3, 0.6)]
    assert max(shares) < 1 + 1e-9
    assert np.mean(shares) > 0.98
    assert min(shares) > 0.9


@pytest.mark.parametrize("depth", [1, 2])
def test_with_no_limit_on_the_budget_the_search_is_exact(depth):
    assert [share_of_the_best(seed, 1, depth, False) for seed in range(3)] == pytest.approx([1] * 3)


def test_the_search_finds_a_pair_that_neither_covariate_shows_alone():
    given = arguments(size=100, density=0.01)
    x = pd.DataFrame(np.random.default_rng(4).integers(0, 2, (1600, 4)), columns=list("abcd"))
    gains = (x.b != x.d).to_numpy()
    given |= {"covariates": x, "outcome": given["treatment"] * (2.0 * gains - 1)}
    policy, experiment = fit(given, budget=0.6, in_degree=False)
    assert policy.predict(experiment).tolist() == gains.tolist()


@pytest.mark.parametrize("depth", range(4))
def test_the_depth_and_the_least_size_hold(depth):
    given = arguments(messy=True)
    policy, experiment = fit(given, max_depth=depth, min_size=8)
    seen = ~held_out(given)
    assert policy.result.view.nodes.depth.max() == depth
    assert pd.crosstab(policy.apply(experiment)[seen], given["treatment"][seen]).min(axis=None) >= 8
    assert policy.predict(experiment).mean() == pytest.approx(0.3)


def test_a_group_that_loses_gets_nothing_even_if_the_budget_is_left_over():
    given = arguments(size=100, density=0.005)
    male = given["covariates"].male.to_numpy()
    given["outcome"] = given["treatment"] * (2 * male - 1)
    policy, experiment = fit(given, budget=1, max_depth=1)
    assert policy.predict(experiment).tolist() == male.tolist()


def test_with_no_gain_anywhere_nobody_is_treated():
    given = arguments()
    policy, experiment = fit(given | {"outcome": -10.0 * given["treatment"]}, min_size=25)
    assert not policy.predict(experiment).any()
    assert not policy.value().estimate.any()
    assert "treats nobody" in policy.verdict()


@pytest.mark.parametrize("estimator", ["hajek", "adjusted"])
@pytest.mark.parametrize("value", [0.0, 0.1, 1e6 / 3])
def test_a_constant_outcome_gives_no_rule(value, estimator):
    policy, experiment = fit(arguments() | {"outcome": np.full(480, value)}, estimator=estimator)
    assert policy.summary().rule.tolist() == ["all"]
    assert not policy.predict(experiment).any()


def test_with_no_covariates_only_the_network_can_tell_units_apart():
    given = arguments() | {"covariates": None}
    assert "in_degree" in fit(given)[0].summary().rule[0]
    policy, experiment = fit(given, in_degree=False)
    assert policy.predict(experiment).tolist() == pytest.approx([0.3] * 480)
    assert policy.value().estimate[0] == 0
    assert "not shown to beat random" in policy.verdict()


@pytest.mark.parametrize("listed", [(), ["in_degree"]])
def test_in_degree_is_a_candidate_unless_it_is_turned_off(listed):
    given = arguments(size=100, density=0.015) | {"network_covariates": listed}
    given["outcome"] = 1.0 * given["adjacency"] @ given["treatment"]
    x = given["covariates"]
    policy, experiment = fit(given, max_depth=1)
    assert policy.summary().rule[0].startswith("in_degree > ")
    with_degree = x.assign(in_degree=given["adjacency"].sum(0))
    assert policy.predict(with_degree).tolist() == policy.predict(experiment).tolist()
    with pytest.raises(nct.InputError, match="how many named each unit.*in_degree=False"):
        policy.predict(x)
    assert list(experiment.covariates) == [*x, *listed]

    blind, _ = fit(given, in_degree=False)
    assert blind.feature_names_in_ == list(x)
    assert blind.predict(x).tolist() == blind.predict(experiment).tolist()


def test_the_gain_curve_passes_through_the_fit():
    given = arguments()
    policy, experiment = fit(given, cost=COST)
    curve = policy.gain_curve(experiment, budgets=[0.3, 0.6]).set_index("budget")
    for budget in (0.3, 0.6):
        other, _ = fit(given, cost=COST, budget=budget)
        examples.assert_same(curve.loc[budget, FIGURES], other.value()[FIGURES])
        assert curve.treated[budget].tolist() == pytest.approx(
            [other.predict(experiment).mean()] * 3
        )
    with pytest.raises(nct.InputError, match="the experiment that the model was fitted on"):
        policy.gain_curve(nct.Experiment(**arguments(1)))
    with pytest.raises(nct.InputError, match="budgets"):
        policy.gain_curve(experiment, budgets=[])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 25}, "budget"),
        ({"budget": 0}, "budget"),
        ({"budget": "half"}, "budget"),
        ({"cost": -COST}, "cost.*negative"),
        ({"cost": 0 * COST}, "cost is 0 for every unit"),
        ({"cost": np.where(COST, COST, np.nan)}, "cost"),
        ({"cost": "price"}, "price"),
        ({"in_degree": "no"}, "`in_degree` must be True or False"),
        ({"variance": "robust"}, "variance"),
        ({"min_size": 0}, "min_size"),
        ({"max_bins": None}, "max_bins"),
    ],
)
def test_bad_options_are_refused_by_name(options, message):
    with pytest.raises(nct.InputError, match=message):
        fit(arguments(), **options)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"design": nct.Complete(15), "treatment": np.arange(480) % 2},
            "Bernoulli design, not Complete",
        ),
        ({"design": nct.TwoStage([0.4, 0.5])}, "Bernoulli design, not TwoStage"),
        ({"cluster": np.arange(480) % 16, "cross_cluster": "keep"}, "closed clusters"),
        (
            {"design": nct.Bernoulli(np.r_[0, [0.5] * 479]), "treatment": np.arange(480) % 2},
            "above 0",
        ),
    ],
)
def test_other_experiments_are_refused_by_name(changes, message):
    with pytest.raises(
        nct.InputError, match=f"A rule for whom to treat needs .*{message}"
    ) as error:
        fit(arguments() | changes)
    assert "effect net" not in str(error.value)


def test_a_policy_that_is_not_fitted_says_so():
    policy = nct.NetworkPolicyTree(budget=0.3)
    assert str(policy) == "NetworkPolicyTree(budget=0.3)"
    for method in (policy.value, policy.summary, policy.verdict, policy.plot):
        with pytest.raises(nct.InputError, match="not fitted"):
            method()


@pytest.mark.parametrize("cost", [None, "price", COST], ids=["none", "column", "values"])
def test_a_policy_survives_saving_pickling_and_cloning(cost, tmp_path):
    units, edges, names = examples.frames(clusters=16, size=30, density=0.07, messy=True)
    experiment = nct.Experiment.from_frames(units.assign(price=COST), edges, **names)
    policy = nct.NetworkPolicyTree(budget=0.3, cost=cost, min_size=5, random_state=1).fit(
        experiment
    )
    policy.save(tmp_path / "policy.json")
    loaded = nct.load(tmp_path / "policy.json")
    cloned = sklearn.base.clone(policy).fit(experiment)
    for other in (loaded, pickle.loads(pickle.dumps(policy)), cloned):
        assert str(other) == str(policy)
        assert other.estimation_clusters_ == policy.estimation_clusters_
        examples.assert_same(other.value(), policy.value(), 0)
        examples.assert_same(other.summary(), policy.summary(), 0)
        assert other.predict(experiment).equals(policy.predict(experiment))
    if cost is COST:
        with pytest.raises(nct.InputError, match="Give them again with set_params"):
            loaded.gain_curve(experiment)
        loaded.set_params(cost=COST)
    curve = loaded.gain_curve(experiment, budgets=[0.3])
    examples.assert_same(curve[FIGURES], policy.value()[FIGURES])


def test_a_changed_file_works_or_is_refused(tmp_path):
    policy, experiment = fit(arguments(messy=True), cost=COST)
    path = tmp_path / "policy.json"
    policy.save(path)
    text = path.read_text()
    path.write_text(text[:-200])
    with pytest.raises(nct.InputError, match="policy.json"):
        nct.load(path)
    refused = 0
    for seed in range(60):
        model = json.loads(text)["model"]
        mutate(model if seed % 2 else {"nodes": model["record"]}, random.Random(seed))
        write_model(path, model)
        with warnings.catch_warnings(action="ignore"):
            try:
                loaded = nct.load(path)
                str(loaded)
                assert loaded.predict(experiment).between(0, 1).all()
            except nct.InputError:
                refused += 1
    assert 20 < refused < 60


def test_the_automatic_variance_is_resolved_and_reported():
    policy, experiment = fit(arguments(), variance="auto")
    chosen, _ = fit(arguments(), variance=policy.fit_params["variance"])
    examples.assert_same(policy.value(), chosen.value())
    assert policy.presentation(experiment).methods() == chosen.presentation(experiment).methods()


def test_the_baselines_spend_on_units_that_are_not_analysed_too():
    given = arguments()
    policy, experiment = fit(given | {"count": (given["covariates"].age > 23).to_numpy()})
    kept = held_out(given)
    probability = policy.predict(experiment).to_numpy()[kept]
    part = subset(given, kept, count=given["covariates"].age.to_numpy()[kept] > 23)
    rollout = nct.Rollout(probability, probability.mean())
    expected = nct.estimate_effects(part, effects=rollout, estimator="hajek").estimate[0]
    assert policy.value().estimate[0] == pytest.approx(expected)

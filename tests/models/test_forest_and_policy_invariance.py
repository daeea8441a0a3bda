"""The outcome's units and origin, and the order of the rows, do not change a forest or a rule."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import nct_torch as nct
from tests import examples

pytestmark = pytest.mark.filterwarnings("ignore::nct_torch.errors.DataWarning")


def arguments(seed):
    given = examples.arguments(seed, clusters=12, size=40, density=0.04, messy=seed % 2 == 0)
    if seed % 3 == 0:  # A binary outcome makes many sums exactly equal.
        given["outcome"] = 1.0 * (given["outcome"] > 3)
    return given


def shuffled(given):
    order = np.random.default_rng(0).permutation(len(given["cluster"]))
    return given | {
        "covariates": given["covariates"].iloc[order].reset_index(drop=True),
        "adjacency": given["adjacency"][np.ix_(order, order)],
        "design": nct.Bernoulli(given["design"].p[order]),
        **{name: given[name][order] for name in ("treatment", "outcome", "cluster")},
    }


def equivalent_data(given, estimator):
    """Yield the same data in other forms, each with the factor by which its effects are scaled."""
    for factor in (10, 1e-7):
        yield given | {"outcome": factor * given["outcome"]}, factor
    if estimator != "ht":  # Horvitz-Thompson estimates do depend on the outcome's origin.
        yield given | {"outcome": given["outcome"] + 10}, 1
    yield shuffled(given), 1


@pytest.mark.parametrize(
    ("seed", "estimator", "stages"),
    [(0, "adjusted", 3), (3, "hajek", 3), (2, "hajek", "auto"), (3, "hajek", 1), (0, "ht", 2)],
)
def test_a_forest_only_scales_with_the_outcome(seed, estimator, stages):
    given = arguments(seed)
    forest = nct.NetworkCausalForest(n_trees=10, stages=stages, estimator=estimator, random_state=0)

    def predictions(data):
        table = forest.fit(nct.Experiment(**data)).intervals(given["covariates"])
        return table[["estimate", "std_error"]]

    expected = predictions(given)
    for data, factor in equivalent_data(given, estimator):
        assert_allclose(predictions(data) / factor, expected, atol=1e-7)


@pytest.mark.parametrize("seed", range(12))
def test_a_rule_stays_the_same(seed):
    given = arguments(seed)
    estimator = ["hajek", "adjusted", "hajek", "ht"][seed // 3]
    options = {"budget": [0.3, 0.6, 0.1, 1][seed % 4], "min_size": 5, "estimator": estimator}

    def rule(data, **cost):
        policy = nct.NetworkPolicyTree(random_state=0, **options, **cost)
        return policy.fit(nct.Experiment(**data)).summary()[["rule", "probability"]]

    expected = rule(given)
    for data, _ in equivalent_data(given, estimator):
        examples.assert_same(rule(data), expected)
    examples.assert_same(rule(given, cost=np.full(480, 0.1)), expected)

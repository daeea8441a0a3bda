"""The efficient scores, their test and the selection sets, against a plain twin."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import torch
from numpy.testing import assert_allclose

import nct_torch as nct
from nct_torch.estimation.inference import inference_columns
from nct_torch.kernels.sign_flips import flip_rounds
from nct_torch.tree.criterion import Leaf, score_statistic
from tests.reference_scores import ScoreTwin
from tests.reference_tree import members
from tests.situations import BERNOULLI, SITUATIONS, Situation

ALL = dict.fromkeys(["treatment", "spillover", "treatment_exposed"], 1)
ROLLOUT = nct.Rollout("offer", 0.2)


@pytest.mark.parametrize(
    ("situation", "effects"),
    [
        (BERNOULLI, ALL),
        (BERNOULLI, {"spillover": 1}),
        (SITUATIONS["households"], {"treatment": 1, "spillover": 1}),
        (SITUATIONS["treated clusters"], {"total": 1}),
        (SITUATIONS["weights"], ALL),
        (SITUATIONS["kept ties"], ALL),
        (SITUATIONS["everything"], {"treatment": 1, ROLLOUT: 1}),
        (Situation(weighted=True, missing=True), {"net": 1, "received": 1}),
    ],
)
@pytest.mark.parametrize("estimator", ["ht", "hajek"])
def test_a_held_out_tree_equals_the_naive_one(situation, effects, estimator):
    blocks = 140 if situation.sizes == (2,) else 56
    example = situation.make(seed=1, blocks=blocks)
    discovery = np.flatnonzero(np.arange(blocks) % 7 < 5)
    options = {"effects": effects, "min_size": 2, "estimator": estimator, "criterion": "score"}
    naive = ScoreTwin(example.twin, example.x, np.isin(example.twin.cluster, discovery), **options)
    tree = nct.NetworkCausalTree(**options, max_depth=2)
    naive.assert_is(tree.fit(example.experiment(), discovery=discovery), tolerance=1e-6)


def on_all_clusters(name, blocks=70, **options):
    example = SITUATIONS[name].make(seed=2, blocks=blocks)
    tree = nct.discover(example.experiment(), min_size=2, **options)
    naive = ScoreTwin(example.twin, example.x, example.twin.cluster >= 0, effects=ALL, min_size=2)
    nodes = {
        number: np.flatnonzero(inside & naive.discovery)
        for number, inside in members(tree, example.x).items()
    }
    rounds = flip_rounds(0, 64, (499,), torch.device("cpu"))
    return tree, naive, nodes, rounds[0].signs[:, rounds[0].distinct].numpy()


def test_p_values_equal_the_naive_ones():
    tree, naive, nodes, signs = on_all_clusters("weights", max_depth=3, split_alpha=0.1)
    p_values = tree.result.view.nodes.p_value
    assert (p_values <= 0.1).sum() > 1 and (p_values > 0.1).any()
    for number in np.flatnonzero(np.isfinite(p_values)):
        node = nodes[number]
        observed = naive.statistics(node, naive.feasible_splits(node)).max()
        running = np.cumsum(naive.flipped_maxima(node, signs) >= observed * (1 - 1e-5))
        expected = (running[-1] + 1) / 500 if running[-1] < 50 else 50 / ((running < 50).sum() + 1)
        assert p_values[number] == pytest.approx(expected)


@pytest.mark.parametrize("name", ["weights", "kept ties"])
def test_selection_sets_equal_those_from_moving_the_outcomes_and_searching_again(name):
    tree, naive, nodes, signs = on_all_clusters(name, max_depth=2, split_alpha=0.1)
    view = tree.result.view
    assert view.nodes.depth.max() == 2
    searches = {}
    for number in np.flatnonzero(~view.is_leaf):
        node, left = nodes[number], nodes[view.children(number)[0]]
        critical = np.sort(naive.flipped_maxima(node, signs))[-50]
        searches[number] = naive.feasible_splits(node), np.isin(node, left), critical

    def is_selected(number, change):
        while number:
            number = view.parent[number]
            lefts, chosen, critical = searches[number]
            z = naive.moved_scores(nodes[number], change)
            rivals = naive.statistics(nodes[number], lefts, z)
            statistic = naive.statistics(nodes[number], chosen, z)
            if statistic < max(critical, rivals.max() * (1 - 1e-9)):
                return False
        return True

    finite_ends = 0
    for number in range(1, len(nodes)):
        for effect, (*ends, _) in zip(view.effects, view.estimates.selection[number], strict=True):
            direction = naive.direction(nodes[number], effect)
            for end in ends:
                for step in np.array([0.2, 0.6, 0.999]) * np.clip(end, -1e3, 1e3):
                    assert is_selected(number, step * direction)
                if np.isfinite(end):
                    assert not is_selected(number, 1.001 * end * direction)
                    finite_ends += 1
    assert finite_ends > 20


@pytest.mark.parametrize(
    ("estimate", "low", "high"), [(1.0, -0.1, np.inf), (-2.0, -3.0, 0.4), (0.5, -np.inf, np.inf)]
)
def test_the_interval_inverts_scipys_truncated_normal(estimate, low, high):
    std_error, df, choices = 0.3, 17.0, 400

    class Estimates:
        selection = np.array([[[low, high, np.log(choices)]]])

    for name, value in {"estimate": estimate, "std_error": std_error, "df": df}.items():
        setattr(Estimates, name, np.array([[value]]))
    s = std_error * scipy.stats.t.ppf(0.975, df) / scipy.stats.norm.ppf(0.975)

    def excess(theta, alpha, upper):
        """Return how far the estimate's quantile under `theta` is from the end of acceptance."""
        c = scipy.stats.norm.isf(alpha / 10 / (2 * choices))
        q = 0.9 * alpha / (2 * (1 - alpha / 10))
        ends = np.clip((estimate + np.array([low, high]) - theta) / s, -c, c)
        return scipy.stats.truncnorm.cdf((estimate - theta) / s, *ends) - (q if upper else 1 - q)

    found = inference_columns(Estimates, 0.9)
    alpha = 2 * scipy.stats.norm.sf(scipy.stats.t.isf(0.05, df) * std_error / s)
    reach = 0.9999 * s * scipy.stats.norm.isf(alpha / 10 / (2 * choices))
    for column, upper in (("ci_low", False), ("ci_high", True)):
        end = scipy.optimize.brentq(excess, estimate - reach, estimate + reach, (alpha, upper))
        expected = max(end, estimate) if upper else min(end, estimate)
        assert_allclose(found[column], expected, atol=1e-6)
    at_p_value = inference_columns(Estimates, 1 - found["p_value"])
    assert_allclose(at_p_value["ci_low" if estimate > 0 else "ci_high"], 0, atol=1e-5)


@pytest.mark.parametrize("level", [0.8, 0.95, 0.999])
def test_after_a_clear_split_the_interval_is_just_wider_than_students(level):
    figures = {"estimate": 4.0, "std_error": 1.0, "df": 5.0}
    plain = SimpleNamespace(**{name: np.array([[value]]) for name, value in figures.items()})
    clear = SimpleNamespace(**vars(plain), selection=np.array([[[-np.inf, np.inf, 3.0]]]))
    student, corrected = (inference_columns(estimates, level) for estimates in (plain, clear))
    assert 1 <= (4 - corrected["ci_low"]) / (4 - student["ci_low"]) < 1.05
    assert 1 <= corrected["p_value"] / student["p_value"] < 1.15


def test_a_child_without_noise_does_not_look_more_precise_than_its_node():
    def statistic(squares_in_left):
        left = Leaf(torch.tensor([10.0]), torch.tensor([[1.0]]), torch.tensor([[squares_in_left]]))
        right = Leaf(torch.tensor([90.0]), -left.sum_psi, 1 - left.n2_variance)
        return score_statistic(left, right).item()

    assert statistic(0.001) == pytest.approx(1 / (0.1 * 0.9))
    assert statistic(0.5) == pytest.approx(1 / (0.5 * 0.9**2 + 0.5 * 0.1**2))

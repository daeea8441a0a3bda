"""Measure how well estimates match the true effects, and average the measures over replicates."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nct_torch.data.sample import Sample
from nct_torch.estimation.contrasts import Contrast
from nct_torch.estimation.effect import Effect
from nct_torch.estimation.inference import inference_columns
from nct_torch.estimation.rows import Rows, select_rows
from nct_torch.inputs.labels import to_numpy
from nct_torch.kernels.tensors import arange_like, map_fields, sum_by, take, unique_inverse
from nct_torch.tree.nodes import FittedTrees

Key = tuple[str, str, int]  # (effect, measure, number of the true subgroup or 0 if there is none)
Term = tuple[np.ndarray, np.ndarray]  # A measure's numerator and denominator in each replicate.

LEVEL = 0.95
ALL_EFFECTS = "all"  # The value of the column `effect` for measures of a whole tree.
# An effect with more distinct true values than this counts as continuous, with no true subgroups.
_MAX_RULES = 16
_MEASURE_ORDER = [
    *("split", "leaves", "rules_found"),
    *("leaf_bias", "leaf_mse", "leaf_coverage"),
    *("unit_bias", "unit_mse", "unit_coverage"),
    *("mean_bias", "mean_mse", "mean_coverage"),
    *("true_effect", "found", "estimate", "std_error"),
]


@dataclass(frozen=True)
class Measurements:
    """Measures such as bias, by replicate. The overall value is sum(total) / sum(count)."""

    keys: list[Key]
    total: np.ndarray  # (replicates, keys) The numerator of each measure in each replicate.
    count: np.ndarray  # (replicates, keys) The denominators; 0 if a replicate has no value.

    @staticmethod
    def from_terms(terms: Mapping[Key, Any]) -> "Measurements":
        total, count = np.array(list(terms.values()), dtype=np.float64).transpose(1, 2, 0)
        return Measurements(list(terms), total, count)

    def starts_like(self, other: "Measurements", tolerance: float) -> bool:
        """Return whether the first replicate has the same measures here and in `other`."""
        first, second = (
            {key: total for key, total in zip(side.keys, side.total[0], strict=True) if total}
            for side in (self, other)
        )
        pairs = [(first.get(key, 0), second.get(key, 0)) for key in first.keys() | second.keys()]
        return all(np.isclose(*pair, rtol=tolerance, atol=tolerance) for pair in pairs)


class RunningAverages:
    """Averages over replicates with their Monte Carlo errors, computed in constant memory."""

    def __init__(self) -> None:
        self._sums: dict[Key, np.ndarray] = {}

    def add(self, measurements: Measurements, skip: int = 0) -> None:
        """Add the replicates after the first `skip`. A fixed order makes rounding reproducible."""
        total, count = measurements.total[skip:], measurements.count[skip:]
        terms = np.stack([count > 0, total, count, total * total, total * count, count * count], 2)
        before = np.array([self._sums.get(key, np.zeros(6)) for key in measurements.keys])
        sums = np.concatenate([before[None], terms]).cumsum(0)[-1].copy()
        self._sums.update(zip(measurements.keys, sums, strict=True))

    def table(self) -> pd.DataFrame:
        """Return a row per measure.

        The Monte Carlo error is the delta-method standard error of a ratio of means, so it allows
        for dependence between the leaves of one replicate.
        """
        effects = list(dict.fromkeys(effect for effect, _, _ in self._sums))
        keys = sorted(
            self._sums,
            key=lambda key: (effects.index(key[0]), key[2], _MEASURE_ORDER.index(key[1])),
        )
        sums = np.array([self._sums[key] for key in keys]).reshape(-1, 6)
        n, total, count, total_squares, cross_products, count_squares = sums.T
        count = np.where(n > 0, count, np.nan)
        value = total / count
        squares = total_squares - 2 * value * cross_products + value * value * count_squares
        # Set a sum of squared deviations to 0 if it is small enough to be rounding error.
        squares = np.where(squares > 1e-13 * total_squares, squares, 0)
        return pd.DataFrame(
            {
                "effect": [effect for effect, _, _ in keys],
                "rule": np.array([rule for _, _, rule in keys], dtype=np.int64),
                "measure": [measure for _, measure, _ in keys],
                "value": value,
                "mc_error": np.sqrt(squares * n / np.where(n > 1, n - 1, np.nan)) / count,
                "replicates": n.astype(np.int64),
            }
        )


def overview(results: pd.DataFrame) -> pd.DataFrame:
    """Return a sweep's main measures as columns, with a row per grid point and effect."""
    settings = list(results.columns[: results.columns.get_loc("effect") + 1])
    main = results[(results["rule"] == 0) & (results["effect"] != ALL_EFFECTS)]
    table = main[settings].drop_duplicates()
    shown = ["rules_found", "leaf_bias", "leaf_mse", "leaf_coverage", "unit_mse"]
    if "method" in results:
        shown += ["unit_bias", "unit_coverage"]
    if (main["measure"] == "mean_bias").any():
        shown += ["mean_bias", "mean_coverage"]
    for measure in shown:
        values = main.loc[main["measure"] == measure, [*settings, "value"]]
        table = table.merge(values.rename(columns={"value": measure}), how="left")
    return table


class Intervals(NamedTuple):
    """Estimates with their standard errors and confidence intervals, as arrays of one shape."""

    estimate: np.ndarray
    std_error: np.ndarray
    ci_low: np.ndarray
    ci_high: np.ndarray

    def select(self, index: Any) -> "Intervals":
        return Intervals(*(values[index] for values in self))

    def cover(self, truth: np.ndarray) -> np.ndarray:
        """Return whether each interval contains the truth. A missing interval does not."""
        return (self.ci_low <= truth) & (truth <= self.ci_high)


def node_intervals(fitted: FittedTrees, level: float) -> Intervals:
    """Return every node's estimates and intervals, as arrays of shape (effects, nodes)."""
    columns = inference_columns(map_fields(to_numpy, fitted.estimates), level)
    shape = fitted.estimates.estimate.shape
    return Intervals(*(columns[name].reshape(shape).T for name in Intervals._fields))


@dataclass(frozen=True)
class LeafGroups:
    """The analysed units of several trees, grouped by leaf and by `kind`.

    A unit's `kind` is an integer label. Units with the same label usually have equal true effects.
    Each array has one element per group, and the groups are sorted by tree.
    """

    n_trees: int
    n_nodes: int
    tree: np.ndarray
    leaf: np.ndarray  # The group's leaf. Nodes are numbered consecutively across all the trees.
    kind: np.ndarray
    size: np.ndarray  # The number of units in the group.
    n_estimation: np.ndarray  # The number of those units that the leaf's estimate uses.
    weight: np.ndarray  # The total survey weight of the units that the estimate uses.

    def sum_by_tree(self, tree: np.ndarray, values: Any = None) -> np.ndarray:
        return np.bincount(tree, values, self.n_trees).astype(np.float64)

    def sum_by_node(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.leaf, values, self.n_nodes)

    def leaf_means(self, values: np.ndarray) -> np.ndarray:
        """Return the weighted mean over each leaf's estimation units, and NaN for other nodes."""
        weight = self.sum_by_node(self.weight)
        return self.sum_by_node(values * self.weight) / np.where(weight > 0, weight, np.nan)


def group_by_leaf(
    fitted: FittedTrees,
    sample: Sample,
    replicate: Tensor,
    estimation_clusters: Tensor,
    kind: Tensor,
    n_kinds: int,
) -> LeafGroups:
    """Find each analysed unit's leaf in each tree, and count the units by leaf and `kind`.

    Args:
        replicate: (trees,) the replicate of `sample` that each tree was fitted on.
        estimation_clusters: (trees, clusters) whether each tree's estimates use each cluster.
        kind: a label from 0 to `n_kinds` - 1 for each unit of the study, such as its true subgroup.
    """
    n_clusters = take(sample.replicate_bounds.diff(), replicate)
    cluster_exists = arange_like(estimation_clusters.shape[1], kind) < n_clusters[:, None]
    rows = select_rows(sample, replicate, cluster_exists.long())
    roots = take(fitted.bounds, rows.tree)
    leaf = fitted.nodes.leaves(sample.study.covariates, rows.position, roots)
    n_nodes = len(fitted.tree)
    keys, group = unique_inverse(leaf * n_kinds + take(kind, rows.position), n_nodes * n_kinds)
    in_estimation = _in_estimation_sample(rows, estimation_clusters).double()
    columns = {
        "tree": take(fitted.tree, keys // n_kinds),
        "leaf": keys // n_kinds,
        "kind": keys % n_kinds,
        "size": torch.bincount(group),
        "n_estimation": sum_by(in_estimation, group, len(keys)),
        "weight": sum_by(rows.times_survey_weight(in_estimation), group, len(keys)),
    }
    on_host = {name: to_numpy(values) for name, values in columns.items()}
    return LeafGroups(len(replicate), n_nodes, **on_host)


def _in_estimation_sample(rows: Rows, estimation_clusters: Tensor) -> Tensor:
    """Return, for each row (one unit in one tree), whether the tree's estimates use that unit."""
    sample = rows.sample
    cluster_is_used = take(estimation_clusters.flatten(), rows.clusters.position)
    if sample.study.network.closed:
        return take(cluster_is_used, rows.cluster)
    # If network ties cross clusters, an honest tree drops the estimation units whose exposure
    # depends on a discovery unit. A tree that estimates on all usable clusters drops no units.
    has_units = take(sample.bounds.diff(), rows.clusters.number) > 0
    is_honest = sum_by((has_units & ~cluster_is_used).long(), rows.clusters.tree, rows.trees) > 0
    allowed_sources = estimation_clusters | ~is_honest[:, None]
    kept = select_rows(sample, rows.replicate, estimation_clusters.long(), allowed_sources)
    n_units = len(sample.unit)
    return torch.isin(
        rows.tree.long() * n_units + rows.unit, kept.tree.long() * n_units + kept.unit
    )


def unit_measures(
    intervals: Intervals, truth: np.ndarray, weight: np.ndarray, replicate: np.ndarray, n: int
) -> Iterator[tuple[str, Term]]:
    """Yield the bias, MSE and coverage in each of `n` replicates, as weighted means over units.

    These are the measures of the paper's appendix. A unit without an estimate is left out of the
    bias and the MSE, and counts as not covered.
    """
    error = intervals.estimate - truth
    weight_if_estimated = weight * ~np.isnan(error)
    for name, values, weights in (
        ("bias", error, weight_if_estimated),
        ("mse", error**2, weight_if_estimated),
        ("coverage", intervals.cover(truth), weight),
    ):
        total_weight = np.bincount(replicate, weights, n)
        total = np.bincount(replicate, np.nan_to_num(values) * weights, n)
        yield name, (total / np.where(total_weight > 0, total_weight, 1), total_weight > 0)


def _find_rules(groups: LeafGroups, truth: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """List every tree's true rules: the sets of units that share a true effect other than 0.

    Return three arrays with one element per rule:
    - the index in `groups` of a group of units that belongs to the rule;
    - the rule's number in its tree, from 1, by increasing absolute effect and positive first;
    - whether the rule was found, which means that some leaf holds exactly its units.
    """
    order = np.flatnonzero(truth)
    order = order[np.lexsort((-truth[order], abs(truth[order]), groups.tree[order]))]
    if not len(order):
        return order, order, order > 0
    new_value = np.diff(truth[order], prepend=0) != 0
    new_tree = np.diff(groups.tree[order], prepend=-1) > 0
    starts = np.flatnonzero(new_value | new_tree)
    first_group = order[starts]
    tree = groups.tree[first_group]

    leaves = groups.leaf[order]
    in_one_leaf = np.maximum.reduceat(leaves, starts) == np.minimum.reduceat(leaves, starts)
    rule_size = np.add.reduceat(groups.size[order], starts)
    found = in_one_leaf & (rule_size == groups.sum_by_node(groups.size)[groups.leaf[first_group]])
    number = np.arange(len(tree)) - tree.searchsorted(tree) + 1
    is_discrete = np.bincount(tree)[tree] <= _MAX_RULES
    return first_group[is_discrete], number[is_discrete], found[is_discrete]


def _rule_measures(
    groups: LeafGroups, truth: np.ndarray, by_node: Intervals
) -> Iterator[tuple[str, int, Term]]:
    """Yield the measures of the paper's tables, which use only leaves that match a true rule."""
    group, number, found = _find_rules(groups, truth)
    tree, truth, leaves = groups.tree[group], truth[group], by_node.select(groups.leaf[group])

    def term(values: np.ndarray, included: np.ndarray) -> Term:
        included = included & ~np.isnan(values)
        trees = tree[included]
        return groups.sum_by_tree(trees, values[included]), groups.sum_by_tree(trees)

    # The paper compares absolute values, so the truth takes the sign of its estimate.
    error = abs(leaves.estimate) - abs(truth)
    yield "rules_found", 0, term(found, number > 0)
    yield "leaf_bias", 0, term(error, found)
    yield "leaf_mse", 0, term(error**2, found)
    yield "leaf_coverage", 0, term(leaves.cover(np.copysign(truth, leaves.estimate)), found)
    for rule in range(1, number.max(initial=0) + 1):
        is_rule = number == rule
        yield "true_effect", rule, term(truth, is_rule)
        yield "found", rule, term(found, is_rule)
        yield "estimate", rule, term(leaves.estimate, found & is_rule)
        yield "std_error", rule, term(leaves.std_error, found & is_rule)


@dataclass(frozen=True)
class TreesAndTruth:
    """The trees of some replicates, with the true effects of the units in their leaves."""

    fitted: FittedTrees
    effects: Sequence[Effect]
    groups: LeafGroups
    truth: np.ndarray  # (effects, groups) The true effects in each of `groups`; NaN if unknown.

    def measure(self) -> Measurements:
        """Return each replicate's contribution to every measure."""
        groups = self.groups
        intervals = node_intervals(self.fitted, LEVEL)
        n_nodes = to_numpy(self.fitted.trees.size)
        terms: dict[Key, Any] = {
            (ALL_EFFECTS, "split", 0): (n_nodes > 1, np.ones(groups.n_trees)),
            (ALL_EFFECTS, "leaves", 0): ((n_nodes + 1) // 2, np.ones(groups.n_trees)),
        }
        for row, (effect, truth) in enumerate(zip(self.effects, self.truth, strict=True)):
            if np.isnan(truth).any():
                continue
            name, by_node = str(effect), intervals.select(row)
            for measure, rule, term in _rule_measures(groups, truth, by_node):
                terms[name, measure, rule] = term
            targets = {"unit": truth}
            if not isinstance(effect, Contrast):  # Non-contrasts vary with degree within a leaf.
                targets["mean"] = groups.leaf_means(truth)[groups.leaf]
            by_group = by_node.select(groups.leaf)
            for prefix, target in targets.items():
                measures = unit_measures(by_group, target, groups.weight, groups.tree, len(n_nodes))
                terms |= {(name, f"{prefix}_{measure}", 0): term for measure, term in measures}
        rules_found = [term for key, term in terms.items() if key[1] == "rules_found"]
        terms[ALL_EFFECTS, "rules_found", 0] = np.sum(rules_found, 0)
        return Measurements.from_terms(terms)

    def node_truth(self) -> np.ndarray:
        """Return the mean true effects of each node's estimation units, shape (nodes, effects)."""
        groups = self.groups
        # Sum each true effect times the weights. The extra last column sums the weights alone.
        sums = np.stack([groups.sum_by_node(row * groups.weight) for row in (*self.truth, 1)], 1)
        parent = to_numpy(self.fitted.nodes.parent)
        depth = to_numpy(self.fitted.nodes.depth)
        for level in range(depth.max(), 0, -1):
            np.add.at(sums, parent[depth == level], sums[depth == level])
        return sums[:, :-1] / np.where(sums[:, -1:] > 0, sums[:, -1:], np.nan)

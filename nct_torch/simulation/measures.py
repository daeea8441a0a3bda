"""How well fitted trees find and estimate the true effects."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from nct_torch.data.checksums import VERSION, checksums
from nct_torch.errors import InputError
from nct_torch.estimation.contrasts import Contrast
from nct_torch.estimation.inference import critical_value
from nct_torch.inputs.labels import to_numpy
from nct_torch.kernels.tensors import arange_like
from nct_torch.models.batches import TreeBatch
from nct_torch.simulation.averages import EVERY_EFFECT, Key, Records
from nct_torch.simulation.known import KnownBatch, TrueEffects
from nct_torch.simulation.leaves import LeafGroups, group_units, runs_of
from nct_torch.tree.nodes import FittedTrees

LEVEL = 0.95
MOST_RULES = 16  # an effect with more distinct values in a replicate is continuous: it has no rules

Term = tuple[str, int, np.ndarray, np.ndarray]  # measure, rule, each replicate's total and count


@dataclass(frozen=True)
class Run:
    """The trees of some replicates, beside the truth."""

    fitted: FittedTrees
    groups: LeafGroups
    truth: np.ndarray  # (effects, groups)


@dataclass(frozen=True)
class _Intervals:
    """One effect in every node."""

    estimate: np.ndarray
    std_error: np.ndarray
    margin: np.ndarray


def compare(
    trees: TreeBatch, batch: KnownBatch, runs: list[tuple[int, int]] | None = None
) -> Iterator[Run]:
    """The trees beside the truth, a run at a time. Trees of other data are refused."""
    result = trees.result
    study = batch.study
    other = InputError(
        "These trees were not fitted on this batch. Give the batch that went to fit_batch."
    )
    shape = len(batch), int(study.replicate_bounds.diff().max())
    if trees.sides[:, 0].shape != shape or trees.sides.device != study.device:
        raise other
    if result.schema != study.schema:
        raise other
    true_effects = TrueEffects(batch, result.settings.report)
    for first, last in runs or runs_of(batch):
        fitted = result.fitted.part(first, last)
        sample = batch.sample_of(first, last).for_population(result.settings.population)
        differs = fitted.trees.checksum != checksums(sample)
        if (differs & (fitted.trees.checksum_version == VERSION)).any():
            raise other
        kind, values = true_effects.of(sample, first, last)
        replicate = arange_like(last - first, kind)
        estimation = trees.sides[first:last, 1]
        groups = group_units(fitted, sample, replicate, estimation, kind, values.shape[1])
        if (groups.by_leaf(groups.held_out) != to_numpy(fitted.estimates.n))[groups.leaf].any():
            raise other
        yield Run(fitted, groups, to_numpy(values)[:, groups.kind])


def _over_units(
    prefix: str, groups: LeafGroups, truth: np.ndarray, found: _Intervals
) -> Iterator[Term]:
    """The appendix's measures: means over each replicate's held-out units, then over replicates."""
    error = found.estimate[groups.leaf] - truth
    known = ~np.isnan(error)
    covered = abs(error) <= found.margin[groups.leaf]
    for name, values, among in (
        ("bias", error, known),
        ("mse", error**2, known),
        ("coverage", covered, True),
    ):
        weight = groups.weight * among
        units = groups.by_tree(groups.tree, weight)
        total = groups.by_tree(groups.tree, np.nan_to_num(values) * weight)
        yield f"{prefix}_{name}", 0, total / np.where(units > 0, units, 1), units > 0


def _rules(groups: LeafGroups, truth: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each rule of each tree: one of its groups, its number, and whether it is just a leaf."""
    order = np.flatnonzero(truth)
    order = order[np.lexsort((-truth[order], abs(truth[order]), groups.tree[order]))]
    if not len(order):
        return order, order, order > 0
    new_value = np.diff(truth[order], prepend=0) != 0
    new_tree = np.diff(groups.tree[order], prepend=-1) > 0
    begins = np.flatnonzero(new_value | new_tree)
    first = order[begins]
    tree = groups.tree[first]

    leaves = groups.leaf[order]
    one_leaf = np.maximum.reduceat(leaves, begins) == np.minimum.reduceat(leaves, begins)
    size = np.add.reduceat(groups.size[order], begins)
    found = one_leaf & (size == groups.by_leaf(groups.size)[groups.leaf[first]])
    number = np.arange(len(tree)) - tree.searchsorted(tree) + 1
    few = np.bincount(tree)[tree] <= MOST_RULES
    return first[few], number[few], found[few]


def _over_rules(groups: LeafGroups, truth: np.ndarray, leaves: _Intervals) -> Iterator[Term]:
    """The tables' measures: over the rightly found leaves of all replicates, on absolute values."""
    first, number, found = _rules(groups, truth)
    tree = groups.tree[first]
    leaf = groups.leaf[first]
    truth = truth[first]

    def term(name: str, rule: int, values: np.ndarray, among: np.ndarray) -> Term:
        among = among & ~np.isnan(values)
        return name, rule, groups.by_tree(tree[among], values[among]), groups.by_tree(tree[among])

    error = abs(leaves.estimate[leaf]) - abs(truth)
    yield term("rules_found", 0, found, number > 0)
    yield term("leaf_bias", 0, error, found)
    yield term("leaf_mse", 0, error**2, found)
    yield term("leaf_coverage", 0, abs(error) <= leaves.margin[leaf], found)
    for rule in range(1, number.max(initial=0) + 1):
        yield term("true_effect", rule, truth, number == rule)
        yield term("found", rule, found, number == rule)
        yield term("estimate", rule, leaves.estimate[leaf], found & (number == rule))
        yield term("std_error", rule, leaves.std_error[leaf], found & (number == rule))


def measure(run: Run, trees: TreeBatch) -> Records:
    """Each replicate's part in every measure."""
    groups = run.groups
    estimates = run.fitted.estimates
    estimate = to_numpy(estimates.estimate).T
    std_error = to_numpy(estimates.std_error).T
    margin = critical_value(LEVEL, to_numpy(estimates.df).T) * std_error
    nodes = to_numpy(run.fitted.trees.size)
    terms: dict[Key, Any] = {
        (EVERY_EFFECT, "split", 0): (nodes > 1, np.ones(groups.trees)),
        (EVERY_EFFECT, "leaves", 0): ((nodes + 1) // 2, np.ones(groups.trees)),
    }
    names = trees.result.effects
    for row, effect in enumerate(trees.result.settings.report):
        truth = run.truth[row]
        found = _Intervals(estimate[row], std_error[row], margin[row])
        listed = [*_over_rules(groups, truth, found), *_over_units("unit", groups, truth, found)]
        if not isinstance(effect, Contrast):  # these vary with the degree inside every leaf
            listed += _over_units("mean", groups, groups.leaf_means(truth)[groups.leaf], found)
        terms |= {(names[row], name, rule): term for name, rule, *term in listed}
    by_effect = [terms[name, "rules_found", 0] for name in names]
    terms[EVERY_EFFECT, "rules_found", 0] = np.sum(by_effect, 0)
    total, count = np.array(list(terms.values()), dtype=np.float64).transpose(1, 2, 0)
    return Records(list(terms), total, count)


def node_truth(run: Run) -> np.ndarray:
    """(nodes, effects) the mean true effect of the units that each node was estimated on."""
    groups = run.groups
    sums = np.stack([groups.by_leaf(own * groups.weight) for own in (*run.truth, 1)], 1)
    parent = to_numpy(run.fitted.nodes.parent)
    depth = to_numpy(run.fitted.nodes.depth)
    for level in range(depth.max(), 0, -1):
        np.add.at(sums, parent[depth == level], sums[depth == level])
    return sums[:, :-1] / np.where(sums[:, -1:] > 0, sums[:, -1:], np.nan)

"""How well fitted trees find and estimate the true effects."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from nct_torch._tensors import compact, owners, sum_by, take
from nct_torch.data.checksums import checksums
from nct_torch.data.labels import to_numpy
from nct_torch.errors import InputError
from nct_torch.estimation.contrasts import as_contrast
from nct_torch.estimation.inference import critical_value
from nct_torch.models.batches import TreeBatch
from nct_torch.simulation.averages import EVERY_EFFECT, Averages, Key, Records
from nct_torch.simulation.simulate import SimulatedBatch

LEVEL = 0.95
MOST_RULES = (
    16  # an effect with more distinct values in a replicate is continuous, and has no rules
)

Term = tuple[
    str, int, np.ndarray, np.ndarray
]  # measure, rule, and each replicate's total and count


@dataclass(frozen=True)
class _Groups:
    """The eligible units, grouped by leaf and by kind, in the order of the trees."""

    trees: int
    tree: np.ndarray
    leaf: np.ndarray
    kind: np.ndarray
    size: np.ndarray
    estimation: np.ndarray  # how many of them are in estimation clusters

    def add_up(self, tree: np.ndarray, values: Any = None) -> np.ndarray:
        return np.bincount(tree, values, self.trees).astype(np.float64)


def _group_units(trees: TreeBatch, batch: SimulatedBatch) -> _Groups:
    study, fitted, position = batch.study, trees.result.fitted, batch.sample.unit
    cluster = take(study.network.cluster, position)
    tree = take(owners(study.replicates, study.network.clusters), cluster)
    leaf = fitted.nodes.leaves(study.covariates, position, take(fitted.bounds, tree))
    kinds = len(batch.truth.means)
    key, group = compact(leaf * kinds + take(batch.truth.kind, position), len(fitted.tree) * kinds)
    estimation = take(trees.sides[:, 1].flatten(), cluster).long()
    sizes = [torch.bincount(group), sum_by(estimation, group, len(key))]
    columns = [take(fitted.tree, key // kinds), key // kinds, key % kinds, *sizes]
    return _Groups(len(trees), *map(to_numpy, columns))


def _over_units(
    groups: _Groups, truth: np.ndarray, estimate: np.ndarray, margin: np.ndarray
) -> Iterator[Term]:
    """The appendix's measures: a mean over each replicate's estimation units, then over replicates."""
    error = estimate[groups.leaf] - truth
    known, covered = ~np.isnan(error), abs(error) <= margin[groups.leaf]
    for name, values, among in (
        ("bias", error, known),
        ("mse", error**2, known),
        ("coverage", covered, True),
    ):
        weight = groups.estimation * among
        units = groups.add_up(groups.tree, weight)
        yield (
            f"unit_{name}",
            0,
            groups.add_up(groups.tree, np.nan_to_num(values) * weight) / units.clip(1),
            units > 0,
        )


def _rules(groups: _Groups, truth: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each rule of each tree: one of its groups, its number from 1, and whether a leaf has just its units."""
    order = np.flatnonzero(truth)
    order = order[np.lexsort((-truth[order], abs(truth[order]), groups.tree[order]))]
    if not len(order):
        return order, order, order > 0
    begins = np.flatnonzero(
        np.diff(truth[order], prepend=0).astype(bool)
        | (np.diff(groups.tree[order], prepend=-1) > 0)
    )
    first = order[begins]
    tree, leaf = groups.tree[first], groups.leaf[first]
    one_leaf = np.maximum.reduceat(groups.leaf[order], begins) == np.minimum.reduceat(
        groups.leaf[order], begins
    )
    found = one_leaf & (
        np.add.reduceat(groups.size[order], begins) == np.bincount(groups.leaf, groups.size)[leaf]
    )
    number, few = (
        np.arange(len(tree)) - tree.searchsorted(tree) + 1,
        np.bincount(tree)[tree] <= MOST_RULES,
    )
    return first[few], number[few], found[few]


def _over_rules(
    groups: _Groups,
    truth: np.ndarray,
    estimate: np.ndarray,
    std_error: np.ndarray,
    margin: np.ndarray,
) -> Iterator[Term]:
    """The tables' measures: over the correctly found leaves of all replicates, on absolute values."""
    first, number, found = _rules(groups, truth)
    tree, leaf, truth = groups.tree[first], groups.leaf[first], truth[first]

    def term(name: str, rule: int, values: np.ndarray, among: np.ndarray) -> Term:
        among = among & ~np.isnan(values)
        return name, rule, groups.add_up(tree[among], values[among]), groups.add_up(tree[among])

    error = abs(estimate[leaf]) - abs(truth)
    yield term("rules_found", 0, found, number > 0)
    yield term("leaf_bias", 0, error, found)
    yield term("leaf_mse", 0, error**2, found)
    yield term("leaf_coverage", 0, abs(error) <= margin[leaf], found)
    for rule in range(1, number.max(initial=0) + 1):
        yield term("true_effect", rule, truth, number == rule)
        yield term("found", rule, found, number == rule)
        yield term("estimate", rule, estimate[leaf], found & (number == rule))
        yield term("std_error", rule, std_error[leaf], found & (number == rule))


def measure(trees: TreeBatch, batch: SimulatedBatch) -> Records:
    """Each replicate's part in every measure."""
    if not isinstance(trees, TreeBatch) or not isinstance(batch, SimulatedBatch):
        raise InputError(
            "evaluate needs the trees from fit_batch, then the batch from nct.simulate that they were fitted on; "
            f"not {type(trees).__name__} and {type(batch).__name__}."
        )
    result, study = trees.result, batch.study
    other = InputError(
        "These trees were not fitted on this batch. Give the batch that went to fit_batch."
    )
    fitted, shape = result.fitted, (len(batch), study.network.clusters // len(batch))
    if (
        trees.sides[:, 0].shape != shape
        or result.schema != study.schema
        or trees.sides.device != study.device
    ):
        raise other
    if not torch.equal(fitted.trees.checksum, checksums(batch.sample)):
        raise other
    groups = _group_units(
        trees, batch
    )  # the checksum ignores covariates; other ones fill the leaves differently
    if (
        np.bincount(groups.leaf, groups.estimation)[groups.leaf]
        != to_numpy(fitted.estimates.n)[groups.leaf]
    ).any():
        raise other

    estimate, std_error, df = (
        to_numpy(getattr(fitted.estimates, n)).T for n in ("estimate", "std_error", "df")
    )
    margin = critical_value(LEVEL, df) * std_error
    truths = to_numpy(batch.truth.effects(list(map(as_contrast, result.settings.report)))).round(
        10
    )  # equal sums may round apart
    nodes, ones = to_numpy(fitted.trees.size), np.ones(len(trees))
    terms: dict[Key, Any] = {
        (EVERY_EFFECT, "split", 0): (nodes > 1, ones),
        (EVERY_EFFECT, "leaves", 0): ((nodes + 1) // 2, ones),
    }
    for row, effect in enumerate(result.effects):
        truth = truths[row, groups.kind]
        for name, rule, *term in (
            *_over_rules(groups, truth, estimate[row], std_error[row], margin[row]),
            *_over_units(groups, truth, estimate[row], margin[row]),
        ):
            terms[effect, name, rule] = term
    terms[EVERY_EFFECT, "rules_found", 0] = np.sum(
        [terms[e, "rules_found", 0] for e in result.effects], 0
    )
    total, count = np.array(list(terms.values()), dtype=np.float64).transpose(1, 2, 0)
    return Records(list(terms), total, count)


def evaluate(trees: TreeBatch, batch: SimulatedBatch) -> pd.DataFrame:
    """The paper's measures of `trees`, fitted on the simulated `batch`: a row per effect, rule and measure.

    An effect's *rules* are the groups of units that share a true effect other than 0. They are numbered from 1
    by the size of that effect, positive first. A rule is found when a leaf holds exactly its eligible units.
    Rule 0 marks the rows about no one rule, and the effect `"all"` those about the whole tree.

    Measures:
        split, leaves: the share of trees that split, and the mean number of leaves.
        rules_found, found: the share of the rules that were found; the share of trees that found this one.
        true_effect, estimate, std_error: of one rule; the last two over the trees that found it.
        leaf_bias, leaf_mse, leaf_coverage: over the found leaves, on absolute values, as in the paper's tables.
        unit_bias, unit_mse, unit_coverage: over all estimation units, as in the paper's appendix.

    Each `value` comes with its `mc_error`, and the number of `replicates` that it rests on. Bias is estimate
    less truth. Intervals are at 95%, and a missing one does not cover.
    """
    return Averages().add(measure(trees, batch)).table()

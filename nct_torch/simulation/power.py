"""Before the field work: how often would a tree find a subgroup, and how sure would it be?"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from tqdm import tqdm

from nct_torch._options import check_share, check_whole
from nct_torch.data.experiment import Experiment, check_is_experiment
from nct_torch.errors import InputError
from nct_torch.estimation.contrasts import Contrast, as_contrast
from nct_torch.estimation.inference import critical_value
from nct_torch.inputs.labels import to_numpy
from nct_torch.models.batches import TreeBatch
from nct_torch.models.tree import NetworkCausalTree
from nct_torch.simulation.blocks import own_discovery
from nct_torch.simulation.leaves import group_units, runs_of
from nct_torch.simulation.power_curve import PowerCurve
from nct_torch.simulation.repeats import warnings_once
from nct_torch.simulation.subgroups import read_subgroup
from nct_torch.simulation.trials import Outcomes, Trials, check_finite
from nct_torch.simulation.truth import check_effects
from nct_torch.tree.settings import named_effects, target_weights

_PILOT = 20  # draws that set the default effect sizes
_STEPS = 6  # from 0 to the largest of those
_LARGEST = (6, 9, 13, 20)  # sizes to try, in standard errors of the subgroup's difference


@dataclass(frozen=True)
class _Question:
    """Everything but the effect's size."""

    experiment: Experiment
    inside: Tensor  # (units,) the subgroup
    outcomes: Outcomes
    tree: NetworkCausalTree
    seed: int
    tolerance: float
    level: float

    def trials(self, size: float, replicates: int) -> Trials:
        return Trials(self.experiment, self.inside, self.outcomes, size, replicates, self.seed)

    def fit(self, batch: Trials, **changes: Any) -> TreeBatch:
        """Each draw has its own honest split."""
        tree = type(self.tree)(**self.tree.get_params() | changes)
        discovery = own_discovery(batch, batch.sample_of(0, 1), tree, self.seed)
        return tree.fit_batch(batch, discovery=discovery)

    @property
    def share(self) -> float:
        """The subgroup's, among the eligible units."""
        return float(self.inside[self.experiment.sample.eligible].double().mean())


def _tree_for(tree: Any, effect: Contrast, experiment: Experiment, seed: int) -> NetworkCausalTree:
    """A copy that estimates this effect alone and, unless told otherwise, looks for it."""
    tree = NetworkCausalTree.recommended() if tree is None else tree
    if not isinstance(tree, NetworkCausalTree):
        raise InputError(f"tree must be a NetworkCausalTree, not {type(tree).__name__}.")
    changes: dict[str, Any] = {"report": [effect]}
    if tree.random_state is None:
        changes["random_state"] = seed
    if tree.effects is None and effect not in target_weights(None, experiment.required_cells):
        changes["effects"] = effect
    return type(tree)(**tree.get_params() | changes)


def _given_sizes(given: Any) -> list[float]:
    given = to_numpy(given)
    sizes = list(given) if np.ndim(given) else [given]
    if not sizes:
        raise InputError("effect_size lists no size. Give one, or leave it out.")
    for size in sizes:
        check_finite("effect_size", size)
    return sorted(set(map(float, sizes)))


def _subgroup_leaves(
    question: _Question, trees: TreeBatch, batch: Trials
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each tree: whether it found the subgroup; the leaf that holds most of the subgroup,
    counted over all trees; and the subgroup's share of that leaf's held-out units."""
    sample = batch.sample_of(0, 1)
    kind = question.inside.long()
    everything = trees.result.fitted
    parts = []
    for first, last in runs_of(batch):
        fitted = everything.part(first, last)
        replicate = torch.zeros_like(fitted.trees.size)
        groups = group_units(fitted, sample, replicate, trees.sides[first:last, 1], kind, 2)
        members = groups.by_leaf(groups.size * groups.kind)
        others = groups.by_leaf(groups.size) - members
        tree = to_numpy(fitted.tree)
        misplaced = groups.by_tree(tree, np.minimum(members, others))
        smaller = np.minimum(groups.by_tree(tree, members), groups.by_tree(tree, others))
        leaf = np.lexsort((-members, tree))[to_numpy(fitted.bounds[:-1])]
        found = misplaced <= question.tolerance * smaller
        purity = groups.leaf_means(groups.kind)[leaf]
        parts.append((found, leaf + int(everything.bounds[first]), purity))
    found, leaf, purity = map(np.concatenate, zip(*parts, strict=True))
    return found, leaf, purity


def _by_draw(question: _Question, size: float, replicates: int) -> pd.DataFrame:
    """A row per draw. What concerns the subgroup's leaf is missing unless it was found."""
    batch = question.trials(size, replicates)
    trees = question.fit(batch)
    fitted = trees.result.fitted
    found, leaf, purity = _subgroup_leaves(question, trees, batch)
    estimate = to_numpy(fitted.estimates.estimate[:, 0])
    margin = critical_value(question.level, to_numpy(fitted.estimates.df[:, 0]))
    margin = margin * to_numpy(fitted.estimates.std_error[:, 0])
    truth = question.outcomes.base_effect + size * purity
    differs = trees.heterogeneity()["p_value"].to_numpy() < 1 - question.level
    columns = {
        "split": to_numpy(fitted.trees.size) > 1,
        "found": found,
        "confirmed": found & differs,
        "estimate": np.where(found, estimate[leaf], np.nan),
        "ci_width": np.where(found, 2 * margin[leaf], np.nan),
        "coverage": np.where(found, abs(estimate[leaf] - truth) <= margin[leaf], np.nan),
        "overall_ci_width": 2 * margin[to_numpy(fitted.bounds[:-1])],
    }
    return pd.DataFrame(columns, dtype=float)


def _default_sizes(question: _Question) -> list[float]:
    """Round sizes from 0 to one at which a few trial draws nearly always confirm the subgroup."""
    pilot = question.fit(question.trials(0, _PILOT), max_depth=0)
    error = pilot.summary()["std_error"].median() / math.sqrt(question.share * (1 - question.share))
    if not error > 0:
        raise InputError(
            f"The held-out clusters have too few units in the cells of {question.outcomes.effect} "
            "to give it a standard error. Change the design or the exposure, or add clusters."
        )
    room = math.inf
    if question.outcomes.outcome_sd is None:
        room = 1 - float(question.outcomes.means(0, len(question.experiment.cells) // 2).max())
    for multiple in _LARGEST:
        largest = min(multiple * error, room)
        if largest == room or _by_draw(question, largest, _PILOT)["confirmed"].mean() > 0.9:
            break
    step = _round_step(max(largest, 1e-9) / _STEPS)
    sizes = [float(f"{number * step:.6g}") for number in range(_STEPS + 1)]
    return [size for size in sizes if size <= room + 1e-9]


def _round_step(step: float) -> float:
    scale = 10.0 ** math.floor(math.log10(step))
    return scale * min((1, 1.5, 2, 2.5, 3, 4, 5, 7.5, 10), key=lambda own: abs(own * scale - step))


def _averaged(draws: pd.DataFrame) -> dict[str, float]:
    row = {}
    for name, values in draws.items():
        row[str(name)] = values.mean()
        row[f"{name}_mc_error"] = values.sem()
    return row


def power(
    experiment: Experiment,
    subgroup: Any,
    *,
    effect_size: float | Sequence[float] | None = None,
    effect: Any = None,
    base_effect: float = 0.0,
    outcome_mean: float = 0.0,
    outcome_sd: float | None = None,
    binary: bool = False,
    icc: float = 0.0,
    tree: NetworkCausalTree | None = None,
    tolerance: float = 0.2,
    level: float = 0.95,
    replicates: int = 200,
    seed: int = 0,
    progress: bool = False,
) -> PowerCurve:
    """How often a tree would find a subgroup on your network, and how wide its interval would be.

    Each draw assigns the treatments anew by the experiment's design, makes up outcomes, splits the
    clusters and fits the tree. Any outcomes that the experiment has are not used.

    Args:
        experiment: the units, network and design. Its treatment and outcome may be None.
        subgroup: a column of 0s and 1s, conditions such as `"age>=50 and region=north"`, or a 0 or
            1 per unit.
        effect_size: how much larger the effect is in the subgroup than outside it, in the
            outcome's units: one size or several. By default about seven that span the curve.
        effect: the contrast that differs; by default `"treatment"`, or the first that the design
            allows. Effects add up: treatment does the same with and without exposure.
        base_effect: the effect outside the subgroup.
        outcome_mean: of units that are neither treated nor exposed.
        outcome_sd: the standard deviation of the normal noise; 1 by default.
        binary: the outcome is 0 or 1. `outcome_mean` and the effects are then probabilities.
        icc: the share of the noise's variance that is common to a cluster. For a binary outcome,
            that of the normal which is cut to make it.
        tree: the settings to fit with; by default `NetworkCausalTree.recommended()`.
        tolerance: the subgroup is *found* when the units on the wrong side of the tree's splits
            number at most this share of the subgroup or of the rest, whichever is smaller.
        level: of the intervals, and of the held-out test that *confirms* a subgroup.
        replicates: the draws at each size.
        seed: of the draws, which all sizes share.
        progress: show a bar on standard error.

    Returns:
        A curve with `summary()`, `plot()` and `size_for(0.8)`. Printing it gives the findings.

    Example:
        >>> curve = nct.power(nct.simulate()[0], "x1=1", effect_size=[0, 3], replicates=20)
        >>> curve.summary().found.round().tolist()
        [0.0, 1.0]
    """
    check_is_experiment(experiment, planned=True)
    check_whole("replicates", replicates, 2)
    check_whole("seed", seed, 0)
    check_share("level", level)
    check_finite("tolerance", tolerance)
    if not 0 <= tolerance < 1:
        raise InputError(f"tolerance must be at least 0 and below 1, not {tolerance!r}.")
    if binary and outcome_sd is not None:
        raise InputError("A binary outcome's spread follows from its mean. Leave outcome_sd out.")
    if not experiment.study.schema.names:
        raise InputError("There are no covariates for a tree to split on. Give some.")
    levels = len(experiment.cells) // 2
    effect = as_contrast(named_effects(experiment.required_cells)[0] if effect is None else effect)
    check_effects({effect: 0}, levels)
    if outcome_sd is None and not binary:
        outcome_sd = 1.0
    outcomes = Outcomes(effect, base_effect, outcome_mean, outcome_sd, icc)
    tree = _tree_for(tree, effect, experiment, seed)

    with warnings_once() as raised:
        inside = read_subgroup(experiment, subgroup)
        question = _Question(experiment, inside, outcomes, tree, int(seed), tolerance, level)
        if question.share in (0, 1):
            who = "all" if question.share else "none"
            raise InputError(f"The subgroup holds {who} of the eligible units. Choose another.")
        sizes = _default_sizes(question) if effect_size is None else _given_sizes(effect_size)
        for size in sizes:
            outcomes.means(size, levels)  # refuses a size before any long work
        rows = [
            {"effect_size": size} | _averaged(_by_draw(question, size, int(replicates)))
            for size in tqdm(sizes, unit="size", leave=False, disable=not progress)
        ]
    return PowerCurve(
        table=pd.DataFrame(rows).assign(replicates=int(replicates)),
        subgroup=subgroup if isinstance(subgroup, str) else "the subgroup",
        share=question.share,
        units=int(experiment.sample.eligible.sum()),
        clusters=len(experiment.clusters),
        outcomes=outcomes,
        estimator=tree.estimator,
        tolerance=tolerance,
        level=level,
        warnings=tuple(raised),
    )

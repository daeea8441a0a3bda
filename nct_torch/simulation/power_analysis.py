"""Estimate, before the field work, how often a tree would find a subgroup."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from tqdm import tqdm

from nct_torch._options import check_seed, check_share, check_whole
from nct_torch.data.experiment import Experiment, check_is_experiment
from nct_torch.data.redraws import Redraws
from nct_torch.data.sample import Sample
from nct_torch.errors import InputError
from nct_torch.estimation.contrasts import Contrast, as_contrast
from nct_torch.inputs.labels import to_numpy
from nct_torch.kernels.random import hash_key, seed_key, uniform
from nct_torch.kernels.tensors import arange_like, take
from nct_torch.models.batches import TreeBatch
from nct_torch.models.tree import NetworkCausalTree
from nct_torch.simulation.evaluation import replicate_ranges, warnings_once
from nct_torch.simulation.measures import group_by_leaf, node_intervals
from nct_torch.simulation.methods import as_estimator, draw_discovery_clusters
from nct_torch.simulation.power_curve import OutcomeModel, PowerCurve
from nct_torch.simulation.scenarios import MAX_REPLICATES
from nct_torch.simulation.subgroups import read_subgroup
from nct_torch.simulation.truth import check_finite, check_true_effects, means_from_contrasts
from nct_torch.tree.settings import named_effects, target_weights

_PILOT_DRAWS = 20  # The default effect sizes are chosen from this many draws.
_N_STEPS = 6  # The default effect sizes go from 0 to the largest in this many equal steps.
# Candidates for the largest default effect size. Each is a multiple of the standard error of the
# difference in effect between the subgroup and the other units.
_LARGEST_SIZES = (6, 9, 13, 20)
# Ids of the random streams for unit and cluster noise. Treatments are drawn from another stream.
_UNIT_STREAM, _CLUSTER_STREAM = -11, -12


def _check_outcome_model(model: OutcomeModel) -> None:
    for name in ("base_effect", "outcome_mean", "icc"):
        check_finite(name, getattr(model, name))
    if not 0 <= model.icc < 1:
        raise InputError(f"icc must be at least 0 and below 1, not {model.icc!r}.")
    if model.outcome_sd is not None:
        check_finite("outcome_sd", model.outcome_sd)
        if model.outcome_sd <= 0:
            raise InputError(f"outcome_sd must be above 0, not {model.outcome_sd!r}.")
    elif not 0 < model.outcome_mean < 1:
        raise InputError(
            "A binary outcome needs outcome_mean, the share of 1s without treatment. It must be "
            f"above 0 and below 1, not {model.outcome_mean!r}."
        )


def _mean_outcomes(model: OutcomeModel, size: float, experiment: Experiment) -> Tensor:
    """Return each cell's mean outcome, in two rows: outside the subgroup, and then inside it."""
    effects = model.base_effect + torch.tensor([0, size], dtype=torch.float64)
    n_levels = len(experiment.cells) // 2
    means = model.outcome_mean + means_from_contrasts({model.effect: effects}, n_levels)
    worst = float(means.flatten()[(means - 0.5).abs().argmax()])
    if model.outcome_sd is None and abs(worst - 0.5) > 0.5 + 1e-9:
        raise InputError(
            f"With an effect_size of {size:g}, a binary outcome would be 1 with probability "
            f"{worst:g}. Give effects as shares, such as 0.1, that keep it from 0 to 1."
        )
    return means


class NoisyRedraws(Redraws):
    """Redraws the treatments, and adds new noise to the outcomes whenever a sample is built."""

    def __init__(self, plan: "PowerPlan", size: float, replicates: int):
        experiment = plan.experiment
        means = _mean_outcomes(plan.model, size, experiment).to(plan.inside.device)
        potential_outcomes = means[plan.inside[experiment.place].long()]
        super().__init__(experiment, potential_outcomes, replicates, plan.seed)
        self.model = plan.model

    @torch.inference_mode()
    def sample_of(self, first: int, last: int) -> Sample:
        sample, network = super().sample_of(first, last), self.study.network
        key = seed_key(self.seed, self.study.device)
        draws = first + arange_like(last - first, key)[:, None]

        def normal(stream: int, count: int) -> Tensor:
            keys = hash_key(hash_key(key, stream), arange_like(count, key))
            return torch.special.ndtri(uniform(keys, draws).clamp_(min=2.0**-54))

        noise = normal(_UNIT_STREAM, network.size)
        if icc := self.model.icc:
            shared = take(normal(_CLUSTER_STREAM, network.clusters), network.cluster)
            noise = math.sqrt(1 - icc) * noise + math.sqrt(icc) * shared
        mean, noise, sd = sample.all_outcomes, noise.flatten(), self.model.outcome_sd
        outcome = torch.special.ndtr(noise) < mean if sd is None else mean + sd * noise
        return sample.with_outcome(outcome.to(mean.dtype))


@dataclass(frozen=True)
class PowerPlan:
    """Everything that a power analysis holds fixed while the effect size varies."""

    experiment: Experiment
    inside: Tensor  # (units,) Whether each unit is in the subgroup.
    model: OutcomeModel
    tree: NetworkCausalTree
    seed: int
    tolerance: float
    level: float


def _fit(plan: PowerPlan, batch: NoisyRedraws, **changes: Any) -> TreeBatch:
    tree = type(plan.tree)(**plan.tree.get_params(deep=False) | changes)
    discovery = draw_discovery_clusters(batch, batch.sample_of(0, 1), tree, plan.seed)
    return tree.fit_batch(batch, discovery=discovery)


def _tree_for_effect(given: Any, effect: Contrast, cells: Any, seed: int) -> NetworkCausalTree:
    """Return a copy of the tree that reports only this effect, and by default splits on it too."""
    tree = NetworkCausalTree.recommended() if given is None else given
    tree = as_estimator(tree) if isinstance(tree, str) or callable(tree) else tree
    if not isinstance(tree, NetworkCausalTree):
        raise InputError(f"tree must be a NetworkCausalTree or 'discover', not {given!r}.")
    if tree.estimate_on == "all_corrected" and tree.split_alpha is None:
        raise InputError(
            "Without held-out clusters, only `split_alpha` confirms a subgroup. Set it."
        )
    changes: dict[str, Any] = {"report": [effect]}
    if tree.random_state is None:
        changes["random_state"] = seed
    if tree.effects is None and effect not in target_weights(None, cells):
        changes["effects"] = effect
    return type(tree)(**tree.get_params(deep=False) | changes)


def _locate_subgroup(plan: PowerPlan, trees: TreeBatch, batch: NoisyRedraws) -> list[np.ndarray]:
    """Return three arrays that describe how well each tree isolates the subgroup.

    The first says whether the tree found the subgroup. The second is the leaf with the most members
    (nodes are numbered across trees). The third is their share of that leaf's estimation units.
    """
    sample, kind = batch.sample_of(0, 1), plan.inside.long()
    parts = []
    for first, last in replicate_ranges(batch):
        fitted = trees.result.fitted.part(first, last)
        replicate = torch.zeros_like(fitted.trees.size)
        groups = group_by_leaf(fitted, sample, replicate, trees.sides[first:last, 1], kind, 2)
        tree = to_numpy(fitted.tree)
        members = groups.sum_by_node(groups.size * groups.kind)
        others = groups.sum_by_node(groups.size) - members
        misplaced = groups.sum_by_tree(tree, np.minimum(members, others))
        smaller = np.minimum(groups.sum_by_tree(tree, members), groups.sum_by_tree(tree, others))
        leaf = np.lexsort((-members, tree))[to_numpy(fitted.bounds[:-1])]
        purity = groups.leaf_means(groups.kind)[leaf]
        first_node = int(trees.result.fitted.bounds[first])
        parts.append((misplaced <= plan.tolerance * smaller, first_node + leaf, purity))
    return list(map(np.concatenate, zip(*parts, strict=True)))


def _measure_draws(plan: PowerPlan, size: float, replicates: int) -> pd.DataFrame:
    """Return a row of results for each simulated experiment.

    The subgroup's estimate, interval width and coverage are NaN if the tree did not find it.
    """
    batch = NoisyRedraws(plan, size, replicates)
    trees = _fit(plan, batch)
    fitted = trees.result.fitted
    found, leaf, purity = _locate_subgroup(plan, trees, batch)
    intervals = node_intervals(fitted, plan.level).select(0)
    width = intervals.ci_high - intervals.ci_low
    covers = intervals.select(leaf).cover(plan.model.base_effect + size * purity)
    roots = to_numpy(fitted.bounds[:-1])
    if plan.tree.estimate_on == "all_corrected":  # The root's split test allows for the search.
        p_value = to_numpy(fitted.nodes.p_value)[roots]
    else:
        p_value = trees.heterogeneity()["p_value"].to_numpy()
    columns = {
        "split": to_numpy(fitted.trees.size) > 1,
        "found": found,
        "confirmed": found & (p_value < 1 - plan.level),
        "estimate": np.where(found, intervals.estimate[leaf], np.nan),
        "ci_width": np.where(found, width[leaf], np.nan),
        "coverage": np.where(found, covers, np.nan),
        "overall_ci_width": width[roots],
    }
    return pd.DataFrame(columns, dtype=float)


def _default_sizes(plan: PowerPlan, share: float) -> list[float]:
    """Return round effect sizes, from 0 up to one whose power in pilot draws exceeds 90%."""
    pilot = _fit(plan, NoisyRedraws(plan, 0, _PILOT_DRAWS), max_depth=0)
    std_error = pilot.summary()["std_error"].median() / math.sqrt(share * (1 - share))
    if not std_error > 0:
        raise InputError(
            f"The estimation clusters have too few units in the cells of {plan.model.effect} to "
            "give it a standard error. Change the design or the exposure, or add clusters."
        )
    limit = math.inf
    if plan.model.outcome_sd is None:  # A probability cannot exceed 1.
        limit = 1 - float(_mean_outcomes(plan.model, 0, plan.experiment).max())
    for multiple in _LARGEST_SIZES:
        largest = min(multiple * std_error, limit)
        if largest == limit or _measure_draws(plan, largest, _PILOT_DRAWS).confirmed.mean() > 0.9:
            break
    exact_step = max(largest, 1e-9) / _N_STEPS
    steps = np.array([1, 1.5, 2, 2.5, 3, 4, 5, 7.5, 10]) * 10.0 ** math.floor(
        math.log10(exact_step)
    )
    step = steps[abs(steps - exact_step).argmin()]
    sizes = [float(f"{number * step:.6g}") for number in range(_N_STEPS + 1)]
    return [size for size in sizes if size <= limit + 1e-9]


def _check_sizes(effect_size: Any) -> list[float]:
    given = to_numpy(effect_size)
    sizes = list(given) if np.ndim(given) else [given]
    if not sizes:
        raise InputError("effect_size lists no size. Give one, or leave it out.")
    for size in sizes:
        check_finite("effect_size", size)
    return sorted(set(map(float, sizes)))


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
    tree: Any = None,
    tolerance: float = 0.2,
    level: float = 0.95,
    replicates: int = 200,
    seed: int = 0,
    progress: bool = False,
) -> PowerCurve:
    """Estimate how often a tree would find a subgroup on your network, and how precisely.

    Each draw assigns new treatments by the experiment's design, simulates outcomes and fits the
    tree. The experiment's own outcomes, if it has any, are not used.

    Args:
        experiment: the units, network and design. Its treatment and outcome may be None.
        subgroup: the name of a 0/1 column, conditions such as `"age>=50 and region=north"`, or an
            array with a 0 or 1 for each unit.
        effect_size: how much larger the effect is in the subgroup than outside it, in the outcome's
            units. Give one size or several. The default is about seven, from 0 up to high power.
        effect: the contrast that differs in the subgroup. The default is `"treatment"`, or the
            first that the design allows. The simulated treatment and exposure do not interact.
        base_effect: the effect outside the subgroup.
        outcome_mean: the mean outcome of units that are neither treated nor exposed.
        outcome_sd: the standard deviation of the normal noise; 1 by default.
        binary: the outcome is 0 or 1. `outcome_mean` and the effects are then probabilities.
        icc: the intracluster correlation of the noise. For a binary outcome, it applies to the
            latent normal variable that is thresholded to give 0 or 1.
        tree: `"discover"`, or a `NetworkCausalTree` with the settings to use. The default is
            `NetworkCausalTree.recommended()`.
        tolerance: the subgroup counts as *found* if the tree misclassifies at most `tolerance * m`
            units, where m is the size of the subgroup or of its complement, whichever is smaller.
        level: the confidence level of the intervals, and of the test that *confirms* a subgroup.
        replicates: the number of draws at each size.
        seed: the random seed. All effect sizes use the same treatments and noise.
        progress: show a progress bar on standard error.

    Returns:
        A curve with `summary()`, `plot()` and `size_for(0.8)`. Printing it gives the findings.

    Example:
        >>> curve = nct.power(nct.simulate()[0], "x1=1", effect_size=[0, 3], replicates=20)
        >>> curve.summary().found.round().tolist()
        [0.0, 1.0]
    """
    check_is_experiment(experiment, planned=True)
    check_whole("replicates", replicates, 2, MAX_REPLICATES)
    check_seed("seed", seed)
    check_share("level", level)
    check_finite("tolerance", tolerance)
    if not 0 <= tolerance < 1:
        raise InputError(f"tolerance must be at least 0 and below 1, not {tolerance!r}.")
    if binary and outcome_sd is not None:
        raise InputError("A binary outcome's spread follows from its mean. Leave outcome_sd out.")
    if not experiment.study.schema.names:
        raise InputError("There are no covariates for a tree to split on. Give some.")
    effect = as_contrast(named_effects(experiment.required_cells)[0] if effect is None else effect)
    check_true_effects({effect: 0}, len(experiment.cells) // 2)
    if outcome_sd is None and not binary:
        outcome_sd = 1.0
    model = OutcomeModel(effect, base_effect, outcome_mean, outcome_sd, icc)
    _check_outcome_model(model)
    tree = _tree_for_effect(tree, effect, experiment.required_cells, seed)

    rows = []
    with warnings_once() as findings:
        inside = read_subgroup(experiment, subgroup)
        share = float(inside[experiment.sample.eligible].double().mean())
        if share in (0, 1):
            how_many = "all" if share else "none"
            raise InputError(
                f"The subgroup holds {how_many} of the eligible units. Choose another."
            )
        plan = PowerPlan(experiment, inside, model, tree, int(seed), tolerance, level)
        sizes = _default_sizes(plan, share) if effect_size is None else _check_sizes(effect_size)
        for size in sizes:
            _mean_outcomes(model, size, experiment)  # Reject an impossible size before fitting.
        for size in tqdm(sizes, unit="size", leave=False, disable=not progress):
            rows.append({"effect_size": size})
            for name, values in _measure_draws(plan, size, int(replicates)).items():
                rows[-1] |= {str(name): values.mean(), f"{name}_mc_error": values.sem()}
    return PowerCurve(
        table=pd.DataFrame(rows).assign(replicates=int(replicates)),
        subgroup=subgroup if isinstance(subgroup, str) else "the subgroup",
        share=share,
        units=int(experiment.sample.eligible.sum()),
        clusters=len(experiment.clusters),
        outcomes=model,
        estimator=tree.estimator,
        tolerance=tolerance,
        level=level,
        warnings=tuple(findings),
        corrected=tree.estimate_on == "all_corrected",
    )

"""Compare the estimates of trees, policies and rival methods with the true effects."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nct_torch.data.batch import Batch, position_in
from nct_torch.data.checksums import VERSION, checksums
from nct_torch.data.redraws import Redraws
from nct_torch.data.sample import Sample
from nct_torch.errors import DataWarning, Finding, InputError, some, unique_findings, warn
from nct_torch.estimation.contrasts import Contrast, sign_table
from nct_torch.estimation.effect import Effect, common_population
from nct_torch.estimation.registry import as_effect
from nct_torch.estimation.rows import select_rows
from nct_torch.inputs.labels import to_numpy
from nct_torch.kernels.chunks import chunk_budget, cut_by_cost
from nct_torch.kernels.tensors import arange_like, map_fields
from nct_torch.models.batches import TreeBatch
from nct_torch.models.policy import NetworkPolicyTree
from nct_torch.models.tree import NetworkCausalTree
from nct_torch.policy.value import baseline_rules
from nct_torch.simulation.measures import (
    Measurements,
    RunningAverages,
    TreesAndTruth,
    group_by_leaf,
    unit_measures,
)
from nct_torch.simulation.methods import as_estimator, fit_and_predict, seeded_copy
from nct_torch.simulation.simulate import SimulatedBatch
from nct_torch.simulation.truth import cluster_mask, true_policy_gain, unit_effects
from nct_torch.tree.nodes import FittedTrees

# True effects are rounded to this many decimals, so that rounding error cannot make equal effects
# look different.
_DECIMALS = 10


@contextmanager
def warnings_once() -> Iterator[list[Finding]]:
    """Collect every `DataWarning`, and issue each distinct one once when the context exits.

    Each block of replicates would otherwise repeat the same warnings. The `with` statement receives
    the list of collected warnings.
    """
    findings: list[Finding] = []
    with warnings.catch_warnings():
        show_warning = warnings.showwarning

        def hold_back(warning: Any, category: type[Warning], *args: Any, **kwargs: Any) -> None:
            if issubclass(category, DataWarning):
                findings[:] = unique_findings([*findings, warning.args[0]])
            else:
                show_warning(warning, category, *args, **kwargs)

        warnings.simplefilter("always", DataWarning)
        warnings.showwarning = hold_back  # type: ignore[assignment]
        yield findings
    for finding in findings:
        warn(finding)


def check_has_truth(batch: Any) -> None:
    if not isinstance(batch, SimulatedBatch | Redraws) and not getattr(
        batch, "attached_effects", 0
    ):
        raise InputError(
            "The true effects are not known. After the method, give a batch from nct.simulate, "
            "from rerandomize, or from Batch.from_arrays with true_effects."
        )


def _cell_means(batch: Batch, first: int, last: int) -> Tensor:
    """Return each unit's mean outcome in each cell minus that in cell (0, 0), or 0 if missing."""
    if isinstance(batch, SimulatedBatch):
        return batch.cell_means(first, last)
    if not isinstance(batch, Redraws):
        raise InputError("To evaluate a policy, use a batch from nct.simulate or rerandomize.")
    outcomes = batch.potential_outcomes.double().nan_to_num()
    return outcomes - outcomes[:, :1]


def _true_effects(
    batch: Batch, effects: Sequence[Effect], sample: Sample, first: int, last: int
) -> tuple[Tensor, Tensor]:
    """Return the true effects in replicates `first` to `last` - 1, as a pair `kind`, `truth`.

    `truth` has a row per effect, and unit i's values are in column `kind[i]`. Units with equal
    effects can thus share a column. Unknown effects are NaN. `sample` holds the same replicates.
    """
    units = batch.units_of(first, last)

    def per_unit(source: Any, role: str) -> Tensor:
        return batch.matrix(source, role)[units, 0]

    if isinstance(batch, Redraws):  # All draws have the same units, and so the same true effects.
        values = unit_effects(effects, batch.sample_of(0, 1), _cell_means(batch, 0, 1), per_unit)
        # The rounding error of a true effect grows with the largest potential outcome.
        outcomes = batch.potential_outcomes.nan_to_num()
        noise = 100 * torch.finfo(outcomes.dtype).eps * float(outcomes.abs().max())
        decimals = min(_DECIMALS, math.floor(-math.log10(noise))) if noise else _DECIMALS
        distinct, kind = values.round(decimals=decimals).unique(dim=1, return_inverse=True)
        return kind, distinct
    if isinstance(batch, SimulatedBatch):
        truth = batch.truth
        contrasts = [effect for effect in effects if isinstance(effect, Contrast)]
        if len(contrasts) == len(effects) and len(truth.means) < len(truth.kind):
            signs = sign_table(contrasts, truth.means.shape[1], truth.means.device)[:, :-1]
            return truth.kind[units], (signs @ truth.means.T).round(decimals=_DECIMALS)
        values = unit_effects(effects, sample, batch.cell_means(first, last), per_unit)
    else:
        given = batch.attached_effects or {}
        attached = {as_effect(name): row[units] for name, row in given.items()}
        if not attached.keys() & set(effects):
            raise InputError(
                f"The batch has the true effects {some(map(str, attached))}, but the method "
                f"estimates {some(map(str, effects))}. Name the same effects in report."
            )
        unknown = torch.full_like(next(iter(attached.values())), torch.nan)
        values = torch.stack([attached.get(effect, unknown) for effect in effects])
    return arange_like(values.shape[1], values), values.round(decimals=_DECIMALS)


def replicate_ranges(batch: Batch) -> list[tuple[int, int]]:
    """Return consecutive ranges of replicates that are small enough to evaluate at once."""
    return cut_by_cost(batch.sizes(), chunk_budget(batch.study.device))


def join_with_truth(
    trees: TreeBatch, batch: Batch, first: int, last: int, *, verify: bool
) -> TreesAndTruth:
    """Return the trees of replicates `first` to `last` - 1, with the true effects in their leaves.

    The work runs on the batch's device. With `verify`, trees fitted on other data are refused.
    """
    study, settings = batch.study, trees.result.settings
    mismatch = InputError(
        "These trees were not fitted on this batch. Give the batch that went to fit_batch."
    )
    shape = len(batch), int(study.replicate_bounds.diff().max())
    if trees.sides[:, 0].shape != shape or trees.result.schema != study.schema:
        raise mismatch
    part = trees.result.fitted.part(first, last)
    records: Any = part.nodes, part.estimates, part.trees
    fitted = FittedTrees(*(map_fields(lambda x: x.to(study.device), record) for record in records))
    sample = batch.sample_of(first, last).for_population(settings.population)
    if verify:
        comparable = fitted.trees.checksum_version == VERSION
        if (comparable & (fitted.trees.checksum != checksums(sample))).any():
            raise mismatch
    kind, truth = _true_effects(batch, settings.report, sample, first, last)
    estimation_clusters = trees.sides[first:last, 1].to(study.device)
    replicate = arange_like(last - first, kind)
    groups = group_by_leaf(fitted, sample, replicate, estimation_clusters, kind, truth.shape[1])
    if (groups.sum_by_node(groups.n_estimation) != to_numpy(fitted.estimates.n))[groups.leaf].any():
        raise mismatch
    return TreesAndTruth(fitted, settings.report, groups, to_numpy(truth)[:, groups.kind])


def measure_rival(rival: Any, report: Any, batch: Batch, seed: int, start: int = 0) -> Measurements:
    """Fit a copy of a competing method on each replicate, and compare its effects with the truth.

    `report` lists the effects to measure. If it is None, all predicted effects are measured. Each
    fit is seeded from `seed` and the replicate's number. Replicates are numbered from `start`.
    """
    terms: dict[Any, np.ndarray] = {}
    for number, experiment in enumerate(batch):
        fit_seed = int(np.random.SeedSequence([seed, start + number]).generate_state(1)[0])
        predicted, has_intervals = fit_and_predict(rival, experiment, report, fit_seed)
        effects = list(predicted)
        sample = experiment.sample.for_population(common_population(effects))
        kind, true_values = _true_effects(batch, effects, sample, number, number + 1)
        truth = to_numpy(true_values[:, kind[sample.unit.long()]])
        row = experiment.order[to_numpy(sample.unit)]
        weight = np.ones(len(row))
        if sample.survey_weight is not None:
            weight = to_numpy(sample.survey_weight)
        for effect, true_effect in zip(effects, truth, strict=True):
            intervals = predicted[effect].select(row)
            if np.isnan(intervals.estimate).any():
                name = type(rival).__name__
                detail = "Those units are left out of the bias and MSE, and count as not covered."
                warn(
                    Finding("missing_predictions", f"{name} has missing predictions", detail, name)
                )
            for name, term in unit_measures(intervals, true_effect, weight, np.zeros_like(row), 1):
                if not np.isnan(true_effect).any() and (has_intervals or name != "coverage"):
                    key = str(effect), f"unit_{name}", 0
                    terms.setdefault(key, np.zeros((2, len(batch))))[:, number] = np.ravel(term)
    return Measurements.from_terms(terms)


def evaluate(
    trees: Any, batch: Batch, *, nodes: bool = False, replicate: int | None = None
) -> pd.DataFrame:
    """Compare a method's estimates with the truth. Return a row per effect, rule and measure.

    The *rules* of an effect are its true subgroups: the sets of units that share a true effect
    other than 0. They are numbered from 1 by increasing absolute effect, positive before negative.
    A rule is *found* when some leaf holds exactly its analysed units. Rows that concern no
    particular rule have rule 0, and rows that concern the whole tree have the effect `"all"`.

    Each `value` has a Monte Carlo error, `mc_error`, and its number of `replicates`. Bias is the
    estimate minus the truth. Intervals are at 95%, and a missing interval counts as not covering.

    - `split`, `leaves`: the share of trees that split, and the mean number of leaves.
    - `rules_found`: the share of the rules that were found.
    - `found`, `true_effect`: the share of trees that found this rule, and its true effect.
    - `estimate`, `std_error`: the means over the trees that found this rule.
    - `leaf_bias`, `leaf_mse`, `leaf_coverage`: averaged over the leaves that match a rule. As in
      the paper's tables, they compare the absolute values of estimate and truth.
    - `unit_bias`, `unit_mse`, `unit_coverage`: averaged over all estimation units, as in the
      paper's appendix. These are the only measures for a method that is not a tree.
    - `mean_bias`, `mean_mse`, `mean_coverage`: the same, but against the mean true effect in each
      unit's leaf. They are given only for effects that are not contrasts of two cells.

    Args:
        trees: the result of `fit_batch`, or a method to fit on every replicate, as described under
            `sweep`. For a fitted `NetworkPolicyTree` the result is its `value()`, with the
            `true_value` of each gain on the same held-out clusters.
        batch: a batch from `simulate`, from `rerandomize`, or from `Batch.from_arrays` with
            `true_effects`. In the last case, only the effects given there are measured.
        nodes: return `trees.summary()` instead, with the `true_value` of each row, which is the
            mean true effect of the units that its estimate uses.
        replicate: the replicate that a policy was fitted on, 0 by default.

    Example:
        >>> batch = nct.simulate(effect_size=5, replicates=4)
        >>> trees = nct.NetworkCausalTree(max_depth=2, random_state=0).fit_batch(batch)
        >>> nct.evaluate(trees, batch).query("effect == 'all'").value.tolist()
        [1.0, 4.0, 1.0]
    """
    check_has_truth(batch)
    if not isinstance(trees, TreeBatch | NetworkPolicyTree):
        trees = as_estimator(trees)
    if nodes and not isinstance(trees, TreeBatch | NetworkCausalTree):
        raise InputError(f"nodes is for trees, not for a {type(trees).__name__}. Leave it out.")
    if isinstance(trees, NetworkPolicyTree):
        return _evaluate_policy(trees, batch, position_in(len(batch), replicate or 0))
    if replicate is not None:
        raise InputError("replicate is for a policy. Other methods use them all, so leave it out.")
    if isinstance(trees, NetworkCausalTree):
        trees = seeded_copy(trees, 0).fit_batch(batch)

    averages = RunningAverages()
    if not isinstance(trees, TreeBatch):
        with warnings_once():
            averages.add(measure_rival(trees, None, batch, seed=0))
        return averages.table()
    ranges = replicate_ranges(batch)
    parts = (join_with_truth(trees, batch, first, last, verify=True) for first, last in ranges)
    if nodes:
        truth = np.concatenate([part.node_truth() for part in parts])
        return _with_true_value(trees.summary(), truth.ravel())
    for part in parts:
        averages.add(part.measure())
    return averages.table()


def _with_true_value(table: pd.DataFrame, truth: Any) -> pd.DataFrame:
    table.insert(list(table).index("estimate"), "true_value", truth)
    return table


def _evaluate_policy(policy: NetworkPolicyTree, batch: Batch, number: int) -> pd.DataFrame:
    table = policy.value()
    experiment = batch[number]
    means = _cell_means(batch, number, number + 1)
    try:
        policy.result.check_fitted_on(experiment, "evaluate")
    except InputError:
        raise InputError(
            f"This policy was not fitted on replicate {number} of this batch. Give its batch, and "
            "its number in `replicate`."
        ) from None
    p = experiment.table.numbers(policy.predict(experiment).to_numpy(), "probability")

    # Rebuild the probabilities of treatment under the rules that the policy was compared with.
    cost = policy.fit_params["cost"]
    # After saving, `fit_params` holds only a description of the costs.
    cost = policy.cost if isinstance(cost, str) else cost
    cost = experiment.table.numbers(1.0 if cost is None else cost, "cost")
    if experiment.study.survey_weight is not None:
        cost = cost * experiment.study.survey_weight
    held_out = policy.estimation_clusters_
    copies = cluster_mask(experiment, held_out).long()[None]
    rows = select_rows(
        experiment.sample.for_population("positive_weight"), copies.new_zeros(1), copies
    )
    baselines = baseline_rules(rows, p, cost)
    gains = [
        true_policy_gain(experiment, means, p, baselines[name], held_out)
        for name in table["against"]
    ]
    return _with_true_value(table, gains)

"""A forest in stages: shallow trees take out what they can, and the deep trees fit what is left.

Each chain works on residuals of its own, within its bag's half of the clusters. So a bag knows
nothing of the other half's outcomes, and the spread between bags covers all the stages.
Source: after Ghosal and Hooker (2021), who boost a whole forest on its out-of-bag residuals.
"""

import copy
import dataclasses
import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from nct_torch.data.sample import Sample
from nct_torch.design.exposure import Cell
from nct_torch.estimation.effect import Effect, EffectSet, PerUnit
from nct_torch.estimation.pair_terms import PairTerms
from nct_torch.estimation.rows import Rows
from nct_torch.forest.ensemble import BAG, Ensemble
from nct_torch.forest.shrinkage import LeafSpread
from nct_torch.kernels.chunks import chunk_budget, even_chunks, map_chunks
from nct_torch.kernels.random import hash_key
from nct_torch.kernels.tensors import arange_like, safe_divide, sum_by, take, which
from nct_torch.tree.fitting import Engine, share_bins
from nct_torch.tree.nodes import FittedTrees, join_fitted
from nct_torch.tree.planning import draw_clusters, histogram_cost
from nct_torch.tree.settings import Plan

MOST_STAGES = 12  # that are chosen from the data
_DEPTH = 4
_MIN_SIZE = 5
_BINS = 64
_LEVEL_WEIGHT = 0.2  # of the outcome's level in the criterion, beside 1 for each contrast
_FOUND = 0.7  # a stage found effects if F is this many of its standard deviations above 1
_EXPLAINED = 0.02  # a stage that explains this share of the outcome is worth another


@dataclass(frozen=True)
class _Combination(Effect):
    """Σ_c a(c) Y(c), with a weight for each required cell."""

    weights: tuple[float, ...]
    needs: tuple[Cell, ...] = ()

    @property
    def cells(self) -> tuple[Cell, ...]:
        return self.needs

    def cell_weights(self, sample: Sample, per_unit: PerUnit) -> Tensor:
        weights = sample.outcome.new_zeros(sample.cells)
        weights[sample.probabilities.required] = weights.new_tensor(self.weights)
        return weights


class _ResidualEngine(Engine):
    """The engine, with other outcomes for each tree."""

    residual: Tensor  # (trees, units)
    tilt: Tensor | None = None  # (units,) what multiplies 1 / π

    def on(self, residual: Tensor) -> Self:
        other = copy.copy(self)
        other.residual = residual
        return other

    def _pair_terms(self, effects: EffectSet) -> PairTerms | None:
        """Never with the sample's own outcomes multiplied in."""
        if self.settings.variance != "pairwise":
            return None
        return PairTerms.of(effects, raw=False, shared=True)

    def place(self, rows: Rows) -> Tensor:
        """Of each row in the flattened residuals."""
        return torch.add(rows.unit, rows.tree.long(), alpha=self.residual.shape[1])

    def fill(self, rows: Rows) -> Rows:
        rows.outcome = take(self.residual.flatten(), self.place(rows))
        if self.tilt is not None:
            rows.inverse_probability = rows.inverse_probability * take(self.tilt, rows.unit)
        return rows

    def rows(self, plan: Plan) -> tuple[Rows, Rows]:
        discovery, estimation = super().rows(plan)
        return self.fill(discovery), self.fill(estimation)


def _coarsened(sample: Sample, bins: int) -> Sample:
    """With each number replaced by the middle of its quantile, so that all trees share bins."""
    study = sample.study
    covariates = study.covariates.clone()
    for values, categories in zip(covariates, study.schema.categories, strict=True):
        known = take(values, sample.unit)
        known = known[~known.isnan()].sort().values
        if categories is None and len(known.unique_consecutive()) > bins:
            marks = take(known, arange_like(2 * bins, sample.unit) * len(known) // (2 * bins))
            quantile = torch.bucketize(values.contiguous(), marks[2::2].contiguous(), right=True)
            values.copy_(torch.where(values.isnan(), values, take(marks[1::2], quantile)))
    return sample.of_same_design(dataclasses.replace(study, covariates=covariates))


def _shallow_engine(last: Engine) -> _ResidualEngine:
    """It estimates the mean of every required cell, and splits on all of them.

    Units are weighted by h_i / π_i, with h_i = 1 / Σ_c 1 / π_i(c). That balances the cells as
    1 / π_i does, with less noise; the last stage corrects to the unweighted population.
    Source: Li and Li (2019), generalised overlap weights.
    """
    given = last.settings
    bins = min(given.max_bins or _BINS, _BINS)
    sample = _coarsened(last.sample, bins)
    chances = sample.probabilities
    inverse = chances.inverse_probability[:, chances.required][take(chances.unit_type, sample.unit)]
    tilt = 1 / inverse.sum(1)
    tilt /= tilt.mean()

    # The level, then contrasts: combinations of the cells' means that have independent noise.
    precision = (tilt.square() @ inverse).rsqrt()
    identity = torch.diag(torch.ones_like(precision))
    basis = torch.linalg.qr(torch.cat([precision[:, None], identity[:, 1:]], 1)).Q.T * precision
    weights = [_LEVEL_WEIGHT] + [1.0] * (len(basis) - 1)
    means = zip(identity.tolist(), chances.required_cells, strict=True)
    settings = dataclasses.replace(
        given,
        effects=tuple(_Combination(tuple(row)) for row in basis.tolist()),
        weights=tuple(weight / sum(weights) for weight in weights),
        report=tuple(_Combination(tuple(row), (cell,)) for row, cell in means),
        criterion="in_sample",
        normalize="variance",
        estimator="hajek",
        max_depth=min(given.max_depth, _DEPTH),
        min_size=max(given.min_size, _MIN_SIZE),
        max_bins=bins,
        covariate_fraction=1.0,
    )
    engine = _ResidualEngine(sample, settings, shared=True)
    engine.tilt = tilt
    return engine


def _cell_noise(rows: Rows) -> Tensor:
    """(trees, required cells) n times the variance of a weighted mean in a node of n units."""
    slots = rows.sample.cells + 1
    slot = rows.cell.add(rows.tree, alpha=slots).long()
    weight = rows.times_survey_weight(rows.inverse_probability)

    def add_up(values: Tensor) -> Tensor:
        return sum_by(values, slot, rows.trees * slots)

    total = add_up(weight)
    mean = safe_divide(add_up(weight * rows.outcome), total)
    squares = add_up(((rows.outcome - take(mean, slot)) * weight).square())
    noise = safe_divide(squares, total.square()).view(-1, slots) * rows.tree_count[:, None]
    return noise[:, rows.sample.probabilities.required]


def _with_effects(last: Engine, fitted: FittedTrees, means: Tensor) -> FittedTrees:
    """Shallow trees with the effects that the last stage reports, from their cells' `means`."""
    required = last.sample.probabilities.required
    estimate = means @ last.reported.weights[:, required].T
    unknown = torch.full_like(estimate, torch.nan)
    none = torch.zeros_like(estimate, dtype=torch.long)
    wald = estimate.new_full((len(fitted.trees.size), estimate.shape[1], 3), torch.nan)
    dominant = torch.full_like(fitted.trees.dominant, -1)
    return FittedTrees(
        fitted.nodes,
        dataclasses.replace(
            fitted.estimates, estimate=estimate, std_error=unknown, df=unknown, note=none
        ),
        dataclasses.replace(fitted.trees, wald=wald, dominant=dominant),
    )


def _evidence(spread: LeafSpread) -> Tensor:
    """(bags,) 1 if a stage found effects that differ, else 0 if it cut the noise, else -1."""

    def by_bag(values: Tensor) -> Tensor:
        return values.view(-1, BAG).mean(1)

    df = by_bag(spread.df) * (spread.scale.shape[1] - 1)
    f = safe_divide(by_bag(spread.of_effects * spread.df), by_bag(spread.df))
    found = f > 1 + _FOUND * (2 / df).sqrt()
    return torch.where(found, 1, (by_bag(spread.explained) > _EXPLAINED).long() - 1)


class StagedFit:
    """Fits the chains of `plan`, which says what their last trees see.

    Args:
        stages: their number; None to let each bag go on until as many of its stages have found
            nothing as have found something. Stopping at the first would leave too much bias.
        key: seeds the earlier stages' honest splits.
    """

    def __init__(self, engine: Engine, plan: Plan, stages: int | None, key: Tensor):
        sample = engine.sample
        bins = share_bins(sample, engine.settings)
        self.last = _ResidualEngine(
            sample, engine.settings, engine.outcome_model, shared=True, bins=bins
        )
        self.shallow = _shallow_engine(engine)
        self.plan = plan
        self.stages = stages
        self.key = key

    def fit(self) -> tuple[FittedTrees, Tensor]:
        """The trees and the earlier ones' chains, as `Ensemble` holds them.

        A split's gain is its contribution to the predictions. The criterion's would credit a
        covariate for one stage's noise, and again for the next stage's undoing of it.
        """
        study = self.last.sample.study
        units = len(self.last.sample.unit)
        cost = units + histogram_cost(self.last.settings, len(study.covariates), units // 2)
        if self.last.target_pairs:
            cost += len(self.last.target_pairs.first) // 2
        chains = self.plan.number
        chunks = even_chunks(len(chains) * cost / chunk_budget(study.device))
        step = BAG * math.ceil(len(chains) / BAG / chunks)
        parts = map_chunks(self._fit_chains, chains.split(step), study.device)

        # Stage by stage, so that the order does not depend on the chunks.
        depth = max(len(earlier) for _, earlier in parts)
        ordered = [own for stage in range(depth) for _, e in parts for own in e[stage : stage + 1]]
        fitted = join_fitted([last for last, _ in parts] + [trees for trees, _ in ordered])
        chain = torch.cat([chain for _, chain in ordered])
        in_bag = (self.plan.discovery + self.plan.estimation)[::BAG] > 0
        gain = Ensemble(fitted, in_bag, chain).contributions(
            study.covariates, self.last.sample.unit
        )
        return dataclasses.replace(
            fitted, nodes=dataclasses.replace(fitted.nodes, gain=gain)
        ), chain

    @torch.inference_mode()
    def _fit_chains(self, chain: Tensor) -> tuple[FittedTrees, list[tuple[FittedTrees, Tensor]]]:
        residual = self.last.sample.outcome.repeat(len(chain), 1)
        going = arange_like(len(chain), chain)
        credit = torch.zeros_like(chain)
        earlier = []
        for stage in range(1, self.stages or MOST_STAGES):
            engine = self.shallow.on(residual[going])
            trees, evidence = self._fit_stage(engine, take(chain, going), stage)
            earlier.append((trees, take(chain, going)))
            residual[going] = engine.residual
            if self.stages is None:
                evidence = evidence.repeat_interleave(BAG)
                credit[going] += evidence
                going = take(going, which((take(credit, going) > 0) | (evidence >= 0)))
            if not len(going):
                break
        plan = self.plan
        own = Plan(plan.replicate[chain], plan.discovery[chain], plan.estimation[chain], chain)
        return self.last.on(residual).fit(own), earlier

    def _fit_stage(
        self, engine: _ResidualEngine, chain: Tensor, stage: int
    ) -> tuple[FittedTrees, Tensor]:
        """A shallow tree for each chain, and `_evidence`. Takes the trees off the residuals."""
        half = (self.plan.discovery[chain] + self.plan.estimation[chain]) > 0
        discovery = draw_clusters(half, 0.5, hash_key(hash_key(self.key, stage), chain))
        replicate = torch.zeros_like(chain)
        fitted = engine.fit(Plan(replicate, discovery.long(), (half & ~discovery).long(), chain))

        rows = engine.fill(Rows(engine.sample, replicate, half.long(), half))
        spread = LeafSpread(fitted, _cell_noise(rows))
        means = spread.shrunk_means()

        slots = rows.sample.cells + 1
        table = means.new_zeros(len(means), slots)
        table[:, rows.sample.probabilities.required] = means
        root = take(fitted.bounds.int(), rows.tree)
        leaf = fitted.nodes.leaves(self.last.sample.study.covariates, rows.position, root)
        left = rows.outcome - take(table.flatten(), rows.cell.add(leaf, alpha=slots))
        engine.residual.view(-1).index_copy_(0, engine.place(rows), left)
        return _with_effects(self.last, fitted, means), _evidence(spread)

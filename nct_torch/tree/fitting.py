"""The method from end to end: choose splits on the discovery clusters, estimate on the others."""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from nct_torch import _tuning as tuning
from nct_torch.data import checksums
from nct_torch.data.experiment import Experiment
from nct_torch.data.sample import Sample
from nct_torch.errors import InputError
from nct_torch.estimation.diagnostics import analysis_warnings
from nct_torch.estimation.effect import EffectSet, PerUnit
from nct_torch.estimation.estimators import Estimator
from nct_torch.estimation.groups import outcome_model_of, per_unit_of
from nct_torch.estimation.pair_terms import PairTerms
from nct_torch.estimation.registry import ESTIMATORS
from nct_torch.estimation.rows import Rows
from nct_torch.estimation.scores import Scorer
from nct_torch.kernels.chunks import chunk_budget, even_chunks, map_chunks
from nct_torch.kernels.tensors import map_fields, take
from nct_torch.tree.child_sums import HistogramBuilder
from nct_torch.tree.growth import Search, TreeGrower
from nct_torch.tree.node_estimates import NodeEstimator
from nct_torch.tree.nodes import FittedTrees, PerTree, join_fitted
from nct_torch.tree.planning import histogram_cost
from nct_torch.tree.settings import Plan, Settings
from nct_torch.tree.sharing import SharedBins


class Engine:
    """Fits any number of trees on one sample. What they can share is worked out once, here.

    Args:
        outcome_model: as from `check_outcome_model`.
        per_unit: reads the values per unit that an effect may name.
        shared: the trees are many draws of clusters from one experiment. Their leaves are then not
            tested.
        bins: of the same study, if they have been made.

    Attributes:
        sample: the units that the effects count.
        targets, reported: the effects that the splits aim at, and those that are estimated.
    """

    @torch.inference_mode()
    def __init__(
        self,
        sample: Sample,
        settings: Settings,
        outcome_model: Any = None,
        per_unit: PerUnit | None = None,
        *,
        shared: bool = False,
        bins: SharedBins | None = None,
    ):
        self.sample = sample = sample.for_population(settings.population)
        self.settings = settings
        self.outcome_model = outcome_model
        self.shared = shared
        self.estimator = ESTIMATORS[settings.estimator]
        self.targets = self.reported = EffectSet(settings.effects, sample, per_unit)
        if settings.report != settings.effects:
            self.reported = EffectSet(settings.report, sample, per_unit)

        self.reported_pairs = self._pair_terms(self.reported) if settings.std_errors else None
        self.target_pairs = None
        if settings.criterion != "in_sample":
            same = self.reported_pairs if self.reported is self.targets else None
            self.target_pairs = same or self._pair_terms(self.targets)
        self.bins = self._shared_bins() if shared and bins is None else bins
        self._checksums = checksums.checksums(sample)

    def _pair_terms(self, effects: EffectSet) -> PairTerms | None:
        if self.settings.variance != "pairwise" or not effects.weighs_cells:
            return None
        return PairTerms.of(effects, raw=not self.estimator.by_group, shared=self.shared)

    def _shared_bins(self) -> SharedBins | None:
        bins = share_bins(self.sample, self.settings)
        if bins is not None and not self.estimator.by_group:
            rows = bins.rows
            scorer = Scorer(self.targets, self.estimator(rows), rows)
            pairs = self.target_pairs and self.target_pairs.on(rows)
            penalised = self.settings.criterion != "in_sample"
            clusters = rows.cluster_copies.shape[1]
            bins.share_roots(HistogramBuilder(scorer, pairs, rows.member, clusters, penalised))
        return bins

    def rows(self, plan: Plan) -> tuple[Rows, Rows]:
        """The two sides of the honest split."""
        sides = plan.sides
        if sides is None:
            sides = torch.stack([plan.discovery, plan.estimation], 1) > 0
        discovery = Rows(self.sample, plan.replicate, plan.discovery, sides[:, 0])
        return discovery, Rows(self.sample, plan.replicate, plan.estimation, sides[:, 1])

    @torch.inference_mode()  # small operations skip autograd's bookkeeping
    def fit(self, plan: Plan) -> FittedTrees:
        discovery, estimation = self.rows(plan)
        return self.fit_rows(
            plan, discovery, estimation, self.estimator(discovery, self.outcome_model)
        )

    def fit_rows(
        self,
        plan: Plan,
        discovery: Rows,
        estimation: Rows,
        estimator: Estimator,
        search: Search | None = None,
    ) -> FittedTrees:
        """`fit`, for a caller that goes on to use the rows and the estimator."""
        settings = self.settings
        grower = TreeGrower(
            settings,
            Scorer(self.targets, estimator, discovery),
            self.target_pairs and self.target_pairs.on(discovery),
            estimation.tree_size,
            plan.number,
        )
        nodes, tree = grower.grow(self.bins, search)
        weights = grower.weights
        del grower

        size = torch.bincount(tree, minlength=discovery.trees)
        held_out = NodeEstimator(
            Scorer(self.reported, estimator, estimation),
            self.reported_pairs and self.reported_pairs.on(estimation),
            settings.variance if settings.std_errors else None,
            nodes,
            size,
        )
        estimates = held_out.estimates
        if not settings.std_errors:  # a forest's many nodes need no cell means
            estimates = dataclasses.replace(
                estimates, cell_n=estimates.cell_n[:, :0], cell_mean=estimates.cell_mean[:, :0]
            )
        if self.shared or not settings.std_errors:
            wald: Tensor = nodes.gain.new_full((len(size), len(self.reported), 3), torch.nan)
        else:
            wald = held_out.wald_tests(tree)
        per_tree = PerTree(
            size=size,
            by_variance=weights.by_variance,
            dominant=weights.dominant,
            checksum=take(self._checksums, plan.replicate),
            wald=wald,
            checksum_version=torch.full_like(size, checksums.VERSION),
        )
        return FittedTrees(nodes, estimates, per_tree)


@torch.inference_mode()
def share_bins(sample: Sample, settings: Settings) -> SharedBins | None:
    """Bins for many trees on the one replicate of this sample, where they can be shared."""
    if not (tuning.SHARED_BINS and sample.study.network.closed and settings.max_depth):
        return None
    return SharedBins(sample.for_population(settings.population), settings.max_bins)


def engine_for(
    experiment: Experiment, settings: Settings, outcome_model: Any, *, shared: bool = False
) -> Engine:
    """The engine on one experiment. `outcome_model` is the user's option."""
    model = outcome_model_of(experiment, outcome_model, settings.estimator, settings.seed)
    with experiment.explaining():
        return Engine(experiment.sample, settings, model, per_unit_of(experiment), shared=shared)


def fit_warnings(experiment: Experiment, engine: Engine) -> list[str]:
    """What is to be doubted in any fit by this engine."""
    has_pairs = engine.target_pairs is not None or engine.reported_pairs is not None
    sets = [engine.reported]
    if engine.targets.weighs_cells and not {*engine.targets.effects} <= {*engine.reported.effects}:
        sets.append(engine.targets)
    found = [text for own in sets for text in analysis_warnings(own, engine.estimator, has_pairs)]
    return list(dict.fromkeys(experiment.warnings + found))


def kept_note(engine: Engine, plan: Plan) -> list[str]:
    """How many units an honest split keeps, where ties cross clusters. It must keep some."""
    if engine.sample.study.network.closed or (plan.sides is not None and plan.sides.all()):
        return []
    discovery, estimation = map(len, engine.rows(plan))
    if not discovery or not estimation:
        raise InputError(
            "No unit on one side of the honest split has all its sources on that side: too many "
            "ties run between the clusters. Use larger clusters, or estimate_effects."
        )
    total = len(engine.sample.unit)
    return [
        f"Each side of the split keeps only the units whose sources all lie on it: "
        f"{discovery + estimation:,} of {total:,} ({(discovery + estimation) / total:.0%}). The "
        "results describe those."
    ]


def fit_shared(engine: Engine, plan: Plan) -> FittedTrees:
    """Many trees on one experiment, a chunk at a time."""
    study, trees = engine.sample.study, len(plan.replicate)
    units = len(engine.sample.unit)
    pair_lists = [own for own in (engine.target_pairs, engine.reported_pairs) if own]
    pairs = max((len(own.first) for own in pair_lists), default=0)
    if engine.targets.scored or engine.reported.scored:
        pairs += len(study.network.ego)
    held = float((plan.discovery + plan.estimation > 0).double().mean())
    cost = held * (2 * units + pairs)
    cost += histogram_cost(engine.settings, len(study.covariates), held * units)
    step = math.ceil(trees / even_chunks(trees * cost / chunk_budget(study.device)))

    def fit(start: int) -> FittedTrees:
        return engine.fit(map_fields(lambda values: values[start : start + step], plan))

    return join_fitted(map_chunks(fit, range(0, trees, step), study.device))

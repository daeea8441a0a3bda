"""The method from end to end: choose splits on the discovery clusters, estimate on the others."""

from typing import Any

import torch
from torch import Tensor

from nct_torch._tensors import largest, map_fields, offsets, take
from nct_torch.data.sample import Sample
from nct_torch.estimation.contrasts import sign_table
from nct_torch.estimation.estimates import Estimand, Estimates, estimate_groups, roll_up
from nct_torch.estimation.heterogeneity import wald_tests
from nct_torch.estimation.outcome_models import OutcomeModel, outcome_model_for
from nct_torch.estimation.pair_terms import GroupPairs, PairTerms
from nct_torch.estimation.rows import Rows
from nct_torch.estimation.scores import Scores
from nct_torch.tree.growth import Grower
from nct_torch.tree.scoring import Scorer
from nct_torch.tree.settings import Plan, Settings
from nct_torch.tree.sharing import Common
from nct_torch.tree.structure import Fitted, Nodes, PerTree


class Engine:
    """Fits any number of trees on one sample. What they can share is worked out once, here.

    With `shared`, the trees are many draws from one experiment, and their leaves are not tested.
    """

    def __init__(
        self, sample: Sample, settings: Settings, outcome_model: Any = None, *, shared: bool = False
    ):
        self.sample, self.settings, self.outcome_model, self.shared = (
            sample,
            settings,
            outcome_model,
            shared,
        )
        self.targets = sign_table(settings.effects, sample.cells, sample.study.device)
        self.reported = sign_table(settings.report, sample.cells, sample.study.device)
        self.target_pairs = self.reported_pairs = self.common = None
        pairwise, raw = settings.variance == "pairwise", settings.estimator == "ht"
        if pairwise and settings.std_errors:
            self.reported_pairs = PairTerms.of(sample, self.reported, raw=raw, shared=shared)
        if pairwise and settings.criterion != "in_sample":
            same = self.reported_pairs if settings.effects == settings.report else None
            self.target_pairs = same or PairTerms.of(sample, self.targets, raw=raw, shared=shared)
        if shared and raw:
            self.common = Common(sample, settings, self.targets, self.target_pairs)

    @torch.inference_mode()  # small operations skip autograd's bookkeeping
    def fit(self, plan: Plan) -> Fitted:
        settings = self.settings
        discovery, estimation = (
            Rows(self.sample, plan.replicate, side) for side in (plan.discovery, plan.estimation)
        )
        model = (
            outcome_model_for(discovery, self.outcome_model)
            if settings.estimator == "adjusted"
            else None
        )

        pairs = self.target_pairs and self.target_pairs.on(discovery)
        scorer = Scorer(
            settings, discovery, self.targets, pairs, model, discovery.tree, discovery.trees
        )
        grower = Grower(scorer, self.common, estimation.tree_size, plan.number)
        nodes, tree = grower.grow()
        size, weighing = (
            torch.bincount(tree, minlength=discovery.trees),
            (grower.by_variance, grower.dominant),
        )
        del grower, scorer, pairs

        pairs = self.reported_pairs and self.reported_pairs.on(estimation)
        variance = settings.variance if settings.std_errors else None
        estimand = Estimand(estimation, self.reported, settings.estimator, variance, pairs)
        estimates, wald = _estimate(nodes, size, tree, estimand, model, test=not self.shared)
        return Fitted(
            nodes,
            estimates,
            PerTree(size, *weighing, take(self.sample.checksums, plan.replicate), wald),
        )


def _estimate(
    nodes: Nodes,
    size: Tensor,
    tree: Tensor,
    estimand: Estimand,
    model: OutcomeModel | None,
    *,
    test: bool,
) -> tuple[Estimates, Tensor]:
    """Every node's estimates, and the tests that the leaves differ."""
    rows, pairs, roots, count = estimand.rows, estimand.pairs, offsets(size).int(), len(tree)
    source: GroupPairs | Scores
    estimates = None
    if (
        pairs is not None and estimand.estimator == "ht"
    ):  # scores ignore the node, so the leaves' sums serve all
        leaf = nodes.leaves(rows.sample.study.covariates, rows.position, take(roots, rows.tree))
        source = pairs.between(rows, rows.outcome * rows.inverse, leaf, count, largest(size))
        estimates = roll_up(estimand, leaf, source, nodes.parent, nodes.depth)
    if estimates is None:
        estimates, scores, leaf = _by_depth(nodes, roots, estimand, model)
        source = (
            scores
            if pairs is None or not test
            else pairs.between(rows, scores.value, leaf, count, largest(size))
        )
    if not test:
        return estimates, nodes.gain.new_full((len(size), len(estimand.signs), 3), torch.nan)
    return estimates, wald_tests(estimand, source, estimates, nodes.jump == 0, tree, leaf)


def _by_depth(
    nodes: Nodes, roots: Tensor, estimand: Estimand, model: OutcomeModel | None
) -> tuple[Estimates, Scores, Tensor]:
    """Every node's estimates, a depth at a time; then the scores within the leaves, and each row's leaf."""
    rows, count = estimand.rows, len(nodes.jump)
    covariates, node = rows.sample.study.covariates, take(roots, rows.tree)
    train_node = node if model is None else take(roots, model.train.tree)

    def estimate() -> tuple[Estimates, Scores]:
        prediction = None if model is None else model.predict(train_node, rows, node, count)
        return estimate_groups(estimand, node, count, prediction)

    estimates, scores = estimate()
    for depth in range(1, largest(nodes.depth) + 1):
        node = nodes.descend(covariates, rows.position, node)
        if model is not None:
            train_node = nodes.descend(covariates, model.train.position, train_node)
        deeper, scores = estimate()
        estimates = _merge(nodes.depth == depth, deeper, estimates)
    return estimates, scores, node


def _merge(chosen: Tensor, one: Estimates, other: Estimates) -> Estimates:
    return map_fields(
        lambda a, b: torch.where(chosen[:, None] if a.dim() > 1 else chosen, a, b), one, other
    )

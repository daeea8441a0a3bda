"""The earlier stages of a forest: shallow trees whose predictions are subtracted from the outcome.

Each chain (a sequence of boosted trees) keeps its own residuals, on the half of the clusters that
its bag drew. A bag therefore never uses the other half's outcomes, and the spread between bags
reflects the noise of all the stages.
Source: after Ghosal and Hooker (2021), who boost a whole forest on its out-of-bag residuals.
"""

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor

from nct_torch.data.sample import Sample
from nct_torch.design.exposure import Cell
from nct_torch.estimation.effect import Effect, PerUnit
from nct_torch.estimation.rows import Rows, select_rows
from nct_torch.estimation.scores import exact_difference
from nct_torch.forest.ensemble import BAG_SIZE, node_estimates
from nct_torch.kernels.random import hash_key
from nct_torch.kernels.tensors import arange_like, map_fields, safe_divide, sum_by, take
from nct_torch.tree.fitting import FitContext, fit_on_rows, prepare_fit, split_rows
from nct_torch.tree.nodes import FittedTrees
from nct_torch.tree.planning import Plan, draw_clusters

_MAX_AUTO_STAGES = 12
_MAX_DEPTH = 4
_MIN_SIZE = 5
_MAX_BINS = 64
_ESTIMATION_SHARE = 0.75  # Shallow trees estimate on this share of the final discovery clusters.
_LEVEL_WEIGHT = 0.2  # The mean outcome's weight in the splitting criterion. Each contrast has 1.
_F_THRESHOLD = 0.7  # Leaves' effects count as different if F > 1 + this many standard deviations.
_MIN_EXPLAINED = 0.02  # A stage that explains this share of the outcome's variance is useful.

# These two constants set how far a leaf's means are shrunk toward the root's. Averaging over a
# forest removes most noise, so little shrinkage is needed. The first is the share of the noise
# that is subtracted to estimate the signal. The second is the share assumed to survive averaging.
_SUBTRACTED_NOISE = 0.5
_REMAINING_NOISE = 0.1


@dataclass(frozen=True)
class ShallowModel:
    """What is needed to fit the trees of any earlier stage."""

    context: FitContext  # Set up so that the trees estimate each required cell's mean outcome.
    overlap_weight: Tensor  # (analysed units,) each unit's factor for its weight 1 / π
    coefficients: Tensor  # (effects, required cells) each cell mean's coefficient in each effect
    covariates: Tensor  # The exact covariates. Those in `context` are rounded to quantiles.


@dataclass(frozen=True)
class Stage:
    """The shallow trees of one stage."""

    trees: FittedTrees
    chain: Tensor  # (trees,) the boosting sequence that each tree belongs to


@dataclass(frozen=True)
class _CellCombination(Effect):
    """An effect that is a linear combination of the mean outcomes in the required cells."""

    coefficients: tuple[float, ...]
    non_empty_cells: tuple[Cell, ...] = ()

    @property
    def cells(self) -> tuple[Cell, ...]:
        return self.non_empty_cells

    def cell_weights(self, sample: Sample, per_unit: PerUnit) -> Tensor:
        weights = sample.outcome.new_zeros(sample.cells)
        weights[sample.probabilities.required] = weights.new_tensor(self.coefficients)
        return weights


def overlap_weights(inverse_probability: Tensor) -> Tensor:
    """Return the overlap weights h_i = 1 / Σ_c (1 / π_i(c)), for cells c, scaled to a mean of 1.

    The weights h_i / π_i balance the cells as 1 / π_i does, but with much less noise. They change
    the population that is averaged over, and the final stage corrects the resulting bias.
    Source: Li and Li (2019), generalised overlap weights.
    """
    weight = 1 / inverse_probability.sum(1)
    return weight / weight.mean()


def _round_to_quantiles(sample: Sample, bins: int) -> Sample:
    """Replace numeric covariates by their quantile bins' medians, so trees can share the bins."""
    study = sample.study
    covariates = study.covariates.clone()
    for values, categories in zip(covariates, study.schema.categories, strict=True):
        known = take(values, sample.unit)
        known = known[~known.isnan()].sort().values
        if categories is None and len(known.unique_consecutive()) > bins:
            quantiles = take(known, arange_like(2 * bins, sample.unit) * len(known) // (2 * bins))
            edges, medians = quantiles[2::2].contiguous(), quantiles[1::2]
            bin_index = torch.bucketize(values.contiguous(), edges, right=True)
            values.copy_(torch.where(values.isnan(), values, take(medians, bin_index)))
    return sample.of_same_design(dataclasses.replace(study, covariates=covariates))


def prepare_shallow_model(final: FitContext) -> ShallowModel:
    """Derive the earlier stages' settings from those of the final stage."""
    bins = min(final.settings.max_bins or _MAX_BINS, _MAX_BINS)
    sample = _round_to_quantiles(final.sample, bins)
    probabilities = sample.probabilities
    unit_type = take(probabilities.unit_type, sample.unit)
    inverse_probability = probabilities.inverse_probability[:, probabilities.required][unit_type]
    overlap_weight = overlap_weights(inverse_probability)

    # The splits target linear combinations of the cell means, chosen to have independent errors.
    # The first is an overall mean outcome, and the others are contrasts between cells.
    precision = (overlap_weight.square() @ inverse_probability).rsqrt()
    identity = torch.diag(torch.ones_like(precision))
    basis = torch.linalg.qr(torch.cat([precision[:, None], identity[:, 1:]], 1)).Q.T * precision
    weights = [_LEVEL_WEIGHT] + [1.0] * (len(basis) - 1)
    cell_means = zip(identity.tolist(), probabilities.required_cells, strict=True)
    settings = dataclasses.replace(
        final.settings,
        effects=tuple(_CellCombination(tuple(row)) for row in basis.tolist()),
        weights=tuple(weight / sum(weights) for weight in weights),
        report=tuple(_CellCombination(tuple(row), (cell,)) for row, cell in cell_means),
        criterion="in_sample",
        normalize="variance",
        estimator="hajek",
        max_depth=min(final.settings.max_depth, _MAX_DEPTH),
        min_size=max(final.settings.min_size, _MIN_SIZE),
        max_bins=bins,
        covariate_fraction=1.0,
    )
    return ShallowModel(
        prepare_fit(sample, settings, many_trees=True),
        overlap_weight,
        final.reported.weights[:, probabilities.required],
        final.sample.study.covariates,
    )


def _residual_index(rows: Rows, residual: Tensor) -> Tensor:
    """Return each row's index in the flattened (trees, analysed units) residuals."""
    return torch.add(rows.unit, rows.tree.long(), alpha=residual.shape[1])


def with_residuals(rows: Rows, residual: Tensor, unit_weight: Tensor | None = None) -> Rows:
    """Replace the rows' outcomes by their trees' residuals, and scale 1 / π by `unit_weight`."""
    outcome = take(residual.flatten(), _residual_index(rows, residual))
    if unit_weight is None:
        return rows.with_outcome(outcome)
    return rows.with_outcome(outcome, rows.inverse_probability * take(unit_weight, rows.unit))


def _cell_moments(rows: Rows) -> tuple[Tensor, Tensor]:
    """Return each cell's weighted mean outcome, and that mean's variance times the sample size.

    Both have the shape (trees, required cells). An empty cell takes the other cells' pooled mean.
    """
    slots = rows.sample.cells + 1
    slot = rows.cell.add(rows.tree, alpha=slots).long()
    weight = rows.times_survey_weight(rows.inverse_probability)

    def sum_by_cell(values: Tensor) -> Tensor:
        return sum_by(values, slot, rows.trees * slots).view(-1, slots)

    total, outcome = sum_by_cell(weight), sum_by_cell(weight * rows.outcome)
    pooled = safe_divide(outcome.sum(1, keepdim=True), total.sum(1, keepdim=True))
    mean = torch.where(total > 0, outcome / total, pooled)
    error = exact_difference(rows.outcome, take(mean.flatten(), slot))
    noise = safe_divide(sum_by_cell((error * weight).square()), total.square())
    required = rows.sample.probabilities.required
    return mean[:, required], noise[:, required] * rows.tree_count[:, None]


@dataclass(frozen=True)
class _LeafAnova:
    """A one-way analysis of variance of the held-out cell means in each tree's leaves."""

    root_mean: Tensor  # (trees, cells) each cell's mean outcome at the root
    scale: Tensor  # (trees, cells) √n times the standard error of a cell's mean in a node of size n
    z: Tensor  # (nodes, cells) a node's means minus its root's, divided by `scale`
    df: Tensor  # (trees,) the number of non-empty leaves, minus 1
    # (trees, cells, cells) the between-leaf mean square Σ n z z' / df; near I if leaves are alike
    mean_square: Tensor


def _leaf_anova(fitted: FittedTrees, rows: Rows) -> _LeafAnova:
    """Compare the leaves' cell means. A cell with no held-out unit uses its mean in all `rows`."""
    fallback, noise = _cell_moments(rows)
    scale, trees = noise.sqrt(), len(noise)
    means = node_estimates(fitted).T
    means = torch.where(means.isnan(), fallback[fitted.tree], means)
    root_mean = means[fitted.bounds[:-1]]
    z = safe_divide(means - root_mean[fitted.tree], scale[fitted.tree])
    leaf_size = fitted.estimates.n.double() * (fitted.nodes.left_offset == 0)
    df = (sum_by(leaf_size.sign(), fitted.tree, trees) - 1).clamp(min=0)
    squares = sum_by(z.T[:, None] * z.T * leaf_size, fitted.tree, trees)
    return _LeafAnova(root_mean, scale, z, df, safe_divide(squares, df).permute(2, 0, 1))


def _shrunken_means(fitted: FittedTrees, anova: _LeafAnova) -> Tensor:
    """Shrink each node's cell means toward the root's by empirical Bayes. Return (nodes, cells).

    Each eigenvector of the between-leaf mean square is a combination of cells. Those with larger
    eigenvalues are shrunk less. If treatment and spillover effects are additive, their interaction
    is shrunk away, so the treatment effect is learnt from exposed and unexposed units together.
    Source: Efron and Morris (1972), "Empirical Bayes on vector observations".
    """
    tree, size = fitted.tree, fitted.estimates.n.double()
    eigenvalues, patterns = torch.linalg.eigh(anova.mean_square)
    leaves_per_unit = safe_divide(anova.df + 1, take(size, fitted.bounds[:-1]))
    signal_per_unit = (eigenvalues - _SUBTRACTED_NOISE).clamp(min=0) * leaves_per_unit[:, None]
    signal = signal_per_unit[tree] * size[:, None]
    patterns = patterns[tree]
    loadings = (patterns * anova.z[:, :, None]).sum(1) * signal / (signal + _REMAINING_NOISE)
    return anova.root_mean[tree] + (patterns * loadings[:, None]).sum(2) * anova.scale[tree]


def _stage_score(fitted: FittedTrees, anova: _LeafAnova) -> Tensor:
    """Return, per bag, 1 if leaves differ in effects, 0 if only in mean outcome, and else -1."""

    def mean_by_bag(values: Tensor) -> Tensor:
        return values.view(-1, BAG_SIZE).mean(1)

    contrasts = anova.scale.shape[1] - 1
    level = safe_divide(torch.ones_like(anova.scale), anova.scale)
    level = torch.nn.functional.normalize(level, dim=1, eps=1e-300)
    f_level = (level[:, None] @ anova.mean_square @ level[:, :, None]).flatten()
    f_effects = (anova.mean_square.diagonal(dim1=1, dim2=2).sum(1) - f_level) / contrasts

    df = mean_by_bag(anova.df)
    pooled_f = safe_divide(mean_by_bag(f_effects * anova.df), df)
    effects_differ = pooled_f > 1 + _F_THRESHOLD * (2 / (df * contrasts)).sqrt()
    units = take(fitted.estimates.n.double(), fitted.bounds[:-1])
    explained = mean_by_bag(safe_divide((f_level - 1) * anova.df, units))
    return torch.where(effects_differ, 1, (explained > _MIN_EXPLAINED).long() - 1)


def with_estimates(fitted: FittedTrees, estimate: Tensor) -> FittedTrees:
    """Return the trees with `estimate` (nodes, effects) as estimates, and no standard errors."""
    unknown = torch.full_like(estimate, torch.nan)
    no_note = torch.zeros_like(estimate, dtype=torch.long)
    estimates = dataclasses.replace(
        fitted.estimates, estimate=estimate, std_error=unknown, df=unknown, note=no_note
    )
    wald = estimate.new_full((len(fitted.trees.size), estimate.shape[1], 3), torch.nan)
    dominant = torch.full_like(fitted.trees.dominant, -1)
    trees = dataclasses.replace(fitted.trees, wald=wald, dominant=dominant)
    return FittedTrees(fitted.nodes, estimates, trees)


def select_trees(plan: Plan, index: Tensor) -> Plan:
    return map_fields(lambda values: values[index], plan)


def _plan_stage(final_plan: Plan, key: Tensor) -> Plan:
    """Choose the discovery and estimation clusters of each shallow tree in one stage.

    The shallow tree and the final tree never share an estimation cluster. If they did, units with
    large weights would pull their leaves toward their own outcomes. Their residuals would then be
    too small, and the final tree would correct only a part of the earlier stages' bias.
    """
    allowed = final_plan.discovery > 0
    estimation = draw_clusters(allowed, _ESTIMATION_SHARE, hash_key(key, final_plan.number)).long()
    discovery = final_plan.discovery + final_plan.estimation - estimation
    return dataclasses.replace(final_plan, discovery=discovery, estimation=estimation)


def _fit_stage(model: ShallowModel, plan: Plan, residual: Tensor) -> tuple[Stage, Tensor, Tensor]:
    """Fit one stage of trees. Return it, the new residuals, and each bag's `_stage_score`."""
    context, weight = model.context, model.overlap_weight
    discovery, estimation = (
        with_residuals(rows, residual, weight) for rows in split_rows(context.sample, plan)
    )
    fitted = fit_on_rows(context, discovery, estimation, context.estimator(discovery), plan.number)

    in_bag = plan.discovery + plan.estimation
    whole_bag = select_rows(context.sample, plan.replicate, in_bag, in_bag > 0)
    rows = with_residuals(whole_bag, residual, weight)
    anova = _leaf_anova(fitted, rows)
    means = _shrunken_means(fitted, anova)

    slots = rows.sample.cells + 1
    by_slot = means.new_zeros(len(means), slots)
    by_slot[:, rows.sample.probabilities.required] = means
    root = take(fitted.bounds.int(), rows.tree)
    leaf = fitted.nodes.leaves(model.covariates, rows.position, root)
    predicted = take(by_slot.flatten(), rows.cell.add(leaf, alpha=slots))
    updated = residual.flatten().index_copy(
        0, _residual_index(rows, residual), exact_difference(rows.outcome, predicted)
    )
    stage = Stage(with_estimates(fitted, means @ model.coefficients.T), plan.number)
    return stage, updated.view_as(residual), _stage_score(fitted, anova)


def fit_earlier_stages(
    model: ShallowModel, plan: Plan, stages: int | None, key: Tensor
) -> tuple[list[Stage], Tensor]:
    """Fit every stage but the last. Return those stages, and the residuals (final trees, units).

    With `stages=None`, each bag keeps a total: +1 for a stage that finds differing effects, and -1
    for a stage that finds nothing. The bag stops when a stage finds nothing and the total is at
    most 0. Stopping at the first stage that finds nothing would leave too much bias.
    """
    residual = model.context.sample.outcome.repeat(len(plan.number), 1)
    active = arange_like(len(residual), residual)
    total_score = torch.zeros_like(active)
    fitted = []
    for number in range(1, stages or _MAX_AUTO_STAGES):
        stage_plan = _plan_stage(select_trees(plan, active), hash_key(key, number))
        stage, residual[active], score = _fit_stage(model, stage_plan, residual[active])
        fitted.append(stage)
        if stages is None:
            score = score.repeat_interleave(BAG_SIZE)
            total_score[active] += score
            active = active[(total_score[active] > 0) | (score >= 0)]
        if not len(active):
            break
    return fitted, residual

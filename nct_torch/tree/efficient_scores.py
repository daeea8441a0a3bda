"""The efficient scores: low-noise scores from which `criterion="score"` chooses its splits.

A search does not need unbiased effects. It needs scores that have mean 0 if the effects do not
vary, and as little noise as possible, so these scores use no weights 1 / π.
Source: the R-learner of Nie and Wager (2021) and grf's multi-arm forest, with cells as the arms.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from nct_torch.design.exposure import cells_of
from nct_torch.estimation.contrasts import Contrast
from nct_torch.estimation.effect import EffectSet
from nct_torch.estimation.outcome_models import covariate_features
from nct_torch.estimation.rows import Groups, Rows
from nct_torch.estimation.scores import Scorer, centre_scores, exact_difference
from nct_torch.kernels.tensors import arange_like, batched_eigh, safe_divide, sum_by, take, which
from nct_torch.kernels.tiles import Tiles, make_tiles

_MOST_CATEGORIES = 100  # A covariate with more categories is left out of the regression.
_JITTER = 1e-10  # A tiny ridge penalty, so that a regression with collinear columns can be solved.
_CHI_SQUARE_95 = 3.84  # The 95% quantile of χ² with one degree of freedom.
_FIXED_POINT_STEPS = 12
_FEWEST_CLUSTERS = 5.5  # A sign-flip test at 5% needs 6 clusters; effective counts are fractional.
_POWER_QUANTILE = 0.8416  # The normal quantile for a power of 80%.


@dataclass(frozen=True)
class RegressionData:
    """The variables of the regression that each node fits. They are the same at every depth."""

    # (rows + 1, variables) a constant, the centred cell indicators D, the cell probabilities q, the
    # covariates and the outcome, all times the square root of the row's weight. The last row is 0.
    table: Tensor
    row: Tensor  # For each discovery row that is still in the search, its position in `table`.
    n_indicators: int  # The number of cell indicators in `table`, and also of cell probabilities.

    def subset(self, index: Tensor) -> "RegressionData":
        return RegressionData(self.table, take(self.row, index), self.n_indicators)


@dataclass(frozen=True)
class EfficientScores:
    """The efficient scores of the rows in the nodes at one depth.

    A row's score is a vector. It has one element for each cell that the target contrasts compare,
    except the first cell, and then one element for each target effect that is not a contrast.
    """

    z: Tensor  # (dimensions, rows) the scores, whitened so that Σ z zᵀ = I in each node.
    whitening: Tensor  # (nodes, dimensions, dimensions) the matrix that was applied to the scores.
    # (nodes, dimensions, dimensions) how the sum of the unwhitened scores changes with the effects.
    information: Tensor


def target_cells(effects: EffectSet) -> list[int]:
    """Return the sorted indices of all cells that appear in a contrast among these effects."""
    cells = cells_of(effects.sample.study.exposure)
    contrasts = [effect for effect in effects.effects if isinstance(effect, Contrast)]
    return sorted({cells.index(cell) for contrast in contrasts for cell in contrast.cells})


def other_targets(effects: EffectSet) -> list[int]:
    """Return the positions of the effects that are not contrasts."""
    return [n for n, effect in enumerate(effects.effects) if not isinstance(effect, Contrast)]


def centred_indicators(rows: Rows, cells: list[int]) -> tuple[Tensor, Tensor, Tensor]:
    """Return the cell probabilities q, the centred cell indicators D, and a 0/1 mask of `cells`.

    q_i holds unit i's probabilities of the `cells`, scaled to sum to 1. With c_i its observed cell,
    D_i = 1[c_i] - q_i, which has mean 0 by design. For a row outside `cells`, D_i and the mask are
    0. The first cell is left out, so q and D have the shape (cells - 1, rows).
    """
    probabilities = rows.sample.probabilities
    q_of_type = probabilities.log_probability[:, cells].softmax(1).nan_to_num().T[1:]
    q = take(q_of_type.contiguous(), take(probabilities.unit_type, rows.position))
    indicator_of_cell = torch.eye(rows.sample.cells + 1, dtype=q.dtype, device=q.device)[cells]
    inside = take(indicator_of_cell.sum(0), rows.cell)
    return q, take(indicator_of_cell[1:], rows.cell).addcmul_(q, inside, value=-1), inside


def regression_data(scorer: Scorer) -> RegressionData | None:
    """Collect the variables of the nodes' regressions. Return None if no target is a contrast.

    A row's weight is its survey weight times its cluster's draws, or 0 outside the target cells.
    """
    if not (cells := target_cells(scorer.effects)):
        return None
    rows = scorer.rows
    q, indicators, inside = centred_indicators(rows, cells)
    covariates = _centre_in_trees(covariate_features(rows, _MOST_CATEGORIES), rows)
    outcome = rows.outcome[None]
    outcome = exact_difference(outcome, take(_tree_means(outcome, rows), rows.tree))
    variables = [torch.ones_like(outcome), indicators, q, covariates, outcome]
    table = outcome.new_empty(len(rows) + 1, sum(map(len, variables)))
    root_weight = rows.times_copies(rows.times_survey_weight(inside)).sqrt()[:, None]
    for values, out in zip(variables, table[:-1].split([*map(len, variables)], 1), strict=True):
        torch.mul(values.T, root_weight, out=out)
    table[-1] = 0
    return RegressionData(table, arange_like(len(rows), table), len(q))


def _tree_means(values: Tensor, rows: Rows) -> Tensor:
    sums = sum_by(rows.times_copies(values), rows.tree, rows.trees)
    return safe_divide(sums, rows.tree_count)


def _centre_in_trees(values: Tensor, rows: Rows) -> Tensor:
    """Subtract each tree's means in place, for accuracy. A missing value counts as the mean."""
    means = _tree_means(values, rows)
    if len(incomplete := which(means.sum(1).isnan())):
        with_gaps = values.index_select(0, incomplete)
        share_known = _tree_means(with_gaps.isnan().logical_not_().double(), rows)
        mean = safe_divide(_tree_means(with_gaps.nan_to_num(), rows), share_known)
        centred = exact_difference(with_gaps, take(mean, rows.tree)).nan_to_num_()
        values.index_copy_(0, incomplete, centred)
        means.index_fill_(0, incomplete, 0)
    return values.sub_(means if rows.trees == 1 else take(means, rows.tree))


def efficient_scores(
    scorer: Scorer, data: RegressionData | None, node: Tensor, n_nodes: int
) -> EfficientScores:
    """Return the efficient scores z_i = D_i R_i, whitened within each node.

    D_i holds the cell indicators minus their probabilities q_i. R_i is the residual of Y_i after a
    regression within the node on a constant, q_i, D_i and the covariates. A target effect that is
    not a contrast contributes its usual score, centred in the node.
    """
    rows = scorer.rows
    tiles = make_tiles(node, n_nodes)
    copies = tiles.arrange(rows.copies[None]) if rows.has_copies else None
    parts, information = [], rows.outcome.new_zeros(n_nodes, 0, 0)
    if data is not None:
        scores, information = _regression_scores(data, tiles)
        parts.append(scores if copies is None else safe_divide(scores, copies))
    if others := other_targets(scorer.effects):
        groups = Groups(n_nodes, node)
        parts.append(tiles.arrange(centre_scores(rows, scorer.scores(groups).psi[others], groups)))
        information = torch.nn.functional.pad(information, (0, len(others)) * 2)
        size = tiles.sum(tiles.arrange(rows.size[None]))
        information.diagonal(dim1=1, dim2=2)[:, -len(others) :] = size.T
    scores = parts[0] if len(parts) == 1 else torch.cat(parts)
    whitening = whitening_matrix(tiles.gram(scores if copies is None else scores * copies.sqrt()))
    return EfficientScores(tiles.restore(tiles.multiply(whitening, scores)), whitening, information)


def _regression_scores(data: RegressionData, tiles: Tiles) -> tuple[Tensor, Tensor]:
    """Return the scores w_i D_i R_i, tiled, and each node's Σ w_i D_i D_iᵀ, for row weights w_i."""
    gram = tiles.gram_of_rows(data.table, data.row)
    of_indicators = slice(1, 1 + data.n_indicators)
    identity = torch.eye(gram.shape[1], dtype=gram.dtype, device=gram.device).expand_as(gram)
    # One matrix product both computes the residuals and selects the columns of D.
    combinations = [_residual_coefficients(gram, 2 * data.n_indicators), identity[:, of_indicators]]
    combined = tiles.multiply_rows(torch.cat(combinations, 1), data.table, data.row)
    residual, indicators = combined[:1], combined[1:]
    # If the regression fits exactly, whitening would blow the rounding errors up into scores.
    inexact = tiles.sum(residual.square())[0] > 1e-14 * gram[:, -1, -1]
    scores = indicators * residual.mul_(take(inexact, tiles.group)[:, None])
    return scores, gram[:, of_indicators, of_indicators]


def _residual_coefficients(gram: Tensor, n_unpenalised: int) -> Tensor:
    """Return the linear combination of the columns that gives the residual, (nodes, 1, columns).

    `gram` holds the sums of products of the columns: a constant, the regressors and the outcome.
    The regressors after the first `n_unpenalised` are covariates. They are standardised, and their
    ridge penalty equals the number of covariates. It matters only in a node with few units.
    """
    n = gram[:, :1, 0].clamp(min=1e-300)
    mean = gram[:, 0, 1:] / n
    centred = gram[:, 1:, 1:] - mean[:, :, None] * gram[:, :1, 1:]
    squares, uncentred = (table.diagonal(dim1=1, dim2=2) for table in (centred, gram[:, 1:, 1:]))
    varies = (squares > 1e-11 * uncentred)[:, :-1]
    scale = squares[:, :-1].masked_fill(~varies, torch.inf).rsqrt()

    correlation = centred[:, :-1, :-1] * scale[:, :, None] * scale[:, None, :]
    diagonal = correlation.diagonal(dim1=1, dim2=2).fill_(1 + _JITTER)
    diagonal[:, n_unpenalised:] += varies[:, n_unpenalised:].sum(1, keepdim=True) / n
    right_side = (centred[:, :-1, -1] * scale)[..., None]
    slopes = torch.linalg.solve_ex(correlation, right_side).result[..., 0].nan_to_num() * scale
    intercept = mean[:, -1:] - (slopes * mean[:, :-1]).sum(1, keepdim=True)
    return torch.cat([-intercept, -slopes, torch.ones_like(intercept)], 1)[:, None]


def whitening_matrix(gram: Tensor) -> Tensor:
    """Return matrices W with W `gram` Wᵀ = I. Directions without variance are mapped to 0."""
    squares = gram.diagonal(dim1=1, dim2=2)
    scale = squares.masked_fill(squares <= 0, torch.inf).rsqrt()
    values, vectors = batched_eigh(gram * scale[:, :, None] * scale[:, None, :])
    inverse_root = values.masked_fill(values < 1e-9, torch.inf).rsqrt()
    return (vectors * inverse_root[:, None, :]) @ vectors.mT * scale[:, None, :]


def detectable_differences(
    scores: EfficientScores,
    critical: Tensor,
    n_clusters: Tensor,
    targets: EffectSet,
    reported: EffectSet,
) -> Tensor:
    """Return how much an effect must differ between two halves of the root to give 80% power.

    The result has the shape (trees, reported effects), and is NaN for an effect that the search
    does not look at. It is infinite if there are too few clusters to pass the test. For a contrast,
    the halves are assumed to differ only in the mean of the contrast's first cell.

    Args:
        scores: the scores of the roots.
        critical: (trees,) the value that the statistic S must exceed.
        n_clusters: (trees,) the effective number of clusters whose signs the test flips.
        targets, reported: the effects that the splits aim at, and those that are estimated.
    """
    n_trees, n_dimensions = len(critical), len(scores.z)
    # For scores with d dimensions, d times the statistic S is roughly noncentral χ², and its square
    # root is roughly normal. A real difference also raises the sign-flipped statistics, by the
    # noncentrality divided by the number of clusters. The critical value therefore rises too. The
    # formula for the raised critical value is a heuristic, which scripts/discovery_study.py checks.
    threshold = under_null = n_dimensions * critical
    for _ in range(_FIXED_POINT_STEPS):
        noncentrality = (threshold.sqrt() + _POWER_QUANTILE).square() - (n_dimensions - 1)
        flipped = _CHI_SQUARE_95 * noncentrality.clamp(min=0) / n_clusters
        threshold = (under_null.square() + under_null * flipped / 2 + flipped.square()).sqrt()

    # A difference δ in an effect gives the noncentrality δ² ‖response‖² / 4.
    response = (scores.whitening @ scores.information)[:n_trees] @ _unit_shifts(targets, reported)
    difference = 2 * noncentrality.clamp(min=0).sqrt()[:, None] / response.norm(dim=1)
    return difference.masked_fill(
        (n_clusters < _FEWEST_CLUSTERS)[:, None] & ~difference.isnan(), torch.inf
    )


def _unit_shifts(targets: EffectSet, reported: EffectSet) -> Tensor:
    """Return how a rise of 1 in each reported effect shifts the scores, (dimensions, effects)."""
    all_cells = cells_of(targets.sample.study.exposure)
    cells = [all_cells[number] for number in target_cells(targets)]
    others = [targets.effects[number] for number in other_targets(targets)]
    shifts = []
    for effect in reported.effects:
        shift = [0.0] * len(cells[1:]) + [float(effect == other) for other in others]
        if isinstance(effect, Contrast) and set(effect.cells) <= set(cells):
            raised = [float(cell == effect.cell) for cell in cells]
            shift[: len(cells) - 1] = [value - raised[0] for value in raised[1:]]
        shifts.append(shift if any(shift) else [torch.nan] * len(shift))
    return targets.weights.new_tensor(shifts).T

"""All candidate splits of some blocks of covariates, in one flat list.

There is one candidate for each bin of a covariate: it sends that bin and all lower bins left. If
there are missing values, each candidate is listed twice, sending them first right and then left.
A categorical covariate has one column for each effect, since each effect orders its categories.
"""

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor

from nct_torch import _tuning as tuning
from nct_torch.inputs.rounding import differ_by_rounding
from nct_torch.kernels.chunks import device_budget
from nct_torch.kernels.tensors import arange_like, concatenate, take
from nct_torch.tree.bins import Binned


@dataclass(frozen=True)
class CandidateInfo:
    """A description of every candidate split. The last axis of each field indexes candidates."""

    feature: Tensor
    column: Tensor  # The column of bins that is split, numbered consecutively across all blocks.
    last_bin: Tensor  # The last bin of non-missing values that goes left.
    missing_left: Tensor
    # The position of the candidate that sends only the missing values of the same column left, or
    # -1 if the column has no missing values.
    only_missing: Tensor
    below: Tensor  # (trees, candidates) the largest value left of the cut.
    above: Tensor  # The smallest value right of the cut. For categories, both equal `last_bin`.
    binary: Tensor  # (trees, candidates) whether the covariate has only the values 0 and 1.


@dataclass(frozen=True)
class Candidates:
    """The candidate splits of several blocks of binned covariates, which are searched together."""

    blocks: list[Binned]
    n_columns: list[int]  # The number of columns in each block.
    n_candidates: list[int]  # The number of candidates in each block.
    info: CandidateInfo
    # (trees, candidates) whether the values around a cut differ only by rounding; None if never.
    within_rounding: Tensor | None
    # Among equal gains, the first covariate wins, and then the lowest cutoff. `by_preference` lists
    # the candidates from least to most preferred, and `preference` is their rank, from 1.
    by_preference: Tensor
    preference: Tensor

    def subset(self, index: Tensor) -> "Candidates":
        """Return the same candidate splits, keeping the bins of only the rows at `index`."""
        return dataclasses.replace(self, blocks=[block.subset(index) for block in self.blocks])


def list_candidates(blocks: list[Binned], n_effects: int, n_trees: int) -> Candidates:
    """List every candidate split of these blocks of binned covariates."""
    n_columns = [len(block.features) * (n_effects if block.categorical else 1) for block in blocks]
    n_candidates: list[int] = []
    parts = []
    for number, block in enumerate(blocks):
        first_column = sum(n_columns[:number])
        parts.append(_describe(block, n_columns[number], n_trees, sum(n_candidates), first_column))
        n_candidates.append(len(parts[-1].feature))
    info = concatenate(parts, -1)
    within_rounding = differ_by_rounding(info.below, info.above)
    widest = max(block.width for block in blocks)
    by_preference = (info.feature * (widest + 1) + info.last_bin).argsort(stable=True).flip(0)
    return Candidates(
        blocks,
        n_columns,
        n_candidates,
        info,
        within_rounding if within_rounding.any() else None,
        by_preference,
        by_preference.argsort().double() + 1,
    )


def group_blocks(blocks: list[Binned], n_trees: int) -> list[list[Binned]]:
    """Group consecutive blocks so that the candidates of each group fit the memory budget."""
    groups: list[list[Binned]] = []
    total = 0
    for block in blocks:
        size = n_trees * len(block.features) * block.width
        if not groups or total + size > device_budget(tuning.CANDIDATES, block.bins.device):
            groups.append([])
            total = 0
        groups[-1].append(block)
        total += size
    return groups


def _describe(
    block: Binned, n_columns: int, n_trees: int, first_candidate: int, first_column: int
) -> CandidateInfo:
    width = block.width
    number = arange_like((1 + block.has_missing) * n_columns * width, block.features)
    column = number // width % n_columns
    missing_left = number >= n_columns * width
    last_bin = number % width - missing_left.long()
    only_missing = torch.full_like(number, -1)
    if block.has_missing:
        only_missing = first_candidate + (n_columns + column) * width
    if block.categorical:
        feature = take(block.features, column // (n_columns // len(block.features)))
        below = above = last_bin.double().expand(n_trees, -1)
        binary = torch.zeros_like(below, dtype=torch.bool)
    else:
        feature = take(block.features, column)
        below, above = (values.transpose(0, 1).flatten(1) for values in block.values_around_cuts())
        if block.has_missing:
            slot = column * width + last_bin.clamp(min=0)
            below, above = take(below, slot), take(above, slot)
        binary = take(block.is_binary().T, column)
    return CandidateInfo(
        feature, first_column + column, last_bin, missing_left, only_missing, below, above, binary
    )

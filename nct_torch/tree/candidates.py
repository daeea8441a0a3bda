"""Every candidate split of some covariates, in one flat list.

A block's candidates are its bins, column by column. A block with missing values is listed twice:
with them in the last bin, then in the first. A categorical column is listed once for each effect
that orders it.
"""

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor

from nct_torch import _tuning as tuning
from nct_torch.inputs.rounding import differ_by_rounding
from nct_torch.kernels.tensors import arange_like, concatenate, take
from nct_torch.tree.bins import Binned


@dataclass(frozen=True)
class CandidateInfo:
    """What each candidate is. Candidates lie along the last dimension."""

    feature: Tensor
    column: Tensor  # among the listed columns of all the blocks
    last: Tensor  # the last bin of present values on the left
    missing_left: Tensor
    only_missing: Tensor  # the candidate with just this column's missing values on the left, or -1
    below: Tensor  # (trees, candidates) the value before the cut; for categories, the last bin
    above: Tensor  # (trees, candidates) the value after it; for categories, the same as `below`
    binary: Tensor  # (trees, candidates)


def _describe(block: Binned, columns: int, trees: int, start: int, skipped: int) -> CandidateInfo:
    """`start` candidates and `skipped` columns come before this block's."""
    width = block.width
    listed = arange_like((1 + block.gaps) * columns * width, block.features)
    column = listed // width % columns
    missing_left = listed >= columns * width
    last = listed % width - missing_left.long()
    only_missing = start + (columns + column) * width if block.gaps else torch.full_like(listed, -1)
    if block.categorical:
        feature = take(block.features, column // (columns // len(block.features)))
        below = above = last.double().expand(trees, -1)
        binary = torch.zeros_like(below, dtype=torch.bool)
    else:
        feature = take(block.features, column)
        below, above = (own.transpose(0, 1).flatten(1) for own in block.neighbours())
        if block.gaps:
            slot = column * width + last.clamp(min=0)
            below, above = take(below, slot), take(above, slot)
        binary = take(block.binary().T, column)
    return CandidateInfo(
        feature, skipped + column, last, missing_left, only_missing, below, above, binary
    )


class Candidates:
    """The candidates of some blocks, which are compared in one go.

    Attributes:
        columns, sizes: how many listed columns, and how many candidates, each block has.
        barred: (trees, candidates) the cuts between two spellings of one number, if there are any.
        by_preference: the candidates from the last to the first that a tie would go to.
        preference: each candidate's place in that list, from 1.
    """

    def __init__(self, blocks: list[Binned], effects: int, trees: int):
        self.blocks = blocks
        self.gaps = any(block.gaps for block in blocks)
        self.columns = [len(own.features) * (effects if own.categorical else 1) for own in blocks]
        self.sizes: list[int] = []
        parts: list[CandidateInfo] = []
        for number, (block, columns) in enumerate(zip(blocks, self.columns, strict=True)):
            skipped = sum(self.columns[:number])
            parts.append(_describe(block, columns, trees, sum(self.sizes), skipped))
            self.sizes.append(len(parts[-1].last))
        self.info = concatenate(parts, -1)
        barred = differ_by_rounding(self.info.below, self.info.above)
        self.barred = barred if barred.any() else None
        # Ties go to the first covariate, then the lowest cutoff, then the first listed.
        widest = max(block.width for block in blocks)
        order = (self.info.feature * (widest + 1) + self.info.last).argsort(stable=True)
        self.by_preference = order.flip(0)
        self.preference = self.by_preference.argsort().double() + 1

    def keep_rows(self, kept: Tensor) -> None:
        self.blocks = [dataclasses.replace(own, bins=take(own.bins, kept)) for own in self.blocks]


def list_candidates(blocks: list[Binned], effects: int, trees: int) -> list[Candidates]:
    runs: list[list[Binned]] = []
    held = 0
    for block in blocks:
        size = trees * len(block.features) * block.width
        if not runs or held + size > tuning.CANDIDATES:
            runs.append([])
            held = 0
        runs[-1].append(block)
        held += size
    return [Candidates(run, effects, trees) for run in runs]

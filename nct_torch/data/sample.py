"""The units that an analysis includes, with their observed cells, outcomes and weights."""

import dataclasses
from collections import deque
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

import torch
from torch import Tensor

from nct_torch._lazy import lazy
from nct_torch.data.cell_probabilities import CellProbabilities, DependentPairs
from nct_torch.inputs.study import Study
from nct_torch.kernels.tensors import arange_like, segment_ids, take, unique_inverse, which

# The sets of units that an analysis can include, each containing the one before it:
# - "eligible": the eligible units that have an outcome;
# - "with_outcome": also the ineligible units that have an outcome;
# - "positive_weight": also the units without an outcome;
# - "all_units": also the units that have survey weight 0 or that the option `count` excludes.
Population = Literal["eligible", "with_outcome", "positive_weight", "all_units"]
Result = TypeVar("Result")

_MOST_REUSED = 6  # The number of results that `Sample.reuse` caches under each name.


@dataclass(frozen=True, eq=False)
class Sample:
    """The observed data of a study, for one draw of its treatments or for several.

    `all_cells` and `all_outcomes` cover every unit of the study. Most other attributes cover only
    the *counted* units, which are the units that `population` selects. With several draws, each
    tensor lists one draw after another, and each draw is a replicate.
    """

    probabilities: CellProbabilities
    all_cells: Tensor  # (draws * units,) each unit's observed cell; `self.cells` means no cell.
    all_outcomes: Tensor  # (draws * units,) outcomes. The same units are NaN in every draw.
    population: Population = "eligible"
    # A sample that differs from this one only in its outcomes. Its dependent pairs are reused.
    same_draw: "Sample | None" = None
    memo: dict[Any, Any] | None = None  # If not None, `reuse` caches results here for later fits.

    @staticmethod
    @torch.inference_mode()
    def of(study: Study) -> "Sample":
        cell = study.exposure_map.cell(study.own_treatment, study.exposing)
        return Sample(CellProbabilities.of(study), cell, study.outcome)

    @lazy
    def _by_population(self) -> dict[Population, "Sample"]:
        return {}

    def for_population(self, population: Population) -> "Sample":
        """Return the same data, for an analysis of another set of units."""
        if population == self.population:
            return self
        if population not in self._by_population:
            self._by_population[population] = dataclasses.replace(self, population=population)
        return self._by_population[population]

    def of_same_design(self, study: Study) -> "Sample":
        """Return a copy that refers to another `study`, with the same network and design."""
        probabilities = dataclasses.replace(self.probabilities, study=study)
        return Sample(probabilities, self.all_cells, self.all_outcomes, self.population)

    def with_outcome(self, values: Tensor) -> "Sample":
        """Return this sample with `values` as the outcomes. Missing outcomes stay missing."""
        values = values.masked_fill(self.all_outcomes.isnan(), torch.nan)
        return dataclasses.replace(self, all_outcomes=values, same_draw=self)

    def reuse(
        self, name: Hashable, inputs: Sequence[Tensor], compute: Callable[[], Result]
    ) -> Result:
        """Return `compute()`, or its result from an earlier fit with this `name` and `inputs`.

        A simulation fits many trees to different outcomes under the same treatments. So `compute`
        may depend on the outcomes only through `inputs`, and the caller must not modify its result.
        """
        if self.memo is None:
            return compute()
        entries = self.memo.setdefault((name, self.population), deque(maxlen=_MOST_REUSED))
        for earlier_inputs, result in entries:
            if all(
                a is b or torch.equal(a, b) for a, b in zip(earlier_inputs, inputs, strict=True)
            ):
                return result
        entries.append((inputs, compute()))
        return entries[-1][1]

    @property
    def study(self) -> Study:
        return self.probabilities.study

    @property
    def cells(self) -> int:
        return self.probabilities.log_probability.shape[1]

    @property
    def draws(self) -> int:
        return len(self.all_cells) // self.study.network.size

    @lazy
    def _missing(self) -> Tensor | None:
        """A mask of the study's units whose outcome is missing, or None if there are none."""
        outcome = self.all_outcomes[: self.study.network.size]
        return outcome.isnan() if outcome.sum().isnan() else None

    def _mask_of(self, population: Population) -> Tensor:
        eligible = self.probabilities.eligible
        counted = eligible if population == "eligible" else torch.ones_like(eligible)
        if population in ("eligible", "with_outcome") and self._missing is not None:
            counted = counted & ~self._missing
        if population != "all_units" and self.study.survey_weight is not None:
            counted = counted & (self.study.survey_weight > 0)
        if population != "all_units" and self.study.analysed is not None:
            counted = counted & self.study.analysed
        return counted

    @property
    def eligible(self) -> Tensor:
        """A mask of the units that effect estimates use: eligible, observed and not excluded."""
        return self._mask_of("eligible")

    @lazy
    def counted(self) -> Tensor:
        """A mask of the study's units that are in this sample's `population`."""
        return self._mask_of(self.population)

    @lazy
    def _position(self) -> Tensor:
        return which(self.counted).int()

    def _of_counted(self, values: Tensor) -> Tensor:
        if self.draws == 1:
            return take(values, self._position)
        return take(values.view(self.draws, -1), self._position).flatten()

    def _in_each_draw(self, values: Tensor, step: int) -> Tensor:
        """Concatenate one copy of `values` per draw, adding `d * step` to the copy for draw d."""
        if self.draws == 1:
            return values
        shifts = (arange_like(self.draws, values) * step).to(values.dtype)
        return (values + shifts[:, None]).flatten()

    def _bounds_in_each_draw(self, bounds: Tensor, step: int) -> Tensor:
        if self.draws == 1:
            return bounds
        return torch.cat([bounds[:1], self._in_each_draw(bounds[1:], step)])

    @lazy
    def unit(self) -> Tensor:
        """The position in the study of each unit of this sample (int32)."""
        return self._in_each_draw(self._position, 0)

    @lazy
    def bounds(self) -> Tensor:
        """The index of each cluster's first unit in this sample, then the number of units."""
        bounds = torch.searchsorted(self._position, self.study.network.bounds.int())
        return self._bounds_in_each_draw(bounds, len(self._position))

    @lazy
    def replicate_bounds(self) -> Tensor:
        """The first cluster of each replicate, followed by the total number of clusters."""
        return self._bounds_in_each_draw(self.study.replicate_bounds, self.study.network.clusters)

    @lazy
    def cell(self) -> Tensor:
        """Each unit's observed cell, or `self.cells` if the unit has no cell or no outcome."""
        cell = self._of_counted(self.all_cells)
        if self._missing is None:
            return cell
        return cell.masked_fill(take(self._missing, self.unit), self.cells)

    @lazy
    def n_of_type(self) -> Tensor:
        """The number of analysed units of each type. Units of a type share their probabilities."""
        unit_type = take(self.probabilities.unit_type, self.unit)
        return torch.bincount(unit_type, minlength=len(self.probabilities.log_probability))

    @lazy
    def outcome(self) -> Tensor:
        """The outcome of each unit of this sample in float64, or 0 where it is missing."""
        outcome = self._of_counted(self.all_outcomes).double()
        return outcome if self._missing is None else outcome.nan_to_num()

    @lazy
    def inverse_probability(self) -> Tensor:
        """For each unit, 1 / the probability of its observed cell, or 0 if it is in no cell."""
        unit_type = take(self.probabilities.unit_type, self._position)
        slot = torch.add(self.cell.view(self.draws, -1), unit_type, alpha=self.cells + 1).flatten()
        return take(self.probabilities.inverse_probability.flatten(), slot)

    @lazy
    def survey_weight(self) -> Tensor | None:
        """The survey weight of each unit of this sample, or None if there are no weights."""
        weight = self.study.survey_weight
        return None if weight is None else take(weight, self.unit)

    def log_probabilities(self) -> Tensor:
        """Return log π_i(c) for all units of the study, of shape (units, cells)."""
        return self.probabilities.log_probability.index_select(0, self.probabilities.unit_type)

    @lazy
    @torch.inference_mode()
    def pairs(self) -> DependentPairs:
        """The pairs of units whose cells are dependent. Only the pairwise variance needs them."""
        if self.same_draw is not None:
            return self.same_draw.for_population(self.population).pairs
        cell = self.cell.view(self.draws, -1)
        return self.probabilities.pairs(self.counted, cell, self.population)

    @lazy
    def foreign(self) -> tuple[Tensor, Tensor]:
        """The sorted pairs (i, k) such that unit i has a neighbour in another cluster k."""
        network = self.study.exposure_map.network
        source = take(network.cluster, network.alter)
        crosses = (source != take(network.cluster, network.ego)) & take(self.counted, network.ego)
        unit = take(self.counted.cumsum(0) - 1, network.ego)
        key = take(unit * network.clusters + source, which(crosses))
        key, _ = unique_inverse(key, network.size * network.clusters)
        return (
            self._in_each_draw(key // network.clusters, len(self._position)),
            self._in_each_draw(key % network.clusters, network.clusters),
        )

    @lazy
    def cluster(self) -> Tensor:
        """The cluster of each unit of this sample."""
        n_clusters = self.study.network.clusters
        in_first_draw = segment_ids(self.bounds[: n_clusters + 1], len(self._position))
        return self._in_each_draw(in_first_draw, n_clusters)

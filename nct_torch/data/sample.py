"""The units that an analysis counts, with their observed cells, outcomes and weights."""

import copy
import dataclasses
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from nct_torch._lazy import lazy
from nct_torch.data.cell_probabilities import (
    CellProbabilities,
    DependentPairs,
    join_pairs,
    observe_pairs,
)
from nct_torch.inputs.study import Study
from nct_torch.kernels.tensors import arange_like, segment_ids, take, unique_inverse, which

# From the fewest units to the most: those eligible, those with an outcome, everyone, and even those
# whose survey weight is 0.
Population = Literal["eligible", "with_outcome", "positive_weight", "all_units"]


@dataclass(frozen=True, eq=False)
class Sample:
    """One draw of a study's treatments or, end to end, several that share its probabilities.

    The fields cover all units. The other attributes cover those that are counted, in float64
    whatever the study stores.
    """

    probabilities: CellProbabilities
    all_cells: Tensor  # (draws * units,) `cells` for a unit in none
    all_outcomes: Tensor  # (draws * units,) missing for the same units in every draw
    population: Population = "eligible"

    @staticmethod
    @torch.inference_mode()
    def of(study: Study) -> "Sample":
        cell = study.exposure_map.cell(study.own_treatment, study.exposing)
        return Sample(CellProbabilities(study), cell, study.outcome)

    @lazy
    def _others(self) -> dict[Population, "Sample"]:
        return {}

    def for_population(self, population: Population) -> "Sample":
        """The same data, with other units counted."""
        if population == self.population:
            return self
        if population not in self._others:
            self._others[population] = dataclasses.replace(self, population=population)
        return self._others[population]

    def of_same_design(self, study: Study) -> "Sample":
        """These data as those of a `study` that has the same network, design and weights."""
        vars(study)["exposure_map"] = self.study.exposure_map
        probabilities = copy.copy(self.probabilities)
        probabilities.study = study
        return dataclasses.replace(self, probabilities=probabilities)

    def with_outcome(self, values: Tensor) -> "Sample":
        """The same units and pairs with other outcomes, given for all units."""
        missing = self.all_outcomes.isnan()
        other = dataclasses.replace(self, all_outcomes=values.masked_fill(missing, torch.nan))
        shared = (
            "counted",
            "unit",
            "bounds",
            "cell",
            "inverse_probability",
            "survey_weight",
            "pairs",
            "foreign",
        )
        vars(other).update({name: vars(self)[name] for name in shared if name in vars(self)})
        return other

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
        """(units of the study,) whose outcome is missing; None if nobody's is."""
        outcome = self.all_outcomes[: self.study.network.size]
        return outcome.isnan() if outcome.sum().isnan() else None

    def _counts(self, population: Population) -> Tensor:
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
        """(units of the study,) whether a contrast counts each unit."""
        return self._counts("eligible")

    @lazy
    def counted(self) -> Tensor:
        """(units of the study,) whether this sample counts each unit."""
        return self._counts(self.population)

    @lazy
    def _position(self) -> Tensor:
        return which(self.counted).int()

    def _of_counted(self, values: Tensor) -> Tensor:
        if self.draws == 1:
            return take(values, self._position)
        return take(values.view(self.draws, -1), self._position).flatten()

    def _in_each_draw(self, values: Tensor, step: int) -> Tensor:
        """`values` once for each draw, and `step` larger each time."""
        if self.draws == 1:
            return values
        return (
            values + (arange_like(self.draws, values) * step).to(values.dtype)[:, None]
        ).flatten()

    def _bounds_in_each_draw(self, bounds: Tensor, step: int) -> Tensor:
        if self.draws == 1:
            return bounds
        return torch.cat([bounds[:1], self._in_each_draw(bounds[1:], step)])

    @lazy
    def unit(self) -> Tensor:
        """Each counted unit's position in the study (int32)."""
        return self._in_each_draw(self._position, 0)

    @lazy
    def bounds(self) -> Tensor:
        """(clusters + 1,) each cluster's first counted unit."""
        bounds = torch.searchsorted(self._position, self.study.network.bounds.int())
        return self._bounds_in_each_draw(bounds, len(self._position))

    @lazy
    def replicate_bounds(self) -> Tensor:
        """(replicates + 1,) the first cluster of each. Each draw is a replicate."""
        return self._bounds_in_each_draw(self.study.replicate_bounds, self.study.network.clusters)

    @lazy
    def cell(self) -> Tensor:
        """The observed cell; `cells` for a unit in none, or without an outcome."""
        cell = self._of_counted(self.all_cells)
        if self._missing is None:
            return cell
        return cell.masked_fill(take(self._missing, self.unit), self.cells)

    @lazy
    def outcome(self) -> Tensor:
        """0 where it is missing."""
        outcome = self._of_counted(self.all_outcomes).double()
        return outcome if self._missing is None else outcome.nan_to_num()

    @lazy
    def inverse_probability(self) -> Tensor:
        """1 / π of the observed cell; 0 for a unit in none."""
        unit_type = take(self.probabilities.unit_type, self.unit)
        slot = torch.add(self.cell, unit_type, alpha=self.cells + 1)
        return take(self.probabilities.inverse_probability.flatten(), slot)

    @lazy
    def survey_weight(self) -> Tensor | None:
        """The survey weights v, if there are any."""
        given = self.study.survey_weight
        return None if given is None else take(given, self.unit)

    def log_probabilities(self) -> Tensor:
        """(units of the study, cells)."""
        return self.probabilities.log_probability.index_select(0, self.probabilities.unit_type)

    @lazy
    @torch.inference_mode()
    def pairs(self) -> DependentPairs:
        cell = self.cell.view(self.draws, -1)
        if self.probabilities.kept is not None:
            return observe_pairs(
                self.probabilities.kept_tables(self.counted, self.population), cell
            )
        parts = self.probabilities.map_tables(self.counted, lambda own: observe_pairs(own, cell))
        return join_pairs(parts)

    @lazy
    def foreign(self) -> tuple[Tensor, Tensor]:
        """Each counted unit (sorted) with each other cluster that holds one of its sources."""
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
        """Each counted unit's cluster."""
        return segment_ids(self.bounds, len(self.unit))

"""Imagined runs of a planned experiment: new treatments and new noise in each."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from nct_torch.data.experiment import Experiment
from nct_torch.data.redraws import Redraws
from nct_torch.data.sample import Sample
from nct_torch.errors import InputError
from nct_torch.estimation.contrasts import Contrast
from nct_torch.kernels.random import hash_key, seed_key, uniform
from nct_torch.kernels.tensors import arange_like, take
from nct_torch.simulation.truth import means_from_contrasts

_UNIT_NOISE = -11  # counters that keep the noise apart from the treatments, which count from 0
_CLUSTER_NOISE = -12


def check_finite(name: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")


@dataclass(frozen=True)
class Outcomes:
    """What is assumed of the outcome. The fields are the options of `power`."""

    effect: Contrast
    base_effect: float
    outcome_mean: float
    outcome_sd: float | None  # None for an outcome of 0s and 1s
    icc: float

    def __post_init__(self) -> None:
        for name in ("base_effect", "outcome_mean", "icc"):
            check_finite(name, getattr(self, name))
        if not 0 <= self.icc < 1:
            raise InputError(f"icc must be at least 0 and below 1, not {self.icc!r}.")
        if self.outcome_sd is not None:
            check_finite("outcome_sd", self.outcome_sd)
            if self.outcome_sd <= 0:
                raise InputError(f"outcome_sd must be above 0, not {self.outcome_sd!r}.")
        elif not 0 < self.outcome_mean < 1:
            raise InputError(
                "A binary outcome needs outcome_mean, the share of 1s without treatment, above 0 "
                f"and below 1; not {self.outcome_mean!r}."
            )

    def means(self, size: float, levels: int) -> Tensor:
        """(2, cells) the mean outcomes outside the subgroup, then inside it."""
        effects = self.base_effect + torch.tensor([0, size], dtype=torch.float64)
        means = self.outcome_mean + means_from_contrasts({self.effect: effects}, levels)
        if self.outcome_sd is None and not (means - 0.5).abs().max() <= 0.5 + 1e-9:
            worst = float(means.flatten()[(means - 0.5).abs().argmax()])
            raise InputError(
                f"With an effect_size of {size:g}, a binary outcome would be 1 with probability "
                f"{worst:g}. Give effects as shares, such as 0.1, that keep it from 0 to 1."
            )
        return means


def _normal(key: Tensor, draws: Tensor) -> Tensor:
    """(draws, keys) standard normal numbers that depend on their key and draw alone."""
    return torch.special.ndtri(uniform(key, draws[:, None]).clamp_(min=2.0**-54))


class Trials(Redraws):
    """New draws of the treatments, whose potential outcomes are means to which noise is added.

    Only the samples have the noise, which is all that `fit_batch` reads.
    """

    def __init__(
        self,
        experiment: Experiment,
        inside: Tensor,
        outcomes: Outcomes,
        size: float,
        count: int,
        seed: int,
    ):
        means = outcomes.means(size, len(experiment.cells) // 2).to(inside.device)
        super().__init__(experiment, means[inside[experiment.place].long()], count, seed)
        self.outcomes = outcomes

    def _noise(self, first: int, last: int) -> Tensor:
        """Standard normal, with the share `icc` of its variance common to a cluster."""
        network = self.study.network
        key = seed_key(self.seed, self.study.device)
        draws = arange_like(last - first, key) + first
        noise = _normal(hash_key(hash_key(key, _UNIT_NOISE), arange_like(network.size, key)), draws)
        if icc := self.outcomes.icc:
            common = _normal(
                hash_key(hash_key(key, _CLUSTER_NOISE), arange_like(network.clusters, key)), draws
            )
            noise = math.sqrt(1 - icc) * noise + math.sqrt(icc) * take(common, network.cluster)
        return noise.flatten()

    @torch.inference_mode()
    def sample_of(self, first: int, last: int) -> Sample:
        sample = super().sample_of(first, last)
        mean = sample.all_outcomes
        noise = self._noise(first, last)
        if self.outcomes.outcome_sd is None:
            return sample.with_outcome((torch.special.ndtr(noise) < mean).to(mean.dtype))
        return sample.with_outcome((mean + self.outcomes.outcome_sd * noise).to(mean.dtype))

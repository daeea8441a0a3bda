"""Many experiments that are fitted together."""

import operator
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from nct_torch.data.experiment import Experiment
from nct_torch.data.sample import Sample
from nct_torch.data.study import Study, join_studies
from nct_torch.design.designs import Design
from nct_torch.errors import InputError


def position_in(length: int, index: Any) -> int:
    """A Python-style index as a position."""
    if isinstance(index, slice):
        raise TypeError(
            "Take one replicate at a time. nct.stack joins experiments into a smaller batch."
        )
    if not -length <= operator.index(index) < length:
        raise IndexError(f"There are {length} replicates, so no replicate {index}.")
    return operator.index(index) % length


class Batch:
    """Experiments stored as one block-diagonal network. `nct.stack` and `nct.simulate` make one."""

    def __init__(
        self, study: Study, design: Design, experiments: Sequence[Experiment] | None = None
    ):
        self.study, self._design, self.experiments = study, design, experiments

    def __len__(self) -> int:
        return len(self.study.replicates) - 1

    def __getitem__(self, index: int) -> Experiment:
        number = position_in(len(self), index)
        if self.experiments is not None:
            return self.experiments[number]
        study, experiment = self.study.part(number, number + 1), Experiment.__new__(Experiment)
        experiment.adopt(
            study, self._design, self.cluster_labels(number), np.arange(study.network.size), None
        )
        return experiment

    def __iter__(self) -> Iterator[Experiment]:
        return (self[number] for number in range(len(self)))

    def __repr__(self) -> str:
        return f"Batch({len(self):,} replicates, {self.study.network.size:,} units in all)"

    @cached_property
    def sample(self) -> Sample:
        """Probabilities and pairs, kept for further fits when the whole batch is one chunk."""
        return Sample(self.study)

    def cluster_labels(self, number: int) -> list[Any]:
        """The labels of one replicate's clusters."""
        if self.experiments is not None:
            return self.experiments[number].clusters
        return list(range(int(self.study.replicates[number + 1] - self.study.replicates[number])))


def stack(experiments: Iterable[Experiment]) -> Batch:
    """A batch of experiments with the same covariates, exposure and kind of design. Sizes may differ."""
    listed = list(experiments) if isinstance(experiments, Iterable) else []
    if not listed or not all(isinstance(experiment, Experiment) for experiment in listed):
        raise InputError("stack needs a list of one or more Experiments.")
    return Batch(
        join_studies([experiment.study for experiment in listed]), listed[0].design, listed
    )

"""The units of many replicates, read without leaving the device that they are on."""

import numbers
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nct_torch._lazy import lazy
from nct_torch.errors import InputError, some
from nct_torch.inputs.columns import UnitTable, column_of
from nct_torch.inputs.containers import as_frame, has_row_labels
from nct_torch.inputs.covariates import read_covariates
from nct_torch.inputs.labels import to_numpy
from nct_torch.inputs.schema import Schema
from nct_torch.kernels.tensors import arange_like, take, unique_inverse, which

_UNITS_IN_CACHE = 8192
_TORCH_TYPES = [np.dtype(code) for code in ("?", "u1", "i1", "i2", "i4", "i8", "f4", "f8")]


def plain_tensor(given: Any) -> Tensor | None:
    """A tensor or an array of real numbers as a tensor, not copied; None for anything else."""
    if isinstance(given, Tensor):
        return given.detach() if given.layout == torch.strided and not given.is_complex() else None
    if type(given) is not np.ndarray or given.dtype not in _TORCH_TYPES:
        return None
    shareable = given.flags.writeable and given.flags.forc and min(given.strides, default=0) >= 0
    return torch.from_numpy(given if shareable else given.copy())


class ReplicateTable(UnitTable):
    """A `UnitTable` of all replicates, whose refusals name the replicate.

    Clean arrays and tensors are read by torch alone. All else, and every fault, goes the way of
    `UnitTable`, so that the checks and their words are those of `Experiment`.

    Attributes:
        replicate: (units,) of each of the user's rows, as a position in `replicate_labels`.
        rows: (units,) the user's row of each stored unit; None where the two orders agree.
    """

    def __init__(self, covariates: Any, replicate: Any, device: torch.device):
        array = plain_tensor(covariates)
        array = array[:, None] if array is not None and array.dim() == 1 else array
        self.array = array if array is not None and array.dim() == 2 else None
        if self.array is not None:
            frame = pd.DataFrame(index=range(len(self.array)))
            self.names = [f"x{column}" for column in range(self.array.shape[1])]
        elif covariates is None:
            frame = pd.DataFrame(index=range(len(replicate) if np.ndim(replicate) else 0))
            self.names = []
        else:
            frame = as_frame(covariates)
            self.names = list(frame.columns)
        if not len(frame):
            raise InputError("There are no units: the table is empty.")
        super().__init__(frame, device, frame.index if has_row_labels(covariates) else None)
        self.rows: Tensor | None = None
        self.replicate_labels: list[Any] = []
        self.replicate, self.replicate_labels = self.codes(replicate, "replicate")

    def sort_by(self, key: Tensor) -> None:
        """Store the units in the order of a key for each row. Ties keep the user's order."""
        if not (key[1:] >= key[:-1]).all():
            self.rows = key.argsort(stable=True)
            del self.order

    @lazy
    def order(self) -> np.ndarray:  # type: ignore[override]
        """`rows` on the host, for what does not come as a tensor."""
        return to_numpy(self.rows)

    def stored(self, values: Tensor) -> Tensor:
        """Values for the user's rows, in the stored order."""
        return values if self.rows is None else values.index_select(0, self.rows)

    def _vector(self, source: Any) -> Tensor | None:
        """A number for each of the user's rows, if `source` is plainly that."""
        if isinstance(source, str) and self.array is not None and source in self.names:
            return self.array[:, self.names.index(source)].to(self.device)
        values = plain_tensor(source)
        if values is None or values.shape not in ((len(self.frame),), (len(self.frame), 1)):
            return None
        return values.flatten().to(self.device)

    def series(self, source: Any, role: str) -> pd.Series:
        if isinstance(source, str) and self.array is not None:
            return column_of(as_frame(self.array), source, "units")
        return super().series(source, role)

    def numbers(
        self, source: Any, role: str, *, missing: bool = False, mend: str = "Fill it in"
    ) -> Tensor:
        if isinstance(source, numbers.Real) and np.isfinite(float(source)):
            return torch.full_like(self.replicate, float(source), dtype=torch.float64)
        if (given := self._vector(source)) is not None:
            values = self.stored(given).to(torch.float64, copy=True)
            if (values.nansum() if missing else values.sum()).isfinite():
                return values
        return super().numbers(source, role, missing=missing, mend=mend)

    def codes(self, source: Any, role: str) -> tuple[Tensor, list[Any]]:
        given = self._vector(source)
        if given is None or given.dtype == torch.bool or not _are_whole(given):
            return super().codes(source, role)
        low, high = map(int, given.aminmax())
        if high - low >= 2**62:
            return super().codes(source, role)
        distinct, codes = unique_inverse(given.long() - low, high - low + 1)
        return self.stored(codes), (distinct + low).tolist()

    def covariates(
        self, from_network: Sequence[str], dtype: torch.dtype, labelled: Schema
    ) -> tuple[Schema, Tensor]:
        """As `read_covariates`."""
        if self.array is None:
            return read_covariates(self, self.names, from_network, dtype, labelled)
        matrix = self._transposed(self.array.to(self.device), dtype)
        if not matrix.nansum().isfinite():
            return read_covariates(self, self.names, from_network, dtype, labelled)
        schema, more = read_covariates(self, [], from_network, dtype, labelled)
        names = (*self.names, *schema.names)
        schema = replace(schema, names=names, categories=(None,) * len(names))
        return schema, torch.cat([matrix, more]) if from_network else matrix

    def _transposed(self, array: Tensor, dtype: torch.dtype) -> Tensor:
        """(covariates, units). A CPU does it twice as fast in runs that fit its cache."""
        matrix = array.new_empty(array.shape[::-1], dtype=dtype)
        step = len(array)
        if array.device.type == "cpu":  # NumPy asks for huge pages, which are quicker to fill
            matrix = torch.from_numpy(np.empty(matrix.shape, f"f{dtype.itemsize}"))
            step = _UNITS_IN_CACHE
        for start in range(0, len(array), step):
            run = slice(start, start + step)
            units = array[run] if self.rows is None else array.index_select(0, self.rows[run])
            matrix[:, run] = units.T
        return matrix

    def name_replicate(self, row: int) -> str:
        """Where one of the user's rows belongs."""
        return f"replicate {self.replicate_labels[int(self.replicate[row])]!r}"

    def name_rows(self, rows: np.ndarray) -> str:
        if not self.replicate_labels:
            return super().name_rows(rows)
        codes = np.unique(to_numpy(self.replicate)[rows])
        labels = some(self.replicate_labels[code] for code in codes)
        return f"replicate{'s' * (len(codes) > 1)} {labels}; {super().name_rows(rows)}"

    def row_in_replicate(self) -> Tensor:
        """For each of the user's rows, how many of its replicate come before it."""
        by_replicate = self.replicate.argsort(stable=True)
        replicate = take(self.replicate, by_replicate)
        first = take(which(replicate.diff(prepend=replicate[:1] - 1)), replicate)
        place = arange_like(len(replicate), replicate) - first
        return torch.empty_like(place).scatter_(0, by_replicate, place)


def _are_whole(values: Tensor) -> bool:
    """Whether all are whole numbers that their type holds exactly."""
    if not values.is_floating_point():
        return values.dtype.is_signed or values.dtype == torch.uint8
    exact_up_to = 2 / torch.finfo(values.dtype).eps
    return bool(((values == values.round()) & (values.abs() < exact_up_to)).all())

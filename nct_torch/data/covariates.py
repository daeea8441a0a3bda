"""Covariates as one float matrix (covariates, units): categories as codes, NaN where missing."""

import unicodedata
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nct_torch._options import NEIGHBOUR_MEAN
from nct_torch.data.columns import UnitTable, as_numbers, column_of
from nct_torch.data.labels import encode, identity, locate, to_numpy
from nct_torch.errors import InputError, some, suggest, warn
from nct_torch.network import features
from nct_torch.network.graph import Network

_NETWORK_COVARIATES = {
    "in_degree": lambda network: network.in_degree,
    "out_degree": lambda network: network.out_degree,
    "clustering": features.clustering,
    "cluster_size": lambda network: network.cluster_size,
}


@dataclass(frozen=True)
class Schema:
    """The covariates' names and, for each categorical one, its sorted categories."""

    names: tuple[str, ...]
    categories: tuple[tuple[Any, ...] | None, ...]

    @property
    def most_categories(self) -> int:
        return max((len(labels) for labels in self.categories if labels), default=0)

    def frame(self, matrix: Tensor) -> pd.DataFrame:
        """The matrix as users see it."""
        columns = {}
        for name, labels, values in zip(self.names, self.categories, to_numpy(matrix), strict=True):
            if labels is None:
                columns[name] = values
            else:
                columns[name] = pd.Categorical.from_codes(
                    np.nan_to_num(values, nan=-1).astype(int), list(labels)
                )
        return pd.DataFrame(columns, index=pd.RangeIndex(matrix.shape[1]))


def as_frame(covariates: Any, names: Sequence[str] | None = None) -> pd.DataFrame:
    """A frame with text column names. An array's columns take `names`, or else x0, x1, ..."""
    if isinstance(covariates, pd.Series):
        covariates = covariates.to_frame("x0" if covariates.name is None else covariates.name)
    if isinstance(covariates, pd.DataFrame | dict):
        return pd.DataFrame(covariates).rename(columns=str)
    array = np.asarray(to_numpy(covariates))
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or (names is not None and array.shape[1] != len(names)):
        wanted = "covariates" if names is None else f"{len(names)} covariates: {some(names)}"
        raise InputError(
            f"The covariates have shape {array.shape}. Give a table of (units, {wanted})."
        )
    names = [f"x{column}" for column in range(array.shape[1])] if names is None else names
    return pd.DataFrame(array, columns=list(names), copy=False)


def _is_categorical(table: UnitTable, name: str, values: pd.Series) -> bool:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return True
    if values.dtype.kind in "mMc":
        raise InputError(
            f"The covariate column {name!r} holds {values.dtype}. Turn it into numbers or categories."
        )
    if values.dtype.kind in "biuf":
        return False
    floats, words = as_numbers(values)
    if words.sum() < np.isfinite(floats).sum():
        mend = "Correct it, make it missing, or declare the column categorical"
        table.refuse_rows(words, name, "covariate", f"is mostly numbers, but text. {mend}")
    return bool(words.any())


def _warn_of_lookalikes(name: str, labels: list[Any]) -> None:
    spellings = defaultdict(list)
    for label in labels:
        spellings[unicodedata.normalize("NFKC", str(label)).casefold().strip().rstrip(".")].append(
            label
        )
    if alike := [own for own in spellings.values() if len(own) > 1]:
        warn(
            f"The covariate {name!r} has categories that look alike: {some(alike)}. If they are one, spell them alike."
        )


def read_covariates(
    table: UnitTable, names: Sequence[str], from_network: Sequence[str], dtype: torch.dtype
) -> tuple[Schema, Tensor]:
    every = [*names, *from_network]
    if twice := [name for name, count in Counter(every).items() if count > 1]:
        raise InputError(f"The covariates {some(twice)} are there twice. Name each once.")
    matrix = torch.empty(len(every), len(table.frame), dtype=dtype, device=table.device)
    categories: list[tuple[Any, ...] | None] = [None] * len(every)
    for row, name in enumerate(names):
        values = table.series(name, "covariate")
        if _is_categorical(table, name, values):
            codes, labels = encode(values, f"The covariate column {name!r}")
            _warn_of_lookalikes(name, labels)
            categories[row] = tuple(
                v if isinstance(v, str | int | float) else str(v) for v in labels
            )
            matrix[row] = table.tensor(np.where(codes < 0, np.nan, codes))
        else:
            matrix[row] = table.numbers(name, "covariate", missing=True)
    for row, name in enumerate(from_network, len(names)):
        matrix[row] = _network_covariate(table, table.network, name)
    return Schema(tuple(every), tuple(categories)), matrix


def _network_covariate(table: UnitTable, network: Network, name: str) -> Tensor:
    if name in _NETWORK_COVARIATES:
        return _NETWORK_COVARIATES[name](network)
    if isinstance(name, str) and name.startswith(NEIGHBOUR_MEAN):
        return features.neighbour_mean(
            network, table.numbers(name.removeprefix(NEIGHBOUR_MEAN), "covariate", missing=True)
        )
    raise InputError(
        f"{name!r} is not a network covariate. {suggest(name, [*_NETWORK_COVARIATES, NEIGHBOUR_MEAN + '<column>'])}"
    )


def match_covariates(
    covariates: Any, schema: Schema, used: Sequence[int], dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, pd.Index]:
    """New units' covariates, coded as in `schema`, and their index. Only the `used` ones need be there.

    A category that the schema lacks gets the code one past the longest list of categories.
    """
    frame = as_frame(covariates, schema.names)
    table = UnitTable(frame, device)
    matrix = torch.zeros(max(len(schema.names), 1), len(frame), dtype=dtype, device=device)
    for row in used:
        name, known = schema.names[row], schema.categories[row]
        values = column_of(frame, name, "covariates")
        if known is None:
            matrix[row] = table.numbers(name, "covariate", missing=True)
            continue
        codes, labels = encode(values, f"The covariate column {name!r}")
        found = locate(labels, known)
        if (found < 0).any():
            new = [label for label, place in zip(labels, found, strict=True) if place < 0]
            warn(
                f"The column {name!r} has new categories, {some(new)}. At each split they go to the larger child."
            )
        matrix[row] = table.tensor(
            np.append(np.where(found < 0, schema.most_categories, found), np.nan)[codes]
        )
    return matrix, frame.index


def join_covariates(schemas: Sequence[Schema], matrices: Sequence[Tensor]) -> tuple[Schema, Tensor]:
    """Several experiments' covariates side by side, with the union of their categories."""
    first = schemas[0]
    kinds = [[labels is None for labels in schema.categories] for schema in schemas]
    for number, schema in enumerate(schemas):
        if schema.names != first.names or kinds[number] != kinds[0]:
            raise InputError(
                f"Experiment {number} has the covariates {some(schema.names, 20)}, and experiment 0 has "
                f"{some(first.names, 20)}. A batch needs the same names, order and kinds in all."
            )
    matrix, categories = torch.cat(list(matrices), 1), list(first.categories)
    parts = matrix.split([part.shape[1] for part in matrices], 1)
    for row in (row for row, numeric in enumerate(kinds[0]) if not numeric):
        own = [schema.categories[row] or () for schema in schemas]
        union = {identity(label): label for labels in own for label in labels}
        categories[row] = merged = tuple(union[key] for key in sorted(union))
        for part, labels in zip(parts, own, strict=True):
            recode = part.new_tensor([*locate(labels, merged), np.nan])
            part[row] = recode[part[row].nan_to_num(-1).long()]
    return Schema(first.names, tuple(categories)), matrix

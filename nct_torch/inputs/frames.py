"""The two ways to give an experiment, as arrays or as tables, brought to one form."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from nct_torch._options import NEIGHBOUR_MEAN, OnProblem, check_choice
from nct_torch.errors import InputError
from nct_torch.inputs.adjacency import edges_from_adjacency
from nct_torch.inputs.columns import UnitTable
from nct_torch.inputs.containers import as_frame, as_table, has_row_labels
from nct_torch.inputs.edge_lists import edges_from_frame, name_units, read_ids
from nct_torch.inputs.edges import Edges
from nct_torch.inputs.problems import Problems
from nct_torch.inputs.treatments import binary_treatment as binary_treatment


@dataclass(frozen=True)
class Given:
    """What the user gave, with the problems met so far."""

    table: UnitTable
    covariates: list[str]
    has_network: bool
    edges: Edges | None  # None where there is no network, or where `problems` says why not
    id_rank: np.ndarray | None  # sorts the user's rows by id
    problems: Problems


def listed(names: Any) -> list[Any]:
    return [names] if isinstance(names, str) else [] if names is None else list(names)


def _check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")


def _unit_table(frame: pd.DataFrame, device: torch.device, labelled: bool) -> UnitTable:
    if not len(frame):
        raise InputError("There are no units: the table is empty.")
    return UnitTable(frame, device, frame.index if labelled else None)


def from_arrays(
    covariates: Any, adjacency: Any, per_unit: dict[str, Any], device: torch.device
) -> Given:
    """`per_unit` holds the treatment and the like by role: their labels may be the adjacency's."""
    if covariates is None:
        sizes = [len(values) for values in per_unit.values() if hasattr(values, "__len__")]
        frame = pd.DataFrame(index=range(sizes[0] if sizes else 0))
    else:
        frame = as_frame(covariates)
    table = _unit_table(frame, device, has_row_labels(covariates))
    problems = Problems()
    for role, values in per_unit.items():
        if has_row_labels(values):
            with problems:
                table.series(values, role)
    edges = None
    if adjacency is not None:
        with problems:
            edges = edges_from_adjacency(adjacency, table)
    return Given(table, list(frame.columns), adjacency is not None, edges, None, problems)


def _table_of(name: str, given: Any) -> pd.DataFrame:
    frame = as_table(given)
    if frame is None:
        raise InputError(
            f"{name} must be a DataFrame, or a polars or Arrow table, not "
            f"{type(given).__name__}. nct.read_table reads files."
        )
    return frame


def from_tables(
    units: Any,
    edges: Any,
    device: torch.device,
    *,
    unit: str | None,
    cluster: str | None,
    after_treatment: dict[str, str],
    covariates: Sequence[str],
    network_covariates: Sequence[str],
    ids_within_cluster: bool,
    source: Any,
    target: Any,
    weight: Any,
    directed: bool | None,
    unknown_units: OnProblem,
) -> Given:
    """`after_treatment` names, by role, the columns that cannot be covariates.

    `edges` may be the `Problems` that kept their file from being read: the units' are added.
    """
    check_choice("unknown_units", unknown_units, OnProblem)
    _check_flag("ids_within_cluster", ids_within_cluster)
    table = _unit_table(_table_of("units", units).rename(columns=str), device, True)
    problems = edges if isinstance(edges, Problems) else Problems()
    if edges is not None and edges is not problems:
        _check_flag("directed", directed)
        edges = _table_of("edges", edges)
        if unit is None:
            raise InputError("The edges name units by id. Name the ids' column in `unit`.")
    names = [str(name) for name in listed(covariates)]
    for role, name in after_treatment.items():
        if name in names or f"{NEIGHBOUR_MEAN}{name}" in listed(network_covariates):
            problems.add(
                f"The {role} {name!r} is among the covariates, which must precede treatment. "
                "Remove it."
            )
    ids = None
    if unit is not None:
        with problems:
            ids = read_ids(table, str(unit), cluster, ids_within_cluster)
            name_units(table, ids, str(unit), cluster)
    found = None
    if isinstance(edges, pd.DataFrame) and ids is not None and table.ids is not None:
        with problems:
            found = edges_from_frame(
                edges,
                ids,
                problems,
                source=source,
                target=target,
                weight=weight,
                directed=bool(directed),
                unknown_units=unknown_units,
            )
    return Given(table, names, edges is not None, found, None if ids is None else ids.key, problems)

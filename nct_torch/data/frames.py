"""The two ways to give an experiment, as arrays or as tables, brought to one form."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from nct_torch._options import NEIGHBOUR_MEAN, OnProblem, check_choice
from nct_torch.data.adjacency import edges_from_adjacency
from nct_torch.data.columns import UnitTable
from nct_torch.data.containers import as_frame, as_table, has_row_labels
from nct_torch.data.edge_lists import edges_from_frame, name_units, read_ids
from nct_torch.data.edges import Edges
from nct_torch.data.labels import encode, identity, locate
from nct_torch.data.problems import Problems
from nct_torch.data.schema import Schema
from nct_torch.errors import InputError, some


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
        treatment = per_unit["treatment"]
        frame = pd.DataFrame(index=range(len(treatment) if hasattr(treatment, "__len__") else 0))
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
    """`after_treatment` names, by role, the columns that cannot be covariates."""
    check_choice("unknown_units", unknown_units, OnProblem)
    _check_flag("ids_within_cluster", ids_within_cluster)
    table = _unit_table(_table_of("units", units).rename(columns=str), device, True)
    if edges is not None:
        _check_flag("directed", directed)
        edges = _table_of("edges", edges)
        if unit is None:
            raise InputError("The edges name units by id. Name the ids' column in `unit`.")
    problems = Problems()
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
    if edges is not None and ids is not None and table.ids is not None:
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


def binary_treatment(table: UnitTable, treatment: Any, treated_value: Any, schema: Schema) -> Any:
    """The treatment of a design with two arms, as 0 and 1 if `treated_value` says which is 1.

    `treated_value` is one of the column's values, or the label of one in `schema.value_labels`.
    """
    values = table.series(treatment, "treatment")
    if treated_value is None and values.dtype.kind in "biuf" and values.between(0, 1).all():
        return treatment
    column = treatment if isinstance(treatment, str) else str(values.name)
    name = f"The treatment column {column!r}" if isinstance(treatment, str) else "The treatment"
    codes, labels = encode(values, name)
    words = schema.value_labels.get(column, {})
    shown = ", ".join(_with_label(label, words) for label in labels[:10])
    if treated_value is None:
        if len(labels) == 2 and (locate(labels, [0, 1]) < 0).any():
            raise InputError(
                f"{name} is not 0 or 1, but {shown}. Recode it, or say which value means treated, "
                f"as in treated_value={labels[1]!r}."
            )
        return treatment
    table.refuse_rows(codes < 0, treatment, "treatment", "is missing. Fill it in")
    if len(labels) > 2:
        raise InputError(
            f"{name} has {len(labels):,} values ({shown}), and treated_value tells only two apart. "
            "Correct them, or use MultiArm for several arms."
        )
    in_file = table.frame.attrs.get("value_codes", {}).get(column, {})
    return (codes == place_of_value(treated_value, labels, words, in_file, name)).astype(np.int64)


def _with_label(value: Any, words: dict[Any, str]) -> str:
    text = words.get(identity(value)[1])
    return repr(value) if text is None else f"{value!r} ({text})"


def place_of_value(
    value: Any, labels: list[Any], words: dict[Any, str], in_file: dict[Any, Any], name: str
) -> int:
    """The position among a column's `labels` of a value, given as it is or by its value label.

    `words` labels the values. `in_file` gives the value that a reader made of each of a file's
    numbers, where it did not keep them.
    """
    if np.ndim(value):
        raise InputError(f"One value means treated, not {value!r}. For several, use MultiArm.")
    shown = ", ".join(_with_label(label, words) for label in labels[:10])
    recoded = in_file.get(identity(value)[1], value)
    if identity(recoded) != identity(value) and locate([value], labels)[0] >= 0:
        raise InputError(
            f"{name} was recoded on reading, so {value!r} means one thing in the file and another "
            f"in the table, which has {shown}. Give the value's label."
        )
    value = recoded
    truth = {"true": 1, "false": 0}.get(str(value).casefold(), value)
    readings: list[Callable[[Any], bool]] = [
        lambda label: identity(label) == identity(value) or str(label) == str(value),
        lambda label: words.get(identity(label)[1]) == str(value),
        lambda label: words.get(identity(value)[1]) == label,
        lambda label: identity(label) == identity(truth),
    ]
    for matches in readings:
        if len(found := [place for place, label in enumerate(labels) if matches(label)]) == 1:
            return found[0]
    raise InputError(f"{name} has no value {some([value])}. Choose from {shown}.")

"""Adjacency matrices and networkx graphs as edges between the user's rows."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import torch
from torch import Tensor

from nct_torch.errors import InputError, some
from nct_torch.inputs.alignment import align, is_row_numbers
from nct_torch.inputs.columns import UnitTable, as_numbers
from nct_torch.inputs.containers import as_table
from nct_torch.inputs.edges import Edges
from nct_torch.inputs.labels import locate, to_numpy


def _rows_of_nodes(nodes: list[Any], table: UnitTable) -> np.ndarray:
    """The user's row of each node. Nodes are the units' labels, or else their row numbers."""
    rows = np.arange(len(table.frame))
    readings = [locate(nodes, labels.tolist()) for labels in table.known_labels()]
    readings.append(locate(nodes, rows.tolist()))
    whole = [found for found in readings if np.array_equal(np.sort(found), rows)]
    if not whole:
        raise InputError(
            f"The graph has {len(nodes)} nodes, such as {some(nodes, 3)}, for {len(rows)} units. "
            "Its nodes must be the row numbers, or the index of the covariates' DataFrame."
        )
    if (whole[0] != rows).any() and any((found != whole[0]).any() for found in whole):
        raise InputError(
            "The graph's nodes could be the units' index or their row numbers, and the two "
            "disagree. If they are the index, pass networkx.to_scipy_sparse_array(graph, "
            "nodelist=list(covariates.index)); if row numbers, reset the units' index."
        )
    return whole[0]


def _from_networkx(graph: Any, table: UnitTable) -> Any:
    nodes = list(graph)
    row_of = dict(zip(nodes, _rows_of_nodes(nodes, table).tolist(), strict=True))
    listed = list(graph.edges(data="weight", default=1))
    ego = np.array([row_of[edge[0]] for edge in listed], dtype=np.int64)
    alter = np.array([row_of[edge[1]] for edge in listed], dtype=np.int64)
    weight, _ = as_numbers(pd.Series([edge[2] for edge in listed], dtype=object))
    if len(bad := np.flatnonzero(~np.isfinite(weight))):
        raise InputError(
            f"The graph's edges {some(listed[place] for place in bad)} have a weight that is not "
            "a finite number. Recode the attribute 'weight', or remove it."
        )
    matrix = scipy.sparse.coo_array((weight, (ego, alter)), shape=(len(nodes), len(nodes)))
    return matrix if graph.is_directed() else matrix + matrix.T


def _from_table(frame: pd.DataFrame, table: UnitTable) -> np.ndarray:
    """Rows and columns in the units' order. An axis without their labels follows the other."""
    values = frame.to_numpy()
    if frame.shape != (len(table.frame), len(table.frame)):
        return values
    if values.dtype == object:
        values = as_numbers(pd.Series(values.ravel()))[0].reshape(frame.shape)
    labelled = [axis for axis in frame.axes if not is_row_numbers(axis)]
    axes = [labelled[0]] * 2 if len(labelled) == 1 else frame.axes
    rows, columns = (
        align(axis, table.known_labels(), "adjacency", deliberate=True) for axis in axes
    )
    if rows is None and columns is None and len(labelled) == 1:
        rows = columns = align(pd.RangeIndex(len(frame)), table.known_labels(), "adjacency")
    if rows is None and columns is None:
        rows = np.arange(len(frame))
        columns = align(axes[1], [axes[0]], "adjacency", deliberate=True)
    rows = columns if rows is None else rows
    columns = rows if columns is None else columns
    return values[rows][:, columns]


def _as_matrix(adjacency: Any, table: UnitTable) -> Any:
    """A NumPy or SciPy matrix in the order of the user's rows."""
    if "networkx" in sys.modules and isinstance(adjacency, sys.modules["networkx"].Graph):
        return _from_networkx(adjacency, table)
    if isinstance(adjacency, Tensor) and adjacency.layout != torch.strided and adjacency.dim() == 2:
        sparse = adjacency.detach().cpu().to_sparse_coo().coalesce()
        entries = sparse.values().double().numpy(), tuple(sparse.indices().numpy())
        return scipy.sparse.coo_array(entries, shape=tuple(sparse.shape))
    if scipy.sparse.issparse(adjacency):
        return adjacency
    if isinstance(adjacency, Mapping):
        raise InputError(
            "The adjacency is a dict, whose keys could be its rows or its columns. "
            "Make it a DataFrame or a networkx graph."
        )
    if (frame := as_table(adjacency)) is not None:
        return _from_table(frame, table)
    try:
        return np.asarray(to_numpy(adjacency))
    except ValueError:
        raise InputError("The adjacency's rows differ in length. Give a square matrix.") from None


def edges_from_adjacency(adjacency: Any, table: UnitTable) -> Edges:
    adjacency = _as_matrix(adjacency, table)
    size = len(table.frame)
    if adjacency.shape != (size, size) or adjacency.dtype.kind not in "biuf":
        raise InputError(
            f"The adjacency has shape {adjacency.shape} and holds {adjacency.dtype}, but {size} "
            f"units need {size} x {size} numbers. For an edge list, use Experiment.from_frames."
        )
    if adjacency.dtype == np.float16:
        adjacency = adjacency.astype(np.float32)
    matrix = scipy.sparse.csc_array(adjacency, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    entries = matrix.tocoo(copy=False)
    if (bad := ~np.isfinite(entries.data)).any():
        where = zip(entries.row[bad].tolist(), entries.col[bad].tolist(), strict=True)
        raise InputError(
            f"The adjacency is missing or infinite at {some(where)}. "
            "Write 0 where there is no edge."
        )
    return Edges(entries.row, entries.col, entries.data, True, {})

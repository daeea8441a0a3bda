"""Tidy tables of estimates, splits and tests."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.special

from nct_torch._options import check_share
from nct_torch.estimation.estimates import note_column
from nct_torch.estimation.heterogeneity import MOST_LEAVES
from nct_torch.estimation.inference import inference_columns
from nct_torch.report.tree_view import TreeView


def summary_table(view: TreeView, level: float, simultaneous: bool) -> pd.DataFrame:
    """A row per node and effect, with the tree's number in `replicate`."""
    check_share("level", level)
    own = np.arange(len(view.tree))
    effects = len(view.effects)
    levels = np.full((len(own), 1), float(level))
    if simultaneous:  # Šidák's level holds for normal estimates whatever their covariance
        leaves = np.bincount(view.tree, view.is_leaf)[view.tree]
        levels[view.is_leaf, 0] **= 1 / leaves[view.is_leaf]

    def each(**columns: Any) -> dict[str, np.ndarray]:
        return {name: np.repeat(values, effects) for name, values in columns.items()}

    return pd.DataFrame(
        each(
            replicate=view.tree,
            node=own - view.root,
            parent=np.where(view.parent == own, -1, view.parent - view.root),
            depth=view.nodes.depth,
            is_leaf=view.is_leaf,
            rule=np.array(view.rules, dtype=object),
        )
        | {"effect": np.tile(np.array(view.effects, dtype=object), len(own))}
        | inference_columns(view.estimates, levels)
        | each(n_discovery=view.nodes.n_discovery, n_estimation=view.estimates.n)
        | {"note": note_column(view.estimates)}
    )


def cell_means_table(view: TreeView) -> pd.DataFrame:
    """A row per node and cell that the fit has a unit in. `mean` is weighted by 1 / π."""
    count = view.estimates.cell_n
    mean = view.estimates.cell_mean
    node, cell = np.nonzero(np.broadcast_to(count.any(0), count.shape))
    levels = max(count.shape[1] // 2, 1)
    return pd.DataFrame(
        {
            "replicate": view.tree[node],
            "node": node - view.root[node],
            "is_leaf": view.is_leaf[node],
            "rule": np.array(view.rules, dtype=object)[node],
            "treated": cell // levels,
            "exposure": cell % levels,
            "n": count[node, cell],
            "mean": mean[node, cell],
        }
    )


def spread_table(by_unit: pd.DataFrame) -> pd.DataFrame:
    """How the units' estimates are distributed, from a table with a row per unit and effect."""
    return (
        by_unit.groupby("effect", sort=False)["estimate"]
        .describe()
        .drop(columns="count")
        .reset_index()
    )


def splits_table(view: TreeView) -> pd.DataFrame:
    """A row per split. `cutoff` is NaN for categories, and infinite for present against missing."""
    nodes = view.nodes
    schema = view.schema
    split = np.flatnonzero(~view.is_leaf)
    left = split + nodes.left_offset[split]
    features = nodes.feature[split]
    numeric = np.array([schema.categories[feature] is None for feature in features], dtype=bool)
    return pd.DataFrame(
        {
            "replicate": view.tree[split],
            "node": split - view.root[split],
            "depth": nodes.depth[split],
            "covariate": np.array(schema.names, dtype=object)[features],
            "cutoff": np.where(numeric, nodes.cutoff[split], np.nan),
            "left": left - view.root[split],
            "right": left + 1 - view.root[split],
            "left_rule": np.array(view.branches, dtype=object)[left],
            "missing_left": nodes.missing_left[split],
            "gain": nodes.gain[split],
            "p_value": nodes.p_value[split],
        }
    )


def heterogeneity_table(view: TreeView) -> pd.DataFrame:
    """A row per tree and effect: the test that all leaves with a standard error share an effect."""
    statistic, df, other_df = view.trees.wald.reshape(-1, 3).T
    finite = np.isfinite(other_df)
    by_f = scipy.special.fdtrc(df, np.where(finite, other_df, 1), statistic)
    note = np.where(
        finite,
        "too few clusters for this many leaves",
        'the covariance is not positive: use variance="cluster"',
    )
    note = np.where(df < 1, "fewer than two leaves have a standard error", note)
    note = np.where(np.isnan(df), "bootstrap draws are not tested", note)
    large = np.repeat(view.trees.size >= 2 * MOST_LEAVES, len(view.effects))
    note = np.where(large, f"no test above {MOST_LEAVES} leaves", note)
    return pd.DataFrame(
        {
            "replicate": np.repeat(np.arange(len(view.trees.size)), len(view.effects)),
            "effect": np.tile(np.array(view.effects, dtype=object), len(view.trees.size)),
            "statistic": np.where(finite, statistic, statistic * df),
            "df": np.nan_to_num(df).astype(int),
            "df_clusters": np.where(finite, other_df, np.nan),
            "p_value": np.where(finite, by_f, scipy.special.chdtrc(df, statistic * df)),
            "note": np.where(np.isnan(statistic), note, ""),
        }
    )

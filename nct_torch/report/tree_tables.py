"""Tidy tables of fitted trees: estimates, splits, tests, and what recurs across many trees."""

from collections import Counter
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd
import scipy.special

from nct_torch._options import check_share
from nct_torch.estimation.estimates import note_column
from nct_torch.estimation.heterogeneity import MOST_LEAVES
from nct_torch.estimation.inference import inference_columns
from nct_torch.report.methods import underlying_contrast
from nct_torch.report.result import TreeView


def summary_table(view: TreeView, level: float, simultaneous: bool) -> pd.DataFrame:
    """Return one row per node and effect. The column `replicate` holds the tree's number."""
    check_share("level", level)
    node = np.arange(len(view.tree))
    levels = np.full((len(node), 1), float(level))
    if simultaneous:  # Šidák's correction holds for normal estimates with any covariance.
        n_leaves = np.bincount(view.tree, view.is_leaf)[view.tree]
        levels[view.is_leaf, 0] **= 1 / n_leaves[view.is_leaf]

    def for_each_effect(**columns: np.ndarray) -> dict[str, np.ndarray]:
        return {name: np.repeat(values, len(view.effects)) for name, values in columns.items()}

    return pd.DataFrame(
        for_each_effect(
            replicate=view.tree,
            node=node - view.root,
            parent=np.where(view.parent == node, -1, view.parent - view.root),
            depth=view.nodes.depth,
            is_leaf=view.is_leaf,
            rule=np.array(view.rules, dtype=object),
        )
        | {"effect": np.tile(np.array(view.effects, dtype=object), len(node))}
        | inference_columns(view.estimates, levels)
        | for_each_effect(n_discovery=view.nodes.n_discovery, n_estimation=view.estimates.n)
        | {"note": note_column(view.estimates)}
    )


def cell_means_table(view: TreeView) -> pd.DataFrame:
    """Return the number of units and their 1/π-weighted mean outcome, by node and cell."""
    counts = view.estimates.cell_n
    node, cell = np.nonzero(np.broadcast_to(counts.any(0), counts.shape))
    n_levels = max(counts.shape[1] // 2, 1)
    return pd.DataFrame(
        {
            "replicate": view.tree[node],
            "node": node - view.root[node],
            "is_leaf": view.is_leaf[node],
            "rule": np.array(view.rules, dtype=object)[node],
            "treated": cell // n_levels,
            "exposure": cell % n_levels,
            "n": counts[node, cell],
            "mean": view.estimates.cell_mean[node, cell],
        }
    )


def splits_table(view: TreeView) -> pd.DataFrame:
    """Return one row per split.

    The cutoff is NaN for a split on categories, and infinite for one that separates the missing
    values from all the others.
    """
    nodes = view.nodes
    split = np.flatnonzero(~view.is_leaf)
    left = split + nodes.left_offset[split]
    feature = nodes.feature[split]
    is_numeric = np.array([values is None for values in view.schema.categories], dtype=bool)
    return pd.DataFrame(
        {
            "replicate": view.tree[split],
            "node": split - view.root[split],
            "depth": nodes.depth[split],
            "covariate": np.array(view.schema.names, dtype=object)[feature],
            "cutoff": np.where(is_numeric[feature], nodes.cutoff[split], np.nan),
            "left": left - view.root[split],
            "right": left + 1 - view.root[split],
            "left_rule": np.array(view.branches, dtype=object)[left],
            "missing_left": nodes.missing_left[split],
            "gain": nodes.gain[split],
            "p_value": nodes.p_value[split],
        }
    )


def heterogeneity_table(view: TreeView) -> pd.DataFrame:
    """Return, for each tree and effect, the Wald test that the effect is equal in all leaves.

    With `variance="cluster"` it is an F test, and with `"pairwise"` a chi-squared test. Leaves that
    have no standard error are left out.
    """
    f_statistic, df, df_clusters = view.trees.wald.reshape(-1, 3).T
    is_f_test = np.isfinite(df_clusters)
    f_p_value = scipy.special.fdtrc(df, np.where(is_f_test, df_clusters, 1), f_statistic)
    too_large = np.repeat(view.trees.size >= 2 * MOST_LEAVES, len(view.effects))
    corrected = np.full(len(df), view.estimates.selection is not None)
    with_takeup = np.resize([underlying_contrast(name) != name for name in view.effects], len(df))
    reasons_for_no_test = {  # The first reason that applies is reported.
        f"no test above {MOST_LEAVES} leaves": too_large,
        "the same clusters chose the leaves, so use the p-values of the splits": corrected,
        "effects on take-up and for compliers are not tested": with_takeup,
        "bootstrap draws are not tested": np.isnan(df),
        "fewer than two leaves have a standard error": df < 1,
        "too few clusters for this many leaves": is_f_test,
        'the covariance is not positive: use variance="cluster"': ~is_f_test,
    }
    note = np.select(list(reasons_for_no_test.values()), list(reasons_for_no_test), "")
    return pd.DataFrame(
        {
            "replicate": np.repeat(np.arange(len(view.trees.size)), len(view.effects)),
            "effect": np.tile(np.array(view.effects, dtype=object), len(view.trees.size)),
            "statistic": np.where(is_f_test, f_statistic, f_statistic * df),
            "df": np.nan_to_num(df).astype(int),
            "df_clusters": np.where(is_f_test, df_clusters, np.nan),
            "p_value": np.where(is_f_test, f_p_value, scipy.special.chdtrc(df, f_statistic * df)),
            "note": np.where(np.isnan(f_statistic), note, ""),
        }
    )


def covariates_used(view: TreeView) -> Iterable[tuple[int, str]]:
    """Yield each split's node and the name of its covariate."""
    for node in np.flatnonzero(~view.is_leaf).tolist():
        yield node, view.schema.names[view.nodes.feature[node]]


def splits_made(view: TreeView) -> Iterable[tuple[int, str]]:
    """Yield each split's node and a text that identifies the split across trees.

    The text is the left condition or, for categories, the alphabetically first of the two.
    """
    for node in np.flatnonzero(~view.is_leaf).tolist():
        left, right = (view.branches[child] for child in view.children(node))
        is_numeric = view.schema.categories[view.nodes.feature[node]] is None
        yield node, left if is_numeric else min(left, right)


def leaf_rules(view: TreeView) -> Iterable[tuple[int, str]]:
    """Yield each leaf and its rule, with the conditions in sorted order."""
    for node in np.flatnonzero(view.is_leaf).tolist():
        yield node, view.sorted_rules[node]


def recurrence(
    column: str,
    find_names: Callable[[TreeView], Iterable[tuple[int, str]]],
    draws: TreeView,
    fitted: TreeView,
    always_listed: Iterable[str] = (),
) -> pd.DataFrame:
    """Return the share of bootstrap trees that contain each covariate, split or rule.

    Args:
        column: the header of the first column, which names each covariate, split or rule.
        find_names: a function that lists them: `covariates_used`, `splits_made` or `leaf_rules`.
        draws: the bootstrap trees.
        fitted: the original tree. The column `in_tree` says whether it contains each item.
        always_listed: items that get a row even if no tree contains them.
    """
    occurrences = list(find_names(draws))
    in_fitted = {name for _, name in find_names(fitted)}
    once_per_tree = {(draws.tree[node], name) for node, name in occurrences}
    anywhere = Counter(name for _, name in once_per_tree)
    at_root = Counter(name for node, name in occurrences if draws.root[node] == node)
    names = sorted({*anywhere, *in_fitted, *always_listed}, key=lambda n: (-anywhere[n], n))
    n_draws = len(draws.trees.size)
    return pd.DataFrame(
        {
            column: names,
            "frequency": [anywhere[name] / n_draws for name in names],
            "at_root": [at_root[name] / n_draws for name in names],
            "in_tree": [name in in_fitted for name in names],
        }
    )

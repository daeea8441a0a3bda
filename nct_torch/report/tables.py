# TEMPORARY: delete this file.
# ruff: noqa: F401
from nct_torch.report.tree_tables import (
    cell_means_table,
    heterogeneity_table,
    splits_table,
    summary_table,
)


def spread_table(by_unit):  # type: ignore
    described = by_unit.groupby("effect", sort=False)["estimate"].describe()
    return described.drop(columns="count").reset_index()

# TEMPORARY: delete this file.
# ruff: noqa: F401
from nct_torch.report.tree_tables import covariates_used, leaf_rules, recurrence, splits_made

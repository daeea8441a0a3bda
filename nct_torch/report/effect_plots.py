# TEMPORARY: delete this file.
# ruff: noqa: F401
from nct_torch.report.tree_plots import draw_stability

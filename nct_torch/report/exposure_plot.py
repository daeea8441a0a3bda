# TEMPORARY: delete this file.
# ruff: noqa: F401
from nct_torch.report.experiment_plots import draw_exposures, short_name

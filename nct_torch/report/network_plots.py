# TEMPORARY: delete this file.
# ruff: noqa: F401
from nct_torch.report.experiment_plots import plot_degrees, plot_network

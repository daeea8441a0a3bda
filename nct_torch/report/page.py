# TEMPORARY: delete this file.
# ruff: noqa: F401
from nct_torch.report.html import Report

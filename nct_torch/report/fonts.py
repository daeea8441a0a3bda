# TEMPORARY: delete this file.
# ruff: noqa: F401
from nct_torch.report.drawing import drawn_width as length
from nct_torch.report.drawing import plain_text_style as literal
from nct_torch.report.drawing import wrap_to_width as fitted

"""TEMPORARY"""

from nct_torch.design.exposure import NAMED_CELLS as NAMED_CELLS  # TEMPORARY

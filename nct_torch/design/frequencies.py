"""TEMPORARY"""

from nct_torch.design.sampled import Simulated as Simulated  # TEMPORARY
from nct_torch.design.sampled import declared as declared  # TEMPORARY
from nct_torch.design.sampled import exact_or_simulated as exact_or_simulated  # TEMPORARY

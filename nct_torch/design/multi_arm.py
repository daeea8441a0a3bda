"""TEMPORARY"""

from nct_torch.design.bernoulli import MultiArm as MultiArm  # TEMPORARY

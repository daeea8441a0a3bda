"""TEMPORARY"""

from nct_torch.design.bernoulli import Bernoulli as Bernoulli  # TEMPORARY
from nct_torch.design.bernoulli import MultiArm as MultiArm  # TEMPORARY
from nct_torch.design.complete import Complete as Complete  # TEMPORARY
from nct_torch.design.interface import Design as Design  # TEMPORARY
from nct_torch.design.sampled import Sampled as Sampled  # TEMPORARY
from nct_torch.design.two_stage import TwoStage as TwoStage  # TEMPORARY

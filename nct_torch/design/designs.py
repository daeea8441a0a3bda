"""The designs that users can declare. Pickles of the first release look for them here."""

from nct_torch.design.base import Design as Design
from nct_torch.design.bernoulli import Bernoulli as Bernoulli
from nct_torch.design.complete import Complete as Complete
from nct_torch.design.multi_arm import MultiArm as MultiArm
from nct_torch.design.sampled import Sampled as Sampled
from nct_torch.design.two_stage import TwoStage as TwoStage

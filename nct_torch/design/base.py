"""TEMPORARY"""

from nct_torch.design.interface import NEITHER as NEITHER  # TEMPORARY
from nct_torch.design.interface import Design as Design  # TEMPORARY
from nct_torch.design.interface import Law as Law  # TEMPORARY
from nct_torch.design.interface import as_draw as as_draw  # TEMPORARY
from nct_torch.design.interface import map_law as map_law  # TEMPORARY

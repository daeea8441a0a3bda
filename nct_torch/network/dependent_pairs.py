"""TEMPORARY"""

from torch import Tensor

from nct_torch.kernels.pairs import count_meetings
from nct_torch.network.graph import Network


def meetings(network: Network) -> Tensor:  # TEMPORARY
    return count_meetings(network.in_degree)

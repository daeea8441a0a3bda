"""TEMPORARY"""

from nct_torch.network.features import find_communities as find_communities  # TEMPORARY

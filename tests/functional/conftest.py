import numpy as np
import pytest
import torch

from tests import examples


@pytest.fixture(scope="module")
def data():
    """An experiment's keywords; then its edge_index, p, treatment, outcome and cluster."""
    given = examples.arguments(clusters=8, size=7)
    edge_index = torch.tensor(np.argwhere(given["adjacency"]).T[::-1].copy())
    columns = given["design"].p, given["treatment"], given["outcome"], given["cluster"]
    return given, edge_index, *map(torch.tensor, columns)

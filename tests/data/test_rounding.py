import numpy as np
import pytest
import torch

from nct_torch.inputs.rounding import differ_by_rounding

ONE = np.float32(1)


@pytest.mark.parametrize(
    ("one", "other", "same"),
    [
        (0.2, np.float32(0.2), True),
        (-1 / 3, np.float32(-1 / 3), True),
        (12345.6, np.float32(12345.6), True),
        (ONE - np.float32(0.8), np.float32(0.2), True),
        (ONE - np.float32(0.8), 0.2, True),
        (0.19999999, 0.2, True),
        (0.39999998, 0.4, True),
        (0.99999994, 1, True),
        (2.1e8, 2.1e8 + 0.01, False),
        (210000, 210000.02, False),
        (1e6 + 0.25, 1e6 + 0.26, False),
        (2**24, 2**24 + 1, False),
        (2**30, 2**30 + 128, False),
        (1, 1 + 1e-9, False),
        (0.2, 0.2 + 1e-12, False),
        (45.123456, 45.123457, False),
        (0, 1e-300, False),
        (1e300, 1.0000001e300, False),
        (0.2, 0.4, False),
        (0.2, np.inf, False),
        (-np.inf, 0.2, False),
    ],
)
def test_only_spellings_of_one_number_are_the_same(one, other, same):
    low, high = torch.tensor(sorted([float(one), float(other)]), dtype=torch.float64)[:, None]
    assert differ_by_rounding(low, high).item() is same

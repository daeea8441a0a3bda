"""Each primitive against a plain twin, on both sides of its switch."""

import numpy as np
import pytest
import scipy.special
import torch
from numpy.testing import assert_allclose, assert_array_equal

from nct_torch import _tensors as tensors
from nct_torch import _tuning as tuning
from nct_torch.tree import bins, quantiles

SIZES = [0, 1, 2, 17, 4096, 5000]


@pytest.fixture(params=["off", "default", "on"])
def rng(request, monkeypatch):
    on = {"DENSE_KEYS": 1000, "RADIX_SORT": 1}
    for name in on.keys() & vars(tuning).keys() if request.param != "default" else ():
        monkeypatch.setattr(tuning, name, on[name] if request.param == "on" else 0)
    return np.random.default_rng(0)


@pytest.mark.parametrize("dtype", [bool, np.int32, np.int64, float])
def test_which_takes_counts_as_well_as_masks(rng, dtype):
    for size in SIZES:
        for share in (0, 0.3, 1):
            values = (rng.choice([-2, 1, 3], size) * (rng.random(size) < share)).astype(dtype)
            assert_array_equal(tensors.which(torch.tensor(values)), np.flatnonzero(values))


@pytest.mark.parametrize("longest", [0, 1, 3, 60])
def test_segments_may_be_empty_anywhere(rng, longest):
    for size in SIZES:
        count = rng.integers(0, longest + 1, size) * (rng.random(size) < 0.7)
        start = rng.integers(0, 100, size)
        bounds = tensors.offsets(torch.tensor(count))
        expected = np.repeat(np.arange(size), count)
        assert bounds.tolist() == [0, *count.cumsum()]
        assert_array_equal(tensors.owners(bounds, count.sum()), expected)
        owner, value = tensors.expand_ranges(torch.tensor(start), torch.tensor(count))
        assert_array_equal(owner, expected)
        ranges = map(range, start, start + count)
        assert value.tolist() == [number for own in ranges for number in own]


@pytest.mark.parametrize("dtype", [torch.int32, torch.int64])
@pytest.mark.parametrize("bound", [1, 50, 200_000, 2**31 - 1])
def test_equal_keys_are_grouped(rng, bound, dtype):
    for size in SIZES:
        key = rng.choice([0, bound - 1, *rng.integers(0, bound, size // 3)], size)
        distinct, position = np.unique(key, return_inverse=True)
        found = tensors.compact(torch.tensor(key, dtype=dtype), bound)
        assert_array_equal(found[0], distinct)
        assert_array_equal(found[1], position)
        member, group = tensors.classify(torch.tensor(key, dtype=dtype), bound)
        assert len(member) == len(distinct)
        assert_array_equal(key[member.numpy()][group.numpy()], key)


@pytest.mark.parametrize("outers", [2**15 - 1, 2**15, 2**15 + 1, 2**30])
def test_nested_keys_do_not_overflow(outers):
    outer = torch.tensor([0, outers - 1], dtype=torch.int32)
    inner = torch.tensor([0, 2**16 - 1], dtype=torch.int32)
    assert tensors.nest(outer, inner, 2**16, outers).tolist() == [0, outers * 2**16 - 1]


def test_grouped_sums_and_gathers():
    rng = np.random.default_rng(0)
    for size in SIZES:
        index = rng.integers(0, 6, size)
        values = rng.normal(size=(2, size))
        logs = np.where(index == 2, -np.inf, 50 * values[0] - 2000)
        sums = tensors.sum_by(torch.tensor(values), torch.tensor(index).int(), 7)
        assert_allclose(sums, [np.bincount(index, row, 7) for row in values], atol=1e-10)
        assert_array_equal(tensors.take(sums, torch.tensor(index).int()), sums.numpy()[:, index])
        expected = [scipy.special.logsumexp([-np.inf, *logs[index == k]]) for k in range(7)]
        assert_allclose(tensors.log_sum_by(torch.tensor(logs), torch.tensor(index), 7), expected)


@pytest.mark.parametrize("budget", [1, 40, 10**6])
def test_chunks_cover_every_item_once_and_keep_to_the_budget(budget):
    rng = np.random.default_rng(0)
    for size in (1, 2, 300):
        cost = rng.choice([0, 1, 5, 90], size)
        runs = tensors.cut_by_cost(torch.tensor(cost), budget)
        assert [item for run in runs for item in range(*run)] == list(range(size))
        assert all(first < last and cost[first : last - 1].sum() <= budget for first, last in runs)


def test_mix_is_splitmix64():
    """The generator's first outputs from a state of 0, as its authors' code gives them."""
    found = tensors.mix(torch.tensor(0), torch.arange(3)).tolist()
    expected = [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F]
    assert [value % 2**64 for value in found] == expected


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(2, 1, 1), (3, 1, 50), (2, 7, 30), (1, 2**15 + 1, 2)])
def test_the_bin_sort_orders_each_replicate(rng, shape, dtype):
    odd = [0.0, -0.0, np.inf, 1e-42, -1e-42, 3e38, -3e38, 1, 1, -1]
    x = np.where(rng.random(shape) < 0.5, rng.choice(odd, shape), rng.normal(size=shape))
    x = torch.tensor(x, dtype=dtype)
    ordered, order = bins._sort(x)
    assert_array_equal(ordered, np.sort(x.numpy()))
    assert_array_equal(x.gather(2, order), ordered)
    assert (np.sort(order.numpy()) == np.arange(shape[2])).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("limit", [2, 7, 256])
def test_quantiles_from_buckets_are_those_from_a_full_sort(limit, dtype):
    rng = np.random.default_rng(0)
    z = rng.normal(size=20_000)
    for column in (z, z.round(2), z.clip(0), np.exp(2 * z), 1e6 + z, np.arange(20_000.0) // 3):
        x = torch.tensor(column, dtype=dtype)
        _, value, count = np.unique(x.numpy(), return_inverse=True, return_counts=True)
        found = quantiles.quantile_bins(x, limit)
        if len(count) <= limit:
            assert found is None
        else:
            assert_array_equal(found, ((2 * count.cumsum() - count) * limit // (2 * len(z)))[value])

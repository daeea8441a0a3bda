"""Each kernel against a plain twin, on both sides of its switch."""

import numpy as np
import pytest
import scipy.special
import torch
from numpy.testing import assert_allclose, assert_array_equal

from nct_torch import _tuning as tuning
from nct_torch.kernels import chunks, histograms, random, sign_flips, sorting, tensors, tiles

SIZES = [0, 1, 2, 17, 4096, 5000]


@pytest.fixture(params=["off", "default", "on"])
def rng(request, monkeypatch):
    on = {"DENSE_KEYS": 1000, "JOINT_BINS": 128}
    for name in on if request.param != "default" else ():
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
        assert_array_equal(tensors.segment_ids(bounds, count.sum()), expected)
        owner, value = tensors.expand_ranges(torch.tensor(start), torch.tensor(count))
        assert_array_equal(owner, expected)
        ranges = map(range, start, start + count)
        assert value.tolist() == [number for values in ranges for number in values]


@pytest.mark.parametrize("dtype", [torch.int32, torch.int64])
@pytest.mark.parametrize("bound", [1, 50, 200_000, 2**31 - 1])
def test_equal_keys_are_grouped(rng, bound, dtype):
    for size in SIZES:
        key = rng.choice([0, bound - 1, *rng.integers(0, bound, size // 3)], size)
        distinct, position = np.unique(key, return_inverse=True)
        found = tensors.unique_inverse(torch.tensor(key, dtype=dtype), bound)
        assert_array_equal(found[0], distinct)
        assert_array_equal(found[1], position)
        member, group = tensors.group_equal_keys(torch.tensor(key, dtype=dtype), bound)
        assert len(member) == len(distinct)
        assert_array_equal(key[member.numpy()][group.numpy()], key)


@pytest.mark.parametrize("outers", [2**15 - 1, 2**15, 2**15 + 1, 2**30])
def test_nested_keys_do_not_overflow(outers):
    outer = torch.tensor([0, outers - 1], dtype=torch.int32)
    inner = torch.tensor([0, 2**16 - 1], dtype=torch.int32)
    assert tensors.flat_index(outer, inner, 2**16, outers).tolist() == [0, outers * 2**16 - 1]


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
        runs = chunks.cut_by_cost(torch.tensor(cost), budget)
        assert [item for run in runs for item in range(*run)] == list(range(size))
        assert all(first < last and cost[first : last - 1].sum() <= budget for first, last in runs)


def test_hash_key_is_splitmix64():
    """The generator's first outputs from a state of 0, as its authors' code gives them."""
    found = random.hash_key(torch.tensor(0), torch.arange(3)).tolist()
    expected = [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F]
    assert [value % 2**64 for value in found] == expected


@pytest.mark.parametrize("limit", [2, 7, 40])
def test_sorted_values_get_a_bin_each_or_quantile_bins(limit):
    rng = np.random.default_rng(0)
    x = np.stack([rng.normal(size=(3, 90)).round(digits) for digits in (0, 1, 5)])
    x[:, 1, 60:] = np.inf
    copies = rng.integers(1, 4, x.shape) * np.isfinite(x)
    values, order = sorting.sort_rows(torch.tensor(x))
    assert_array_equal(values, np.sort(x))
    counts = torch.tensor(copies).gather(2, order).cumsum(2).double()
    bins, crowded = sorting.bin_sorted(values, counts, torch.full((3, 1), limit))
    for at in np.ndindex(3, 3):
        present = np.isfinite(x[at])
        _, rank = np.unique(x[at][present], return_inverse=True)
        count = np.bincount(rank, copies[at][present]).astype(int)
        quantile = (2 * count.cumsum() - count) * limit // (2 * count.sum())
        assert crowded[at] == (len(count) > limit)
        assert_array_equal(bins[at][: len(rank)], np.sort(quantile[rank] if crowded[at] else rank))


@pytest.mark.parametrize(("n_columns", "width"), [(1, 2), (7, 2), (5, 3), (3, 40)])
def test_histograms_of_items_and_of_pairs_equal_bincounts(rng, n_columns, width):
    bins, group = rng.integers(0, width, (n_columns, 300)), rng.integers(0, 4, 300)
    first, second = rng.integers(0, 300, (2, 300))
    values = rng.normal(size=(2, 300))
    packed = histograms.pack_bins(torch.tensor(bins, dtype=torch.uint8), width)
    of_pairs = packed.pair_maximum(torch.tensor(first), torch.tensor(second))
    for given, plain in [(packed, bins), (of_pairs, np.maximum(bins[:, first], bins[:, second]))]:
        [table] = histograms.histograms(given, torch.tensor(group), 4, torch.tensor(values))
        expected = np.einsum("vi,ig,cib->vgcb", values, np.eye(4)[group], np.eye(width)[plain])
        assert_allclose(table, expected, atol=1e-10)


@pytest.mark.parametrize("size", [1, 40, 3000])
def test_products_in_tiles_equal_those_by_group(size):
    rng = np.random.default_rng(0)
    group, x = rng.choice([0, 1, 3], size), rng.normal(size=(3, size))
    matrices, in_group = rng.normal(size=(5, 2, 3)), np.eye(5)[group]
    layout = tiles.make_tiles(torch.tensor(group), 5)
    tiled = layout.arrange(torch.tensor(x))
    assert_allclose(layout.sum(tiled), x @ in_group, atol=1e-10)
    assert_allclose(layout.gram(tiled), np.einsum("ai,bi,ig->gab", x, x, in_group), atol=1e-9)
    product = layout.restore(layout.multiply(torch.tensor(matrices), tiled))
    assert_allclose(product, np.einsum("iab,bi->ai", matrices[group], x), atol=1e-10)


def test_flipped_maxima_equal_those_of_every_candidate():
    rng = np.random.default_rng(0)
    sums, node = rng.normal(size=(3, 200, 5)), rng.choice([0, 1, 3], 200)
    [flips] = sign_flips.flip_rounds(0, 5, (99,), torch.device("cpu"))
    assert flips.signs.shape[1] <= 2**4
    tiled = sign_flips.tile_by_node(torch.tensor(sums).float(), torch.tensor(node), 4)
    active = torch.tensor([True, False, True, True])
    maxima = sign_flips.flipped_maxima(*tiled, active, flips.signs)
    statistics = ((sums @ flips.signs.numpy()) ** 2).sum(0)
    for number in range(4):
        expected = statistics[node == number].max(0, initial=0) * bool(active[number])
        assert_allclose(maxima[number], expected, 1e-5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("limit", [2, 7, 256])
def test_quantiles_from_buckets_are_those_from_a_full_sort(limit, dtype):
    rng = np.random.default_rng(0)
    z = rng.normal(size=20_000)
    for column in (z, z.round(2), z.clip(0), np.exp(2 * z), 1e6 + z, np.arange(20_000.0) // 3):
        x = torch.tensor(column, dtype=dtype)
        _, value, count = np.unique(x.numpy(), return_inverse=True, return_counts=True)
        found = sorting.bin_without_sorting(x, limit)
        if len(count) <= limit:
            assert found is None
        else:
            assert_array_equal(found, ((2 * count.cumsum() - count) * limit // (2 * len(z)))[value])

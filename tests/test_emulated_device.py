"""Every feature runs on an emulated GPU, and gives the results that it gives on the CPU."""

import functools
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from unittest import mock

import pandas as pd
import pytest
import torch
from click.testing import CliRunner

import nct_torch as nct
from nct_torch.cli import device_command
from nct_torch.cli.main import main
from tests import emulated_device, examples
from tests.device_features import FEATURES

DEVICE = emulated_device.NAME


def start_process():
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", nct.DataWarning)
    emulated_device.install()


@pytest.fixture(scope="module")
def with_device():
    """Return a function that makes a call in a process that has the emulated device."""
    if not emulated_device.IS_SUPPORTED:
        pytest.skip("This version of torch cannot emulate a device.")
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, initializer=start_process) as process:
        yield lambda function, *args: process.submit(function, *args).result()


@functools.cache
def results_of(name, device, shuffle=False):
    with emulated_device.shuffled() if shuffle else nullcontext():
        return [pd.DataFrame(table) for table in FEATURES[name](device)]


def assert_agrees_with_cpu(name, results):
    for on_device, on_cpu in zip(results, results_of(name, "cpu"), strict=True):
        assert len(on_cpu)
        examples.assert_same(on_device, on_cpu, 1e-7)


@pytest.mark.parametrize("shuffle", [False, True], ids=["in order", "shuffled"])
@pytest.mark.parametrize("name", FEATURES)
def test_a_feature_agrees_with_the_cpu(with_device, name, shuffle):
    assert_agrees_with_cpu(name, with_device(results_of, name, DEVICE, shuffle))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("name", FEATURES)
def test_a_feature_on_cuda_agrees_with_the_cpu(name):
    assert_agrees_with_cpu(name, results_of(name, "cuda"))


def count_kernels(method, replicates):
    batch = nct.simulate(effect_size=2, replicates=replicates, device=DEVICE)
    emulated_device.counts.clear()
    if method == "discover":
        nct.discover(batch).summary()
    else:
        options = {"max_depth": 2, "min_size": 15, "estimate_on": "all", "random_state": 0}
        nct.NetworkCausalTree(**options).fit_batch(batch).summary()
    return emulated_device.counts["kernels"]


@pytest.mark.parametrize("method", ["discover", "the paper's tree"])
def test_ten_times_the_replicates_launch_hardly_more_kernels(with_device, method):
    few, many = (with_device(count_kernels, method, replicates) for replicates in (20, 200))
    print(f"{method}: {few:,} kernels for 20 replicates, and {many:,} for 200")
    assert 0 < many <= 1.2 * few


def run_device_command(is_faulty):
    def faulty_sqrt(operator, values):
        return operator(values) * 1.001

    with (
        mock.patch.dict(emulated_device.REORDERED, {"sqrt": faulty_sqrt} if is_faulty else {}),
        mock.patch.dict(device_command._JOBS),  # noqa: SLF001
        emulated_device.shuffled(),
    ):
        del device_command._JOBS["one forest"]  # noqa: SLF001
        result = CliRunner().invoke(main, ["device", DEVICE, "--replicates", "2"])
    return result.exit_code, result.stdout


def test_the_device_command_tells_a_sound_device_from_a_faulty_one(with_device):
    status, output = with_device(run_device_command, False)
    assert status == 0 and output.count("results agree") == 2 and "speed-up" in output
    status, output = with_device(run_device_command, True)
    assert status == 1 and "DIFFER" in output


def try_what_cuda_refuses():
    on_cpu = torch.arange(3)
    on_device = on_cpu.to(DEVICE)
    for mistake in (
        lambda: on_device + on_cpu,
        lambda: on_cpu[on_device],
        lambda: on_device.index_select(0, on_cpu),
        lambda: torch.cat([on_device, on_cpu]),
    ):
        with pytest.raises(RuntimeError, match="both the device and the CPU"):
            mistake()
    with pytest.raises(TypeError, match="NumPy"):
        on_device.numpy()
    with pytest.raises(NotImplementedError):
        on_device @ on_device
    return (on_device[on_cpu] * torch.tensor(2)).tolist()


def test_the_emulator_refuses_what_cuda_refuses(with_device):
    assert with_device(try_what_cuda_refuses) == [0, 2, 4]


def distinct_sums(shuffle):
    values = torch.linspace(0, 1, 1000, dtype=torch.float64, device=DEVICE).exp()
    group = torch.zeros_like(values).long()
    with emulated_device.shuffled() if shuffle else nullcontext():
        return {values.new_zeros(1).scatter_add_(0, group, values).item() for _ in range(10)}


def test_shuffling_changes_how_atomic_adds_round(with_device):
    [in_order], shuffled = with_device(distinct_sums, False), with_device(distinct_sums, True)
    assert len(shuffled) > 1 and list(shuffled) == pytest.approx([in_order] * len(shuffled), 1e-13)

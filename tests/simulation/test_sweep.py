import itertools
import json
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import nct_torch as nct
from nct_torch.simulation import sweeps
from tests import examples

GRID = {
    "scenario": ["shared", "mixed"],
    "clusters": 10,
    "effect_size": 3,
    "estimator": ["ht", "hajek"],
}
FLAGS = (
    "sweep --scenario shared,mixed --clusters 10 --effect-size 3 --estimator ht,hajek "
    "--replicates 40 --no-progress"
)


def sweep(grid=GRID, **options):
    return nct.sweep(grid, **{"replicates": 40, "progress": False} | options)


@pytest.fixture(scope="module")
def whole():
    return sweep()


def test_a_point_is_a_batch_fitted_and_evaluated(whole):
    batch = nct.simulate("mixed", clusters=10, effect_size=3, replicates=40)
    tree = nct.NetworkCausalTree(
        estimator="hajek", report=["treatment", "spillover"], random_state=0
    )
    expected = nct.evaluate(tree.fit_batch(batch), batch)
    examples.assert_same(
        whole.query("scenario == 'mixed' and estimator == 'hajek'")[expected.columns], expected
    )


@pytest.mark.parametrize("chunk_size", [3, 17])
def test_the_chunk_size_changes_nothing(whole, chunk_size):
    examples.assert_same(sweep(chunk_size=chunk_size), whole, 1e-11)


def test_points_that_share_a_draw_give_the_results_of_separate_sweeps():
    grid = {"scenario": ["mixed"], "clusters": [8], "estimator": ["ht", "adjusted"]}
    grid |= {"effects": ["treatment", "spillover", "net"], "discovery_fraction": [0.3, 0.5]}
    together = sweep(grid | {"effect_size": [0.5, 4]}, replicates=3)
    apart = [
        sweep(dict(zip(grid, point, strict=True)) | {"effect_size": size}, replicates=3)
        for size in (0.5, 4)
        for point in itertools.product(*grid.values())
    ]
    examples.assert_same(together, pd.concat(apart, ignore_index=True), 1e-11)


def test_overlapping_the_host_with_the_device_changes_nothing(whole, monkeypatch):
    monkeypatch.setattr(sweeps, "_overlaps", lambda device: True)
    examples.assert_same(sweep(chunk_size=15), whole, 1e-11)


def run_two_ranks(*arguments):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    launch = (
        f"-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port}"
    )
    command = [sys.executable, *launch.split(), *arguments]
    loopback = {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}
    done = subprocess.run(
        command, capture_output=True, text=True, env=os.environ | loopback, timeout=300
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_two_ranks_give_the_results_of_one(whole, tmp_path):
    printed = run_two_ranks(*f"-m nct_torch {FLAGS} --chunk-size 7 --out".split(), tmp_path)
    assert printed.count("rules_found") == 1
    examples.assert_same(nct.read_sweep(tmp_path), whole, 1e-11)


CALLERS_PROGRAM = """
import datetime, os, warnings
import torch, torch.distributed as dist
import nct_torch as nct
from nct_torch.simulation import ranks

first = os.environ["RANK"] == "0"
calls = []

def baseline(x, rng):
    calls.append(1)
    return rng.normal(size=len(x))

def replicates_run_here(**options):
    calls.clear()
    grid = {"clusters": 20, "baseline": baseline}
    results = nct.sweep(grid, replicates=4, chunk_size=1, progress=False, **options)
    assert results.replicates.max() == 4
    return len(calls) - 1  # One call tries out the options.

assert replicates_run_here() == 2 and not dist.is_initialized()
if first:
    ranks._JOIN_TIMEOUT = datetime.timedelta(seconds=1)
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert replicates_run_here() == 4
    assert "sweep_alone" in [getattr(warning.message, "code", None) for warning in caught]
    assert replicates_run_here(distributed=False) == 4
dist.init_process_group("gloo")
if first:
    assert replicates_run_here() == 4
assert replicates_run_here(distributed=True) == 2
total = torch.ones(1)
dist.all_reduce(total)
assert total == 2
dist.destroy_process_group()
print("finished")
"""


def test_the_callers_process_group_is_left_alone(tmp_path):
    (tmp_path / "program.py").write_text(CALLERS_PROGRAM)
    assert run_two_ranks(tmp_path / "program.py").count("finished") == 2


def test_a_killed_sweep_resumes(whole, tmp_path):
    command = [
        sys.executable,
        "-m",
        "nct_torch",
        *FLAGS.split(),
        "--chunk-size",
        "1",
        "--out",
        tmp_path,
    ]
    with subprocess.Popen(command) as process:
        while process.poll() is None and len(list(tmp_path.glob("blocks/*/*.npz"))) < 3:
            time.sleep(0.01)
        process.kill()
    kept = {path: path.stat().st_mtime_ns for path in tmp_path.glob("blocks/*/*.npz")}
    with pytest.warns(nct.DataWarning, match="Run it again to finish"):
        nct.read_sweep(tmp_path)
    examples.assert_same(sweep(folder=tmp_path, chunk_size=11), whole, 1e-11)
    assert kept == {path: path.stat().st_mtime_ns for path in kept}


class Constant:
    """An outcome model whose prediction does not show in its label."""

    def __init__(self, value):
        self.values = [value]

    def fit(self, X, y):
        return self

    def predict(self, X):
        return np.full(len(X), float(self.values[0]))


class ConstantModule(torch.nn.Module, Constant):
    def __init__(self, value):
        super().__init__()
        self.register_buffer("values", torch.tensor([value]))


def adjusted_sweep(model, folder):
    grid = {"clusters": 20, "estimator": "adjusted", "max_depth": 1, "outcome_model": model}
    return sweep(grid, replicates=2, chunk_size=1, folder=folder)


@pytest.mark.parametrize("kind", [Constant, ConstantModule])
def test_a_folder_resumes_with_an_equal_model_and_with_no_other(kind, tmp_path):
    model = kind(1.0)
    results = adjusted_sweep(model, tmp_path)
    (tmp_path / "blocks" / "0" / "1-2.npz").unlink()
    examples.assert_same(adjusted_sweep(kind(1.0), tmp_path), results)
    with pytest.raises(nct.InputError, match="other settings"):
        adjusted_sweep(kind(5.0), tmp_path)


def test_a_folder_refuses_a_model_whose_code_has_changed(tmp_path, monkeypatch):
    adjusted_sweep(ConstantModule(1.0), tmp_path)
    monkeypatch.setattr(Constant, "predict", lambda self, X: np.zeros(len(X)))
    with pytest.raises(nct.InputError, match="give other results"):
        adjusted_sweep(ConstantModule(1.0), tmp_path)


def test_resuming_warns_if_the_model_is_not_reproducible(tmp_path, monkeypatch):
    noise = np.random.default_rng(0)
    monkeypatch.setattr(Constant, "predict", lambda self, X: noise.normal(size=len(X)))
    adjusted_sweep(Constant(1.0), tmp_path)
    with pytest.warns(nct.DataWarning, match="cannot be checked"):
        adjusted_sweep(Constant(1.0), tmp_path)


@pytest.mark.parametrize("name", ["sweep_v1_custom", "sweep_v2"])
def test_stored_folders_notice_other_functions(name, tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "samples" / name, tmp_path / "sweep")
    stored = nct.read_sweep(folder)
    shutil.rmtree(folder / "blocks" / "1")
    grid = {"clusters": 10, "cluster_size": 40, "link_probability": 0.04}
    grid["design"] = [nct.TwoStage([0.3, 0.6], within="complete"), nct.Bernoulli(0.4)]
    grid |= {"max_depth": 1, "min_size": 2}
    with pytest.raises(nct.InputError, match="that give other"):
        sweep(grid | {"true_effects": {"treatment": lambda x: x.x2}}, replicates=2, folder=folder)
    grid["true_effects"] = {"treatment": lambda x: 3 * x.x1}
    examples.assert_same(sweep(grid, replicates=2, folder=folder), stored)


def test_an_edited_table_of_results_is_kept(tmp_path):
    sweep({"clusters": 20}, replicates=2, folder=tmp_path)
    (tmp_path / "results.csv").write_text("my notes")
    with pytest.warns(nct.DataWarning, match="results.csv"):
        sweep({"clusters": 20}, replicates=2, folder=tmp_path)
    assert "my notes" in [path.read_text() for path in tmp_path.glob("*.csv")]


@pytest.mark.parametrize(
    "call",
    [
        lambda: sweep(replicates=10**20),
        lambda: sweep({"effect_size": 10**400}),
        lambda: sweep({"effect_size": 1e308}),
        lambda: sweep({"max_depth": range(10**20)}),
        lambda: sweep({"clusters": range(1, 10**20)}, paper=True),
        lambda: sweep({"clusters": 10**20}),
        lambda: nct.simulate(replicates=10**10),
        lambda: nct.simulate(replicates=10**20),
        lambda: nct.simulate(start=10**20),
        lambda: nct.simulate(cluster_size=10**20),
        lambda: nct.simulate(cluster_size=[10**400, 2]),
        lambda: nct.simulate(clusters=1, cluster_size=10**6, link_probability=1),
        lambda: nct.simulate(true_effects={"treatment": 10**400}),
        lambda: nct.power(nct.simulate()[0], "x1", replicates=10**10),
        lambda: nct.power(nct.simulate()[0], "x1", effect_size=10**400),
        lambda: nct.power(nct.simulate()[0], "x1", outcome_sd=1e308),
    ],
)
def test_huge_sizes_are_refused_at_once(call):
    with pytest.raises(nct.InputError):
        call()


def test_huge_seeds_and_chunk_sizes_work():
    results = sweep(
        {"generate_on": ["host", "device"]}, replicates=2, seed=10**20, chunk_size=10**18
    )
    assert results.replicates.max() == 2


def test_a_stored_folder_of_format_1_resumes(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "samples" / "sweep_v1", tmp_path / "sweep")
    stored = nct.read_sweep(folder)
    (folder / "blocks" / "0" / "2-4.npz").unlink()
    grid = {"clusters": 10, "effect_size": 3, "estimator": ["ht", "hajek"], "max_depth": 2}
    examples.assert_same(sweep(grid, replicates=4, folder=folder), stored)


def test_a_folder_of_other_settings_or_formats_is_refused(tmp_path):
    grid = {"clusters": 6, "true_effects": {"treatment": lambda x: x.x1}}
    sweep(grid, replicates=2, folder=tmp_path)
    for changes, options, message in [
        ({}, {"seed": 1}, "seed=0, not 1"),
        ({"max_depth": 1}, {}, "max_depth=the default, not 1"),
        ({"true_effects": {"treatment": lambda x: x.x2}}, {}, "give other data"),
    ]:
        with pytest.raises(nct.InputError, match=message):
            sweep(grid | changes, replicates=2, folder=tmp_path, **options)
    next(tmp_path.glob("blocks/0/*.npz")).write_bytes(b"PK")
    with pytest.raises(nct.InputError, match="is damaged. Delete it"):
        nct.read_sweep(tmp_path)
    (tmp_path / "sweep.json").write_text(json.dumps({"format": 3}))
    with pytest.raises(nct.InputError, match="Upgrade"):
        nct.read_sweep(tmp_path)
    with pytest.raises(nct.InputError, match="not a sweep's folder"):
        sweep(folder=tmp_path / "blocks")


def test_the_papers_first_scenario_is_reproduced(tmp_path):
    sweep(
        {"scenario": "shared", "clusters": 30, "effect_size": 5},
        paper=True,
        replicates=100,
        folder=tmp_path,
    )
    tables = pd.read_csv(tmp_path / "tables.csv")
    assert len(tables) == 2 and (tmp_path / "discovery-shared.png").stat().st_size
    assert ((tables.estimate_1 - 5).abs() < 4 * tables.estimate_1_mc_error).all()
    assert (tables.std_error_1 / tables.std_error_1_paper).between(
        0.98, 1.15
    ).all() and tables.coverage.min() > 0.93


def test_a_mistyped_option_gets_a_suggestion():
    with pytest.raises(nct.InputError, match="Did you mean 'effect_size'"):
        sweep({"effectsize": [1]})

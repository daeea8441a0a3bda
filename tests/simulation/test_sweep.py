import json
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest

import nct_torch as nct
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


def test_two_ranks_give_the_results_of_one(whole, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    launch = (
        "-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 "
        f"--master-port {port} -m nct_torch"
    )
    command = [
        sys.executable,
        *launch.split(),
        *FLAGS.split(),
        "--chunk-size",
        "7",
        "--out",
        tmp_path,
    ]
    loopback = {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}
    done = subprocess.run(
        command, capture_output=True, text=True, env=os.environ | loopback, timeout=300
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("rules_found") == 1
    examples.assert_same(nct.read_sweep(tmp_path), whole, 1e-11)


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

"""Batches guard their data as single fits do, and users' outcome models are used safely."""

import threading

import numpy as np
import pytest
import torch

import nct_torch as nct
from nct_torch import _tuning as tuning
from tests import examples


def experiment(seed=0, **changes):
    return nct.Experiment(**examples.arguments(seed, clusters=30, size=40, density=0.04) | changes)


@pytest.mark.parametrize("variance", ["pairwise", "cluster"])
def test_a_batch_runs_the_design_check_on_each_replicate(variance):
    sound, wrong = experiment(), experiment(1, design=nct.Bernoulli(0.15))
    tree = nct.NetworkCausalTree(variance=variance, max_depth=1, random_state=0)
    with pytest.warns(nct.DataWarning, match="design check fails.*replicate 1; 1 of 2"):
        trees = tree.fit_batch(nct.stack([sound, wrong]), chunk_size=1)
    for found, data in zip(trees, (sound, wrong), strict=True):
        failed = [note for note in found.notes_ if note.code == "design_check"]
        assert failed == [note for note in tree.fit(data).notes_ if note.code == "design_check"]
        assert len(failed) == (data is wrong) == ("in doubt" in str(found))


def test_findings_keep_their_codes_in_a_saved_fit(tmp_path):
    tree = nct.NetworkCausalTree(random_state=0).fit(experiment(design=nct.Bernoulli(0.15)))
    tree.save(tmp_path / "tree.json")
    loaded = nct.load(tmp_path / "tree.json")
    assert [vars(note) for note in loaded.notes_] == [vars(note) for note in tree.notes_]
    assert "design_check" in [warning.code for warning in loaded.result.warnings]


class RandomLinearModel:
    """A regressor that draws from torch's global generator, as a new `nn.Linear` does."""

    threads = set()

    def fit(self, x, y):
        self.threads.add(threading.get_ident())
        self.layer = torch.nn.Linear(x.shape[1], 1).double()

    def predict(self, x):
        return self.layer(torch.as_tensor(x)).detach().numpy()


def test_a_users_model_runs_on_one_thread_and_is_reproducible(monkeypatch):
    monkeypatch.setattr(tuning, "CHUNK", 1)
    batch = nct.stack([experiment(seed) for seed in range(4)])
    options = {"estimator": "adjusted", "max_depth": 1, "random_state": 0}
    tree = nct.NetworkCausalTree(**options, outcome_model=RandomLinearModel())
    threads_before, state = torch.get_num_threads(), torch.get_rng_state()
    torch.set_num_threads(2)
    try:
        trees = tree.fit_batch(batch)
        nct.bootstrap(tree.fit(batch[3]), batch[3], draws=4, seed=0)
    finally:
        torch.set_num_threads(threads_before)
    assert RandomLinearModel.threads == {threading.get_ident()}
    assert torch.equal(torch.get_rng_state(), state)
    examples.assert_same(trees[3].summary(), tree.summary())


def test_the_outcome_is_refused_as_its_own_prediction():
    data = experiment()
    options = {"estimator": "adjusted", "outcome_model": np.array(data.outcome.tolist())}
    with pytest.raises(nct.InputError, match="outcome"):
        nct.estimate_effects(data, **options)
    with pytest.raises(nct.InputError, match="outcome"):
        nct.NetworkCausalTree(**options).fit_batch(nct.stack([data]))


@pytest.mark.parametrize("option", ["max_depth", "min_size", "max_bins"])
def test_an_integer_beyond_64_bits_is_refused(option):
    with pytest.raises(nct.InputError, match=option):
        nct.NetworkCausalTree(**{option: 10**20}).fit(experiment())

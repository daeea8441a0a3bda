"""`Batch.from_arrays` against the `Experiment` of each replicate's own arrays."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

import nct_torch as nct


def arrays(sizes=(120, 90, 150), *, shuffle=False, across=False, weighted=False):
    rng = np.random.default_rng(0)
    replicate = np.repeat([30, 10, 20][: len(sizes)] if shuffle else range(len(sizes)), sizes)
    cluster = np.concatenate([np.arange(size) // 15 * 2 + 5 for size in sizes])
    size = len(cluster)
    chance = np.where(cluster[:, None] == cluster, 0.15, 0.001 if across else 0)
    adjacency = ((rng.random((size, size)) < chance) & (replicate[:, None] == replicate)) * 1.0
    if weighted:
        adjacency *= rng.uniform(0.5, 1.5, adjacency.shape)
    covariates = rng.normal(size=(size, 3))
    treatment = rng.integers(0, 2, size)
    given = {
        "covariates": covariates,
        "treatment": treatment,
        "outcome": rng.normal(size=size) + 3 * treatment * (covariates[:, 0] > 0),
        "cluster": cluster,
        "replicate": replicate,
    }
    order = rng.permutation(size) if shuffle else np.arange(size)
    given = {name: values[order] for name, values in given.items()}
    return given | {"adjacency": adjacency[order][:, order], "design": nct.Bernoulli(0.5)}


def alone(given, label):
    rows = np.asarray(given["replicate"]) == label
    per_unit = ("covariates", "treatment", "outcome", "cluster", "sample_weight")
    own = {name: given[name][rows] for name in per_unit if given.get(name) is not None}
    if given["adjacency"] is not None:
        own["adjacency"] = given["adjacency"][rows][:, rows]
    return nct.Experiment(**{k: v for k, v in (given | own).items() if k != "replicate"})


def check_equal(given, **tree_options):
    batch = nct.Batch.from_arrays(**given)
    tree = nct.NetworkCausalTree(max_depth=1, min_size=1, random_state=0, **tree_options)
    trees = tree.fit_batch(batch)
    assert batch.replicate_labels == sorted(set(given["replicate"]))
    for number, label in enumerate(batch.replicate_labels):
        found, wanted = batch[number], alone(given, label)
        for name in ("probabilities", "eligible", "cell", "outcome", "cluster", "adjacency"):
            torch.testing.assert_close(
                getattr(found, name), getattr(wanted, name), equal_nan=True, rtol=1e-12, atol=0
            )
        for name in ("clusters", "dropped", "notes", "warnings"):
            assert getattr(found, name) == getattr(wanted, name)
        pd.testing.assert_frame_equal(found.covariates, wanted.covariates)
        tree.fit(wanted)
        pd.testing.assert_frame_equal(trees[number].summary(), tree.summary(), rtol=1e-9)
        assert trees[number].estimation_clusters_ == tree.estimation_clusters_


def with_gaps(given):
    return {"outcome": np.where(given["covariates"][:, 1] > 1.5, np.nan, given["outcome"])}


CASES = {
    "plain": ({}, lambda given: {}),
    "no network": ({}, lambda given: {"adjacency": None, "exposure": nct.Threshold(7)}),
    "dropped ties": ({"across": True}, lambda given: {"cross_cluster": "drop"}),
    "kept ties": ({"across": True}, lambda given: {"cross_cluster": "keep"}),
    "communities": ({"across": True}, lambda given: {"cluster": None}),
    "simulated": (
        {"weighted": True},
        lambda given: {"exposure": nct.Exposure(1, over="edge_weights"), "draws": 128},
    ),
    "complete": ({}, lambda given: {"design": nct.Complete(), "dtype": torch.float32}),
    "survey": (
        {},
        lambda given: {
            "sample_weight": np.exp(given["covariates"][:, 2] + given["replicate"]),
            "missing_outcome": "drop",
            "min_probability": 0.05,
            "required_cells": [(0, 0), (1, 0), (0, 1)],
            "network_covariates": ["in_degree", "neighbour_mean_x1"],
            **with_gaps(given),
        },
    ),
    "text": (
        {},
        lambda given: {
            "covariates": pd.DataFrame(
                {"a": given["covariates"][:, 0], "b": np.where(given["outcome"] > 0, "u", "v")}
            ),
            "cluster": np.char.add("village ", given["cluster"].astype(str)),
            "treatment": np.where(given["treatment"], "yes", "no"),
            "treated_value": "yes",
        },
    ),
    "arms": (
        {},
        lambda given: {
            "treatment": given["treatment"] + (given["covariates"][:, 2] > 0),
            "design": nct.MultiArm({0: 0.25, 1: 0.5, 2: 0.25}, treated=1, control=0),
        },
    ),
}


@pytest.mark.parametrize("shuffle", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_replicates_and_fits_equal_those_of_single_experiments(case, shuffle):
    options, change = CASES[case]
    given = arrays(shuffle=shuffle, **options)
    check_equal(given | change(given))


def test_a_design_may_be_given_for_one_replicate():
    given = arrays((90, 90), shuffle=True)
    check_equal(given | {"design": nct.Bernoulli(np.linspace(0.3, 0.7, 90))})
    coins = nct.Sampled(lambda draws, rng: rng.integers(0, 2, (draws, 90)), draws=256)
    check_equal(given | {"design": coins})


def test_values_per_unit_follow_the_rows_as_given():
    given = arrays(shuffle=True)
    p = np.random.default_rng(1).uniform(0.3, 0.7, len(given["outcome"]))
    batch = nct.Batch.from_arrays(**given | {"design": nct.Bernoulli(p)})
    options = {"max_depth": 0, "random_state": 0}
    trees = nct.NetworkCausalTree(effects=nct.Rollout(1 - p, 0.5), **options).fit_batch(batch)
    own = p[given["replicate"] == 20]
    tree = nct.NetworkCausalTree(effects=nct.Rollout(1 - own, 0.5), **options)
    tree.fit(alone(given | {"design": nct.Bernoulli(own)}, 20))
    np.testing.assert_allclose(trees[1].summary().estimate, tree.summary().estimate)


def repeated_entries(dense):
    matrix = scipy.sparse.coo_array(dense)
    ends = np.append(np.tile(matrix.row, 2), 0), np.append(np.tile(matrix.col, 2), len(dense) - 1)
    return scipy.sparse.coo_array((np.append(np.tile(matrix.data / 2, 2), 0), ends), dense.shape)


@pytest.mark.filterwarnings("ignore:Sparse CSR")
@pytest.mark.parametrize(
    "form",
    [
        scipy.sparse.csr_matrix,
        scipy.sparse.csc_array,
        repeated_entries,
        pd.DataFrame,
        np.ndarray.tolist,
        lambda dense: torch.tensor(dense).to_sparse(),
        lambda dense: torch.tensor(dense).to_sparse_csr(),
    ],
)
def test_every_form_of_adjacency(form):
    given = arrays(weighted=True, shuffle=True)
    batch = nct.Batch.from_arrays(**given | {"adjacency": form(given["adjacency"])})
    torch.testing.assert_close(batch[1].adjacency, alone(given, 20).adjacency)


@pytest.mark.parametrize("shuffle", [False, True])
def test_tensors_are_copied_and_never_become_arrays(monkeypatch, shuffle):
    given = arrays(shuffle=shuffle, weighted=True)
    np.fill_diagonal(given["adjacency"], 0)
    tensors = {name: torch.tensor(given[name]) for name in given if name != "design"}
    tensors["sample_weight"] = torch.ones(360, dtype=torch.float64)
    tensors["adjacency"] = tensors["adjacency"].to_sparse()
    tensors["outcome"].requires_grad_()
    with monkeypatch.context() as patch:
        patch.setattr(torch.Tensor, "numpy", lambda *_, **__: pytest.fail("went to NumPy"))
        batch = nct.Batch.from_arrays(
            **tensors, design=given["design"], network_covariates="neighbour_mean_x0"
        )
    tensors.pop("adjacency").values().zero_()
    for values in tensors.values():
        values.detach().zero_()
    wanted = alone(given | {"network_covariates": "neighbour_mean_x0"}, batch.replicate_labels[0])
    for name in ("outcome", "cell", "adjacency"):
        torch.testing.assert_close(getattr(batch[0], name), getattr(wanted, name))
    pd.testing.assert_frame_equal(batch[0].covariates, wanted.covariates)


@pytest.mark.parametrize(
    ("name", "place", "value", "words"),
    [
        ("outcome", 130, np.nan, r"outcome is missing .*replicate 1; row 130"),
        ("treatment", 300, 2, r"not 0 or 1 .*replicate 2; row 300"),
        ("covariates", (130, 1), np.inf, r"'x1' is infinite .*replicate 1; row 130"),
        ("adjacency", (130, 131), np.nan, r"infinite at \(130, 131\).* replicate 1"),
        ("adjacency", (130, 5), 1, r"between replicates: \(130, 5\).* replicate 1"),
        ("adjacency", (130, 200), 1, r"across clusters: \(130, 200\).* replicate 1"),
        ("cluster", 300, np.nan, r"cluster is missing .*replicate 2; row 300"),
        ("replicate", 7, np.nan, r"replicate is missing .*row 7"),
        ("sample_weight", slice(120, 210), 0, "0 for every unit of replicate 1"),
    ],
)
def test_an_error_names_the_replicate(name, place, value, words):
    given = arrays() | {"sample_weight": np.ones(360)}
    given[name] = given[name].astype(float)
    given[name][place] = value
    with pytest.raises(nct.InputError, match=words):
        nct.Batch.from_arrays(**given)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"adjacency": [np.eye(120), np.eye(90), np.eye(150)]}, "block_diag"),
        ({"adjacency": np.eye(120)}, "block_diag"),
        ({"outcome": np.zeros(120)}, "lengths must match"),
        ({"treatment": None, "outcome": None}, "rerandomize"),
        ({"design": nct.Bernoulli("x7")}, "no column 'x7'"),
        ({"design": nct.Complete(3)}, "5 of replicate 0.* differs from the number observed"),
    ],
)
def test_refusals(change, words):
    with pytest.raises(nct.InputError, match=words):
        nct.Batch.from_arrays(**arrays() | change)

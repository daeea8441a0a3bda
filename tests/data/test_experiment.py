import copy
import subprocess
import sys

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from numpy.testing import assert_allclose

import nct_torch as nct
from tests import examples


def put(column, row, value):
    def change(units, edges, options):
        units[column] = units[column].astype(object if isinstance(value, str) else float)
        units.loc[row, column] = value

    return change


def add_edge(source, target):
    def change(units, edges, options):
        edges.loc[len(edges)] = source, target

    return change


def option(**changes):
    return lambda units, edges, options: options.update(changes)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (put("id", 1, 7), r"id column 'id' has duplicates.*values 7"),
        (put("id", 1, np.nan), r"id column 'id' is missing.*row 1"),
        (put("treated", 2, np.nan), r"'treated' is missing.*id 13"),
        (put("treated", 2, 2), r"'treated' is not 0 or 1.*id 13.*Recode"),
        (put("y", 2, np.nan), r"'y' is missing.*id 13.*missing_outcome='drop'"),
        (put("y", 2, np.inf), r"'y' is infinite.*id 13"),
        (put("p", 2, 22), r"'p' is outside \[0, 1\].*id 13"),
        (put("village", 2, np.nan), r"'village' is missing.*id 13"),
        (put("age", 2, "old"), r"'age' is mostly numbers.*id 13; values 'old'"),
        (
            add_edge(7, 99999),
            r"'friend' has ids that are not among the units.*99999.*unknown_units='drop'",
        ),
        (
            add_edge(7, 1444),
            r"across clusters: \(7, 1444\); the first from 0 to 11.*cross_cluster='drop'",
        ),
        (option(exposure=nct.Threshold(30)), "No unit is eligible"),
        (option(covariates=["agee"]), "Did you mean 'age'"),
        (option(covariates=["y"]), "outcome 'y' is among the covariates"),
        (
            option(network_covariates=["neighbour_mean_treated"]),
            "treatment 'treated' is among the covariates",
        ),
        (option(exposure=nct.Exposure(2, over="edge_weights")), "Name it in `weight`"),
        (option(design=0.5), "must be a design"),
        (option(design=nct.Bernoulli([0.5, 0.5])), "lengths must match"),
        (option(design=nct.Complete(3)), "differs from the number observed"),
        (option(network_covariates=["degree"]), "Did you mean 'in_degree'"),
    ],
)
def test_bad_input_names_the_column_the_ids_and_the_mend(change, message):
    units, edges, options = examples.frames()
    change(units, edges, options)
    with pytest.raises(nct.InputError, match=message):
        nct.Experiment.from_frames(units, edges, **options)


@pytest.mark.parametrize("name", ["treatment", "outcome", "cluster", "adjacency"])
def test_lengths_must_match(name):
    given = examples.arguments()
    with pytest.raises(nct.InputError, match=f"The {name} has shape"):
        nct.Experiment(**given | {name: given[name][1:]})


def test_a_series_in_another_order_is_refused():
    units, edges, options = examples.frames()
    experiment, given = nct.Experiment.from_frames(units, edges, **options), examples.arguments()
    with pytest.raises(nct.InputError, match="index in another order"):
        nct.estimate_effects(experiment, by=units.male[::-1])
    with pytest.raises(nct.InputError, match="index in another order"):
        nct.Experiment(**given | {"outcome": pd.Series(given["outcome"]).sort_values()})
    backwards = nct.Experiment.from_frames(units[::-1], edges, **options)
    for by in (units.male[::-1], backwards.covariates.male):
        examples.assert_same(
            nct.estimate_effects(backwards, by=by), nct.estimate_effects(experiment, by="male")
        )


def test_categories_that_look_alike_warn():
    given = examples.arguments(messy=True)
    given["covariates"].loc[0, "region"] = "SOUTH."
    with pytest.warns(nct.DataWarning, match="look alike.*SOUTH"):
        nct.Experiment(**given)


def test_one_cluster_is_refused_by_a_tree():
    with pytest.raises(nct.InputError, match="Only one cluster"):
        nct.NetworkCausalTree().fit(examples.experiment(clusters=1))


def test_dropped_edges_are_counted_in_one_warning_and_the_callers_data_stay():
    units, edges, options = examples.frames(messy=True)
    extra = pd.DataFrame(
        [[7, None], [7, 7], edges.iloc[0].tolist(), [7, 99999], [7, 1444]], columns=edges.columns
    )
    dirty = pd.concat([edges, extra])
    before = copy.deepcopy((units, dirty))
    with pytest.warns(nct.DataWarning) as said:
        found = nct.Experiment.from_frames(
            units, dirty, **options, unknown_units="drop", cross_cluster="drop"
        )
    assert (
        len(said) == 1
        and "Dropped 5 edges" in str(said[0].message)
        and set(found.dropped.values()) == {1}
    )
    clean = nct.Experiment.from_frames(units, edges, **options)
    examples.assert_same(nct.estimate_effects(found), nct.estimate_effects(clean))
    nct.NetworkCausalTree(estimator="adjusted").fit(found)
    assert units.equals(before[0]) and dirty.equals(before[1])


def test_later_changes_to_the_callers_tensors_do_not_reach_the_experiment():
    given = examples.arguments()
    tensors = {
        name: torch.tensor(np.array(given[name])) for name in ("covariates", "outcome", "treatment")
    }
    experiment = nct.Experiment(**given | tensors)
    for tensor in tensors.values():
        tensor.zero_()
    assert_allclose(experiment.outcome, given["outcome"])
    assert_allclose(experiment.covariates, given["covariates"])


@pytest.mark.parametrize(
    ("in_units", "in_edges"),
    [
        (int, float),
        (str, int),
        ("u{:05}".format, "u{:05}".format),
        (lambda i: 2**62 + i, lambda i: str(2**62 + i)),
        (lambda i: 2**70 + i, lambda i: 2**70 + i),
    ],
)
def test_ids_are_labels(in_units, in_edges):
    units, edges, options = examples.frames()
    clean = nct.Experiment.from_frames(units, edges, **options)
    relabelled = units.assign(id=[in_units(own) for own in units.id.tolist()])
    found = nct.Experiment.from_frames(
        relabelled[::-1], edges.astype(object).map(in_edges), **options
    )
    assert_allclose(found.probabilities.flip(0), clean.probabilities)


def test_ids_that_floats_have_rounded_are_refused():
    units, edges, options = examples.frames()
    with pytest.raises(nct.InputError, match="too large to be exact"):
        nct.Experiment.from_frames(
            units.assign(id=units.id + 2**60), (edges + 2**60).astype(float), **options
        )


@pytest.mark.parametrize(
    "convert",
    [
        torch.tensor,
        pd.DataFrame,
        scipy.sparse.csr_matrix,
        scipy.sparse.coo_array,
        lambda a: torch.tensor(a).to_sparse(),
        lambda a: nx.from_numpy_array(a, create_using=nx.DiGraph),
    ],
)
def test_every_kind_of_adjacency_gives_one_network(convert):
    given = examples.arguments()
    found = nct.Experiment(**given | {"adjacency": convert(given["adjacency"])})
    assert_allclose(found.adjacency.to_dense(), given["adjacency"])


def test_an_undirected_edge_carries_treatment_both_ways():
    units, edges, options = examples.frames(directed=False)
    both = nct.Experiment.from_frames(units, edges, **options)
    once = nct.Experiment.from_frames(
        units, edges.query("id < friend"), **options | {"directed": False}
    )
    assert torch.equal(once.adjacency.to_dense(), both.adjacency.to_dense())


def test_a_unit_without_an_outcome_still_exposes_its_friends():
    given = examples.arguments()
    gone = given["treatment"] == 1
    whole = nct.Experiment(**given)
    with pytest.warns(nct.DataWarning, match="still expose"):
        part = nct.Experiment(
            **given | {"outcome": np.where(gone, np.nan, 1.0)}, missing_outcome="drop"
        )
    assert torch.equal(part.cell, whole.cell) and torch.equal(
        part.eligible, whole.eligible & ~torch.tensor(gone)
    )


def test_network_covariates_equal_those_of_networkx():
    given = examples.arguments(density=0.3, messy=True)
    names = ["in_degree", "out_degree", "clustering", "cluster_size", "neighbour_mean_age"]
    found = nct.Experiment(**given, network_covariates=names).covariates
    graph, age = (
        nx.from_numpy_array(given["adjacency"], create_using=nx.DiGraph),
        given["covariates"].age,
    )
    clustering = nx.clustering(graph.to_undirected())
    expected = [
        [graph.in_degree[i], graph.out_degree[i], clustering[i], 8, age[list(graph[i])].mean()]
        for i in graph
    ]
    assert_allclose(found[names], expected)


STAR = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, 4 * 10**9))
import numpy as np, pandas as pd, nct_torch as nct

rng, ids = np.random.default_rng(0), np.arange(50_001 + 20 * 50)
village = np.maximum((ids - 50_001) // 50 + 1, 0)
units = pd.DataFrame({"id": ids, "village": village})
units = units.assign(w=rng.integers(0, 2, len(ids)), y=rng.normal(size=len(ids)))
edges = pd.DataFrame({"id": ids, "hub": village.searchsorted(village)}).query("id != hub")
experiment = nct.Experiment.from_frames(
    units, edges, unit="id", cluster="village", treatment="w", outcome="y", directed=True,
    design=nct.Bernoulli(0.5),
)
try:
    nct.estimate_effects(experiment)
except nct.InputError as error:
    print(error)
errors = nct.estimate_effects(experiment, variance="cluster").std_error
print(errors.gt(0).all(), len(experiment.diagnostics()))
"""


@pytest.mark.skipif(
    sys.platform != "linux" or torch.version.cuda is not None, reason="caps the address space"
)
def test_a_star_of_50000_is_refused_by_pairs_and_estimated_by_clusters_within_4_gb():
    done = subprocess.run([sys.executable, "-c", STAR], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    refusal, result = done.stdout.splitlines()
    assert "the hub (id 0) reaches 50,000 units" in refusal and 'variance="cluster"' in refusal
    assert result == "True 4" and "design check" not in done.stderr

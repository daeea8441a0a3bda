"""Input that once gave a wrong result without a warning, or a traceback."""

from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from numpy.testing import assert_allclose, assert_array_equal

import nct_torch as nct

pytestmark = pytest.mark.filterwarnings("ignore::nct_torch.errors.DataWarning")

HUGE = 10**19  # This has 20 digits, and does not fit in int64.


def survey(seed=0, clusters=12, size=25):
    """Return units with the ids 1, 2, ..., and an edge list in which each names 1 to 5 friends."""
    rng = np.random.default_rng(seed)
    n = clusters * size
    units = pd.DataFrame({"id": np.arange(n) + 1, "village": np.arange(n) // size})
    units = units.assign(w=rng.integers(0, 2, n), y=rng.normal(size=n))
    units["s"] = rng.choice([0.1, 0.2, 0.3], n)
    ties = [
        (ego + 1, ego // size * size + (ego + step) % size + 1)
        for ego in range(n)
        for step in rng.choice(np.arange(1, size), rng.integers(1, 6), replace=False)
    ]
    return units, pd.DataFrame(ties, columns=["source", "target"])


def build(units, edges, **changes):
    columns = {"unit": "id", "cluster": "village", "treatment": "w", "outcome": "y"}
    options = columns | {"directed": True, "design": nct.Bernoulli(0.5)}
    return nct.Experiment.from_frames(units, edges, **options | changes)


def arrays(units, edges):
    ends = (edges.source - 1, edges.target - 1)
    adjacency = scipy.sparse.csr_array((np.ones(len(edges)), ends), shape=(len(units),) * 2)
    columns = {"treatment": units.w, "outcome": units.y, "cluster": units.village}
    columns = {name: values.to_numpy() for name, values in columns.items()}
    return columns | {
        "covariates": units[["s"]],
        "adjacency": adjacency,
        "design": nct.Bernoulli(0.5),
    }


def assert_same_network(one, other):
    assert_array_equal(one.adjacency.to_dense(), other.adjacency.to_dense())


@pytest.mark.parametrize(
    ("scale", "shift", "dtype"),
    [(1, 0, "f8"), (1, -2, "f8"), (1000, 7, "f8"), (1, 10000, "f8"), (1, 0, "f4")],
)
def test_equal_neighbour_means_are_stored_as_equal(scale, shift, dtype):
    units, edges = survey()
    tenths = (units.s * 10).round().astype(int) * scale + shift
    units["s"] = (tenths / 10).astype(dtype)
    found = build(units, edges, network_covariates=["neighbour_mean_s"]).covariates.iloc[:, 0]
    friends = tenths.set_axis(units.id)[edges.target].groupby(edges.source.to_numpy())
    exact = np.array([Fraction(int(part.sum()), 10 * len(part)) for _, part in friends])
    assert_allclose(found, exact.astype(float), atol=1e-12)
    assert found.nunique() == len(set(exact)) == len(set(zip(found, exact, strict=True)))


@pytest.mark.parametrize("source", ["frames", "arrays"])
@pytest.mark.parametrize("values", ["tenths", "continuous"])
def test_bootstrap_accepts_the_same_data_in_another_row_order(source, values):
    units, edges = survey()
    rng = np.random.default_rng(1)
    if values == "continuous":
        units["s"] = rng.lognormal(size=len(units))
    options = {"network_covariates": ["neighbour_mean_s"]}
    order = rng.permutation(len(units))
    if source == "frames":
        one = build(units, edges, **options)
        other = build(units.iloc[order], edges.sample(frac=1, random_state=0), **options)
    else:
        given = arrays(units, edges) | options
        one = nct.Experiment(**given)
        shuffled = {name: given[name][order] for name in ("treatment", "outcome", "cluster")}
        shuffled["covariates"] = given["covariates"].iloc[order]
        other = nct.Experiment(
            **given | shuffled | {"adjacency": given["adjacency"][order][:, order]}
        )
    assert_array_equal(one.covariates.iloc[order], other.covariates)
    tree = nct.NetworkCausalTree(max_depth=1, min_size=3, random_state=0).fit(one)
    intervals = [nct.bootstrap(tree, data, draws=5, seed=0).intervals() for data in (one, other)]
    pd.testing.assert_frame_equal(*intervals)


def test_a_row_of_weight_0_is_not_a_tie(tmp_path):
    units, edges = survey()
    edges["weight"] = np.arange(len(edges)) % 3
    edges.to_csv(tmp_path / "ties.csv", index=False)
    wanted = build(units, edges.loc[edges.weight > 0, ["source", "target"]])
    for table in (edges, nct.read_network(tmp_path / "ties.csv")):
        with pytest.warns(nct.DataWarning, match="of weight 0"):
            found = build(units, table)
        assert_array_equal(found.probabilities, wanted.probabilities)
        assert found.dropped == {"edges of weight 0": (edges.weight == 0).sum()}


@pytest.mark.parametrize("as_text", [False, True])
@pytest.mark.parametrize(("shift", "advice"), [(-1, "add 1 to"), (1, "subtract 1 from")])
def test_ids_that_are_offset_by_one_are_noticed(shift, advice, as_text):
    units, edges = survey()
    edges += shift
    if as_text:
        units["id"], edges = units.id.astype(str), edges.astype(str)
    with pytest.raises(nct.InputError, match=advice) as error:
        build(units, edges)
    assert "drop" not in str(error.value)
    # A user who has already chosen to drop edges is warned, and so is every later analysis.
    dropped = build(units, edges, unknown_units="drop", cross_cluster="drop")
    assert [finding.code for finding in dropped.warnings] == ["id_offset"]


def test_a_few_unknown_ids_are_not_taken_for_an_offset():
    units, edges = survey()
    with pytest.raises(nct.InputError, match="unknown_units='drop'"):
        build(units.iloc[1:], edges)


@pytest.mark.parametrize(
    "rename",
    [
        lambda i: HUGE + i,
        lambda i: 9 * HUGE + i,
        lambda i: i - 2**63,
        lambda i: ("home", i // 7, i % 7),
    ],
)
def test_huge_integers_and_tuples_can_be_ids_and_clusters(rename):
    units, edges = survey()
    wanted = build(units, edges)
    units[["id", "village"]] = units[["id", "village"]].astype(object).map(rename)
    found = build(units, edges.astype(object).map(rename))
    assert_same_network(found, wanted)
    assert found.ids == units.id.tolist() and set(found.clusters) == set(units.village)
    tree = nct.NetworkCausalTree(max_depth=0, random_state=0).fit(found)
    assert set(tree.discovery_clusters_) < set(units.village) and "treatment" in str(tree)


@pytest.mark.parametrize("huge", [HUGE, 10 * HUGE, 10**400], ids=["1e19", "1e20", "1e400"])
@pytest.mark.parametrize("column", ["w", "y", "s", "source"])
def test_a_huge_integer_in_a_column_is_read_or_refused_by_name(column, huge):
    units, edges = survey()
    table = edges if column == "source" else units
    table[column] = pd.Series([huge, *table[column][1:]], dtype=object)
    if column in ("y", "s") and huge < 1e300:
        found = build(units, edges, covariates=["s"])
        assert (found.outcome if column == "y" else found.covariates.s)[0] == float(huge)
    else:
        with pytest.raises(nct.InputError, match=f"'{column}'"):
            build(units, edges, covariates=["s"])


def test_huge_options_do_not_overflow():
    units, edges = survey()
    with pytest.raises(nct.InputError, match="draws=.* above the limit"):
        build(units, edges, draws=10**10)
    with pytest.raises(nct.InputError, match="max_pairs can be at most"):
        build(units, edges, max_pairs=10 * HUGE)
    experiment = build(units, edges, max_pairs=2**63 - 1)
    assert experiment.diagnostics().passed.all()
    with pytest.raises(nct.InputError, match="replicates=.* above the limit"):
        experiment.rerandomize(np.zeros((300, 4)), replicates=10**10)


def test_the_treatment_and_the_outcome_cannot_pose_as_earlier_values():
    units, edges = survey()
    for changes in ({"sample_weight": "w"}, {"count": "w"}, {"count": units.w == 0}):
        with pytest.raises(nct.InputError, match="holds the observed treatment"):
            build(units, edges, **changes)
    named = arrays(units, edges) | {"covariates": units[["s", "y"]], "outcome": "y"}
    with pytest.raises(nct.InputError, match="outcome 'y' is among the covariates"):
        nct.Experiment(**named)
    with pytest.raises(nct.InputError, match="outcome 'y' is among the covariates"):
        nct.Batch.from_arrays(**named, replicate=units.village // 6)
    batch = nct.Batch.from_arrays(**arrays(units, edges), replicate=units.village // 6)
    tree = nct.NetworkCausalTree(effects=[nct.Rollout(units.w.to_numpy(), 0.2)])
    with pytest.raises(nct.InputError, match="holds the observed treatment"):
        tree.fit_batch(batch)


def test_a_design_names_the_clusters_that_it_refuses():
    units, edges = survey()
    units["w"] = (np.arange(300) % 25 < 5 + (units.village == 7)).astype(int)
    with pytest.raises(nct.InputError, match=r"One cluster \(village 7\) has a number treated"):
        build(units, edges, design=nct.Complete(treated=5))


def test_duplicate_entries_of_a_csr_matrix_are_added_up():
    given = arrays(*survey())
    matrix = given["adjacency"]
    parts = np.repeat(matrix.data / 2, 2), np.repeat(matrix.indices, 2), 2 * matrix.indptr
    halves = scipy.sparse.csr_array(parts, shape=matrix.shape)
    assert_same_network(nct.Experiment(**given | {"adjacency": halves}), nct.Experiment(**given))
    assert halves.nnz == 2 * matrix.nnz


def test_a_pytorch_geometric_graph_sends_treatment_from_row_0_to_row_1():
    units, edges = survey()
    given = arrays(units, edges)
    edge_index = torch.tensor(edges[["target", "source"]].to_numpy().T - 1)
    graph = SimpleNamespace(edge_index=edge_index, num_nodes=300)
    assert_same_network(nct.Experiment(**given | {"adjacency": graph}), nct.Experiment(**given))
    given["replicate"] = torch.arange(300) // 150
    batches = [nct.Batch.from_arrays(**given | changes) for changes in ({}, {"adjacency": graph})]
    assert_same_network(batches[0][1], batches[1][1])
    graph.num_nodes = 301
    with pytest.raises(nct.InputError, match="must be the 300 units"):
        nct.Batch.from_arrays(**given | {"adjacency": graph})


def test_true_effects_follow_their_units_into_the_stored_order():
    units, edges = survey()
    given = arrays(units, edges) | {"replicate": units.village % 2}
    batch = nct.Batch.from_arrays(**given, true_effects={"treatment": units.y, "spillover": 2})
    assert_array_equal(batch.attached_effects["treatment"], batch.study.outcome)
    assert (batch.attached_effects["spillover"] == 2).all()
    with pytest.raises(nct.InputError, match="true effect 'treatment' has shape"):
        nct.Batch.from_arrays(**given, true_effects={"treatment": [1, 2]})

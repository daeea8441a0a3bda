"""Labelled input is matched by label, and refused where position could be meant as well."""

import io
from decimal import Decimal

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from numpy.testing import assert_array_equal

import nct_torch as nct
from tests import examples

GIVEN = examples.arguments(clusters=6)
SIZE = len(GIVEN["outcome"])
SHUFFLE = np.random.default_rng(0).permutation(SIZE)
LABELS = {
    "numbers": pd.Index(100 + 3 * SHUFFLE),
    "from one": pd.Index(1 + SHUFFLE),
    "text": pd.Index([f"u{own}" for own in SHUFFLE]),
}


def build(index=None, **changes):
    x = GIVEN["covariates"] if index is None else GIVEN["covariates"].set_axis(index)
    return nct.Experiment(**GIVEN | {"covariates": x} | changes)


def through_csv(frame, **options):
    text = frame.to_csv(index=bool(options))
    return pd.read_csv(io.StringIO(text), **options)


@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
@pytest.mark.parametrize(
    "change",
    [
        lambda a: a.iloc[::-1],
        lambda a: a.sort_index().sort_index(axis=1),
        lambda a: through_csv(a.sort_index().sort_index(axis=1), index_col=0),
        lambda a: through_csv(a.iloc[::-1, ::-1]),
        lambda a: a.iloc[::-1, ::-1].add_prefix("X"),
        lambda a: pl.from_pandas(a.iloc[::-1, ::-1].rename(columns=str)),
        lambda a: nx.from_pandas_adjacency(a.iloc[::-1, ::-1], nx.DiGraph),
        lambda a: nx.relabel_nodes(nx.from_pandas_adjacency(a.iloc[::-1, ::-1], nx.DiGraph), str),
    ],
)
def test_a_labelled_adjacency_is_matched_by_label(labels, change):
    adjacency = change(pd.DataFrame(GIVEN["adjacency"], labels, labels))
    assert_array_equal(build(labels, adjacency=adjacency).adjacency.to_dense(), GIVEN["adjacency"])


@pytest.mark.parametrize(
    "adjacency",
    [
        pd.DataFrame(GIVEN["adjacency"]),
        through_csv(pd.DataFrame(GIVEN["adjacency"]), index_col=0),
        nx.from_numpy_array(GIVEN["adjacency"], create_using=nx.DiGraph),
    ],
)
def test_row_numbers_beside_shuffled_row_numbers_are_refused(adjacency):
    with pytest.raises(nct.InputError, match="disagree"):
        build(SHUFFLE, adjacency=adjacency)
    for index in (None, LABELS["from one"]):
        found = build(index, adjacency=adjacency)
        assert_array_equal(found.adjacency.to_dense(), GIVEN["adjacency"])


@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
def test_series_and_dicts_of_series_are_matched_by_label(labels):
    def backwards(values):
        return pd.Series(np.asarray(values), labels)[::-1]

    x = GIVEN["covariates"].set_axis(labels)
    found = build(
        covariates={"male": x.male, "age": backwards(x.age), "z": x.z.to_numpy()},
        design=nct.Bernoulli(backwards(GIVEN["design"].p)),
        **{name: backwards(GIVEN[name]) for name in ("treatment", "outcome", "cluster")},
    )
    assert found.covariates.equals(x)
    examples.assert_same(
        nct.estimate_effects(found, by=backwards(x.male)), nct.estimate_effects(build(), by="male")
    )


def test_labels_that_nearly_match_or_may_be_left_over_are_refused():
    outcome = pd.Series(GIVEN["outcome"], LABELS["text"])[::-1].rename({"u3": "u03"})
    with pytest.raises(nct.InputError, match="lacks 'u3'"):
        build(LABELS["text"], outcome=outcome)
    x = GIVEN["covariates"]
    with pytest.raises(nct.InputError, match="'age' has the units' index in another order"):
        build(covariates={"male": x.male, "age": x.age.sort_values()})
    with pytest.raises(nct.InputError, match="disagree"):
        build(covariates=x.to_numpy()).table.matrix(x.age.sort_values(), "predictions")


def test_later_input_is_matched_by_id_and_by_the_cells_labels():
    units, edges, options = examples.frames(clusters=3)
    units = units.sample(frac=1, random_state=0).assign(cost=lambda own: own.id * 2.0)
    table = nct.Experiment.from_frames(units, edges, **options).table
    by_id = units.set_index("id").sort_index()
    units.loc[:, "cost"] = 0.0
    assert_array_equal(table.matrix(["cost", "age"], "costs"), by_id[["cost", "age"]])
    frame = by_id[["z", "age"]].set_axis(["(0, 1)", "(0, 0)"], axis=1)[::-1]
    assert_array_equal(table.matrix(frame, "outcomes", [(0, 0), (0, 1)]), by_id[["age", "z"]])
    assert_array_equal(table.matrix(torch.tensor(units.z.to_numpy()), "z"), by_id[["z"]])


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
def test_polars_and_arrow_tables_are_read_by_name(convert):
    units, edges, options = examples.frames(messy=True)
    units["z"] = pd.cut(units.z, [-9, 0, 9], labels=["low", "high"], ordered=False)
    experiment = nct.Experiment.from_frames(units, edges, **options)
    other = nct.Experiment.from_frames(convert(units), convert(edges), **options)
    assert other.covariates.equals(experiment.covariates)
    assert torch.equal(other.probabilities, experiment.probabilities)
    tree = nct.NetworkCausalTree(min_size=2, random_state=0).fit(experiment)
    backwards = convert(experiment.covariates.iloc[:, ::-1])
    assert_array_equal(tree.apply(backwards), tree.apply(experiment))


def test_a_mask_means_missing():
    x = GIVEN["covariates"].to_numpy()
    found = build(covariates=np.ma.masked_where(x > 25, x)).covariates
    assert_array_equal(found, np.where(x > 25, np.nan, x))
    for name in ("treatment", "outcome", "cluster", "adjacency"):
        with pytest.raises(nct.InputError, match=f"The {name} is missing"):
            build(**{name: np.ma.masked_greater(GIVEN[name], 0)})


def test_unusual_types_are_read_or_refused_by_name():
    half = build(adjacency=torch.tensor(GIVEN["adjacency"]).half())
    assert_array_equal(half.adjacency.to_dense(), GIVEN["adjacency"])
    records = GIVEN["covariates"].to_records(index=False)
    assert build(covariates=records).covariates.equals(GIVEN["covariates"])
    graph = nx.from_numpy_array(GIVEN["adjacency"], create_using=nx.DiGraph)
    nx.set_edge_attributes(graph, "2", "weight")
    assert_array_equal(build(adjacency=graph).adjacency.to_dense(), 2 * GIVEN["adjacency"])
    nx.set_edge_attributes(graph, "strong", "weight")
    with pytest.raises(nct.InputError, match="'strong'.*not a finite number"):
        build(adjacency=graph)
    units, edges, options = examples.frames(clusters=3)
    clean = nct.Experiment.from_frames(units, edges, **options)
    decimals = pd.array([*map(Decimal, units.id.tolist())], pd.ArrowDtype(pa.decimal128(20, 2)))
    found = nct.Experiment.from_frames(units.assign(id=decimals), edges, **options)
    assert torch.equal(found.probabilities, clean.probabilities)


def test_records_and_dicts_by_label_are_read_by_name():
    x = GIVEN["covariates"]
    labels = LABELS["text"]
    cluster = dict(zip(labels[::-1], GIVEN["cluster"][::-1], strict=True))
    experiment = build(labels, cluster=cluster, outcome=list(torch.tensor(GIVEN["outcome"])))
    examples.assert_same(nct.estimate_effects(experiment), nct.estimate_effects(build()))
    tree = nct.NetworkCausalTree(min_size=1, random_state=0).fit(examples.experiment())
    backwards = x.iloc[:, ::-1]
    for rows in (backwards.to_dict("records"), [row for _, row in backwards.iterrows()]):
        assert_array_equal(tree.apply(rows), tree.apply(x))


def test_predicted_outcomes_are_matched_by_label():
    def effects(experiment, predictions):
        return nct.estimate_effects(experiment, estimator="adjusted", outcome_model=predictions)

    predictions = GIVEN["covariates"].z
    labelled = predictions.set_axis(LABELS["text"]).sort_values()
    found = effects(build(LABELS["text"]), labelled)
    examples.assert_same(found, effects(build(), predictions.to_numpy()))
    with pytest.raises(nct.InputError, match="disagree"):
        effects(build(), predictions.sort_values())

"""Tables as they come: ids that start again, named treatments, dates, labels, several faults."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from numpy.testing import assert_array_equal

import nct_torch as nct
from tests import examples


def test_ids_may_start_again_in_each_cluster():
    units, edges, options = examples.frames()
    clean = nct.Experiment.from_frames(units, edges, **options)
    local = pd.Series(units.groupby("village").cumcount().to_numpy() + 1, units.id)
    village = edges.id.map(units.set_index("id").village)
    edges = pd.DataFrame({"village": village, **edges.apply(lambda ids: ids.map(local))})
    units["id"] = local.to_numpy()
    with pytest.raises(nct.InputError, match="ids_within_cluster=True"):
        nct.Experiment.from_frames(units, edges, **options)
    options["ids_within_cluster"] = True
    found = nct.Experiment.from_frames(units, edges, **options)
    assert torch.equal(found.adjacency.to_dense(), clean.adjacency.to_dense())
    assert found.ids[41] == (1, 2)
    with pytest.raises(nct.InputError, match="need a column 'village'"):
        nct.Experiment.from_frames(units, edges[["id", "friend"]], **options)
    with pytest.raises(nct.InputError, match="not among the units of their 'village'"):
        nct.Experiment.from_frames(units.drop(index=range(5)), edges, **options)
    with pytest.raises(nct.InputError, match="one row"):
        nct.Experiment.from_frames(pd.concat([units, units[:1]]), edges, **options)


@pytest.mark.parametrize(
    ("arms", "attrs", "value"),
    [
        (["Control", "Treatment"], {}, "Treatment"),
        ([2, 1], {}, 1),
        ([1.0, 2.0], {}, "2"),
        ([1, 0], {}, 0),
        ([1, 2], {"value_labels": {"treated": {1: "Control", 2: "Treatment"}}}, "Treatment"),
        (["C", "T"], {"value_codes": {"treated": {1: "C", 2: "T"}}}, 2),
    ],
)
def test_treated_value_says_which_arm_is_treated(arms, attrs, value):
    units, edges, options = examples.frames(clusters=3)
    clean = nct.Experiment.from_frames(units, edges, **options)
    units["treated"] = np.array(arms)[units.treated]
    units.attrs = attrs
    found = nct.Experiment.from_frames(units, edges, **options, treated_value=value)
    assert torch.equal(found.cell, clean.cell)


def test_a_treatment_is_never_guessed():
    given = examples.arguments()
    words = np.array(["Control", "Treatment"], dtype=object)[given["treatment"]]
    with pytest.raises(nct.InputError, match="treated_value='Treatment'"):
        nct.Experiment(**given | {"treatment": words})
    with pytest.raises(nct.InputError, match="no value 'treated'. Choose from 'Control'"):
        nct.Experiment(**given | {"treatment": words}, treated_value="treated")
    words[0] = "Treatmnt"
    with pytest.raises(nct.InputError, match="3 values"):
        nct.Experiment(**given | {"treatment": words}, treated_value="Treatment")
    units, edges, options = examples.frames(clusters=3)
    units.attrs = {"value_codes": {"treated": {1: 0, 2: 1}}}
    with pytest.raises(nct.InputError, match="one thing in the file"):
        nct.Experiment.from_frames(units, edges, **options, treated_value=1)


def test_all_problems_come_in_one_message():
    units, edges, options = examples.frames()
    units.loc[0, "y"] = np.nan
    units.loc[1, "treated"] = 3
    units.loc[2, "p"] = 2
    extra = pd.DataFrame([[1, 7], [7, 2], [1, 2], [7, 1444]], columns=edges.columns)
    options["covariates"] = ["agee", "zz"]
    with pytest.raises(nct.InputError) as refusal:
        nct.Experiment.from_frames(units, pd.concat([edges, extra]), **options)
    heading, *lines = str(refusal.value).splitlines()
    assert heading == "The input has 7 problems."
    assert "columns 'id' and 'friend'" in lines[0] and f"in 3 of {len(edges) + 4}" in lines[0]
    expected = ["across clusters", "not 0 or 1", "'y' is missing", "'agee'", "'zz'", "'p' is out"]
    assert all(any(words in line for line in lines) for words in expected)


def test_dropping_most_ties_is_not_advised():
    units, edges, options = examples.frames()
    with pytest.raises(nct.InputError, match="probably do not match") as refusal:
        nct.Experiment.from_frames(units, edges + 1, **options)
    assert "drop" not in str(refusal.value)
    most = pd.concat([edges, edges + 1, edges + 2])
    with pytest.warns(nct.DataWarning) as said:
        nct.Experiment.from_frames(units, most, **options, unknown_units="drop")
    assert "probably do not match" in str(said[0].message)
    with pytest.raises(nct.InputError, match="probably do not match") as refusal:
        nct.Experiment.from_frames(units.assign(village=units.id % 7), edges, **options)
    assert "drop" not in str(refusal.value)


def test_edge_columns_whose_names_contradict_their_order_are_refused():
    units, edges, options = examples.frames(clusters=3)
    with pytest.raises(nct.InputError, match="source='source'"):
        nct.Experiment.from_frames(units, edges.set_axis(["target", "source"], axis=1), **options)


LEVELS = [f"level {letter}" for letter in "qwertyuiop"]
DAY = pd.Timestamp("2021-03-01")
IN_ORDER = {
    "ordered": lambda k: pd.Categorical.from_codes(k.fillna(-1).astype(int), LEVELS, ordered=True),
    "datetime": lambda k: DAY + pd.to_timedelta(k, unit="D"),
    "date": lambda k: (DAY + pd.to_timedelta(k, unit="D")).dt.date,
    "zoned": lambda k: (DAY + pd.to_timedelta(k, unit="D")).dt.tz_localize("Asia/Tokyo"),
    "period": lambda k: (DAY + pd.to_timedelta(k, unit="D")).dt.to_period("D"),
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("convert", IN_ORDER.values(), ids=IN_ORDER)
def test_dates_and_ordered_categories_are_cut_like_their_ranks(convert, dtype, tmp_path):
    given = examples.arguments(clusters=12, size=40, density=0.04, messy=True) | {"dtype": dtype}
    ranks = given["covariates"][["age"]] - 20
    x = pd.DataFrame({"age": convert(ranks.age)})
    plain = nct.NetworkCausalTree(min_size=2, random_state=0)
    expected = plain.fit(nct.Experiment(**given | {"covariates": ranks})).apply(ranks)
    experiment = nct.Experiment(**given | {"covariates": x})
    nct.NetworkCausalTree(min_size=2, random_state=0).fit(experiment).save(tmp_path / "tree.json")
    tree = nct.load(tmp_path / "tree.json")
    assert len(set(expected)) > 2 and tree.result.schema == experiment.study.schema
    for form in (x, experiment, x.astype(str).where(x.notna())):
        assert_array_equal(tree.apply(form), expected)


def test_labels_are_saved_and_play_no_part_in_equality(tmp_path):
    units, edges, options = examples.frames()
    plain = nct.Experiment.from_frames(units, edges, **options)
    units.attrs = {
        "labels": {"age": "Age", "y": "Yield"},
        "value_labels": {"male": {0: "woman", 1: "man"}, "id": {7: "Ada"}},
    }
    experiment = nct.Experiment.from_frames(units, edges, **options, labels={"age": "Years"})
    nct.NetworkCausalTree(min_size=2, random_state=0).fit(experiment).save(tmp_path / "tree.json")
    tree = pickle.loads(pickle.dumps(nct.load(tmp_path / "tree.json")))
    schema = tree.result.schema
    assert (schema.label("age"), schema.label("z"), schema.outcome_label) == ("Years", "z", "Yield")
    assert schema.value_label("male", 1.0) == "man" and schema == plain.study.schema
    assert "Ada" not in (tmp_path / "tree.json").read_text()
    in_words = units.assign(male=units.male.map({0: "woman", 1: "man"}))
    assert 0 in tree.result.used
    assert_array_equal(tree.apply(in_words), tree.apply(units))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_array_is_read_like_its_columns(dtype):
    rng = np.random.default_rng(0)
    x = np.where(rng.random((5000, 3)) < 0.1, np.nan, rng.normal(size=(5000, 3)))
    chain = scipy.sparse.eye(5000, k=7)
    given = {"treatment": rng.integers(0, 2, 5000), "outcome": rng.normal(size=5000)}
    given |= {"adjacency": chain, "cluster": np.arange(5000) % 7, "design": nct.Bernoulli(0.5)}
    found = nct.Experiment(covariates=x, dtype=dtype, **given).covariates
    assert_array_equal(found, torch.tensor(x).to(dtype))
    x[4000, 2] = np.inf if dtype == torch.float64 else 1e300
    with pytest.raises(nct.InputError, match="'x2' is (infinite|too large).*row 4000"):
        nct.Experiment(covariates=x, dtype=dtype, **given)

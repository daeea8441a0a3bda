"""Ties by distance, take-up, and analysing a subset of the units."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nct_torch as nct
from tests.data.test_input_faults import build, survey

pytestmark = pytest.mark.filterwarnings("ignore::nct_torch.errors.DataWarning")


def haversine(degrees):
    latitude, longitude = np.radians(degrees.T)
    half = np.sin((latitude[:, None] - latitude) / 2) ** 2
    across = np.sin((longitude[:, None] - longitude) / 2) ** 2
    half += np.outer(np.cos(latitude), np.cos(latitude)) * across
    return 2 * 6371.0088 * np.arcsin(np.sqrt(half))


@pytest.mark.parametrize(("geographic", "radius"), [(False, 20), (True, 2000), (True, 30_000)])
def test_ties_within_equals_a_comparison_of_all_pairs(geographic, radius):
    points = np.random.default_rng(0).uniform([-90, -180], [90, 180], (200, 2))
    points[1] = points[0]
    places = pd.DataFrame(points, columns=["a", "b"]).assign(id=np.arange(200)[::-1] * 3)
    options = {"coordinates": ["a", "b"], "radius": radius, "geographic": geographic}
    ties = nct.ties_within(places, unit="id", **options)
    distance = haversine(points) if geographic else np.linalg.norm(points[:, None] - points, axis=2)
    source, target = np.nonzero((distance <= radius) & ~np.eye(200, dtype=bool))
    assert_array_equal(ties[["source", "target"]].T, places.id.to_numpy()[[source, target]])
    assert_allclose(ties.distance, distance[source, target], rtol=1e-7)
    assert_array_equal(nct.ties_within(places, **options).source, source)


def test_places_exactly_a_radius_apart_are_tied_despite_rounding():
    places = pd.DataFrame({"x": [0.1, 0.4, 0.7001]})
    assert nct.ties_within(places, coordinates=["x"], radius=0.3).source.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"radius": -1}, "finite distance"),
        ({"radius": 10**400}, "finite distance"),
        ({"coordinates": ["lat", "gap"]}, "'gap' is missing for 1 unit .id 'b'"),
        ({"coordinates": ["lon", "lat"], "geographic": True}, "latitude first"),
        ({"coordinates": ["metres", "lon"], "geographic": True}, r"outside \[-90, 90\]"),
        ({"unit": "lat"}, "has duplicates"),
    ],
)
def test_ties_within_refuses_bad_input(changes, message):
    places = {"id": ["a", "b"], "lat": 1, "lon": [2, 3], "gap": [0, None], "metres": [0, 500]}
    options = {"unit": "id", "coordinates": ["lat", "lon"], "radius": 1} | changes
    with pytest.raises(nct.InputError, match=message):
        nct.ties_within(pd.DataFrame(places), **options)


def test_units_that_are_not_counted_still_expose_their_friends():
    units, edges = survey()
    units["adult"] = units.s > 0.15
    everyone = build(units, edges)
    wanted = nct.estimate_effects(everyone, by="adult").query("group == True")
    units.loc[~units.adult, "y"] = np.nan
    adults = build(units, edges, count="adult")
    assert_array_equal(adults.cell, everyone.cell)
    assert_array_equal(adults.eligible, everyone.eligible.numpy() & units.adult)
    assert adults.dropped == {"units not counted": (~units.adult).sum()}
    found = nct.estimate_effects(adults)
    assert_allclose(found[["estimate", "std_error"]], wanted[["estimate", "std_error"]])


def test_take_up_must_be_0_or_1_wherever_there_is_an_outcome():
    units, edges = survey()
    units["d"] = (units.w * (units.s > 0.15)).astype(float)
    assert_array_equal(build(units, edges, takeup="d").study.takeup, units.d)
    with pytest.raises(nct.InputError, match="take-up 'd' is among the covariates"):
        build(units, edges, takeup="d", covariates=["d"])
    for value, message in [(2, "is not 0 or 1"), (np.nan, "is missing")]:
        units.loc[4, "d"] = value
        with pytest.raises(nct.InputError, match=f"'d' {message} for 1 unit .id 5"):
            build(units, edges, takeup="d")
    units.loc[4, "y"] = np.nan
    assert build(units, edges, takeup="d", missing_outcome="drop").study.takeup[4] == 0

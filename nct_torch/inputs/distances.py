"""Build an edge list that links all units within a given distance of each other."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch

from nct_torch._options import MAX_PAIRS
from nct_torch.errors import InputError
from nct_torch.inputs.arguments import check_flag
from nct_torch.inputs.columns import UnitTable, column_of
from nct_torch.inputs.containers import as_list, require_table
from nct_torch.inputs.edge_lists import read_ids

_EARTH_RADIUS_KM = 6371.0088  # The mean radius of the WGS 84 ellipsoid.
_RELATIVE_TOLERANCE = 1e-9  # Slack on the radius, since in floating point 0.4 - 0.1 exceeds 0.3.
_PILOT_POINTS = 2000  # A sample of this many points is used to estimate the number of ties.


def ties_within(
    units: Any,
    *,
    unit: str | None = None,
    coordinates: Sequence[str],
    radius: float,
    geographic: bool = False,
) -> pd.DataFrame:
    """Return an edge list that ties each unit to all others within a distance.

    Each tie is listed in both directions, so the result suits `Experiment.from_frames` with either
    value of `directed`. Two units that are exactly `radius` apart are tied.

    Args:
        units: a pandas, polars or Arrow table with a row per unit.
        unit: the column of ids. With None, the edges name units by row number, counting from 0.
            `Experiment.from_frames` needs ids.
        coordinates: the columns that hold each unit's position.
        radius: the largest distance between tied units, on the scale of the coordinates.
        geographic: if True, the coordinates are latitude and then longitude, in degrees, and the
            radius and the distances are great-circle distances in kilometres.

    Returns:
        A table with the columns `source`, `target` and `distance`.

    Example:
        >>> places = pd.DataFrame({"id": ["a", "b", "c"], "x": [0, 3, 9], "y": [0, 4, 9]})
        >>> nct.ties_within(places, unit="id", coordinates=["x", "y"], radius=5)
          source target  distance
        0      a      b       5.0
        1      b      a       5.0
    """
    check_flag("geographic", geographic)
    if isinstance(radius, bool) or not isinstance(radius, numbers.Real) or not 0 <= radius < 1e300:
        raise InputError(f"radius must be a finite distance of at least 0, not {radius!r}.")
    table = UnitTable.of(require_table("units", units), torch.device("cpu"))
    ids = pd.RangeIndex(len(table.frame)).array
    if unit is not None:
        read_ids(table, str(unit), None, within_cluster=False)
        ids = column_of(table.frame, str(unit), "units").array
    points = _read_points(table, [str(name) for name in as_list(coordinates)], geographic)

    # The search uses straight-line distances, so convert a great-circle radius to its chord.
    diameter = 2 * _EARTH_RADIUS_KM
    reach = diameter * np.sin(min(radius / diameter, np.pi / 2)) if geographic else radius
    source, target = _close_pairs(points, float(reach), float(radius))
    distance = np.sqrt(sum((axis[source] - axis[target]) ** 2 for axis in points.T))
    if geographic:
        distance = diameter * np.arcsin(np.minimum(distance / diameter, 1))
    columns = {"source": ids.take(source), "target": ids.take(target), "distance": distance}
    return pd.DataFrame(columns, copy=False)


def _read_points(table: UnitTable, names: list[str], geographic: bool) -> np.ndarray:
    """Return Cartesian coordinates (units, axes). Geographic points lie on a sphere, in km."""
    if not names or len(set(names)) < len(names) or (geographic and len(names) != 2):
        wanted = "two columns, latitude and then longitude" if geographic else "distinct columns"
        raise InputError(f"coordinates must name {wanted}, not {names!r}.")
    points = table.matrix(names, "coordinate").numpy()
    if not geographic:
        return points
    if names[0].casefold().startswith(("lon", "lng")) or names[1].casefold().startswith("lat"):
        raise InputError(
            f"The coordinates {names!r} seem to be longitude and then latitude. Give the latitude "
            "first."
        )
    for name, degrees, role, limit in zip(
        names, points.T, ("latitude", "longitude"), (90, 360), strict=True
    ):
        problem, fix = f"is outside [-{limit}, {limit}]", "Give degrees, with the latitude first"
        table.refuse_rows(abs(degrees) > limit, name, role, problem, fix)
    latitude, longitude = np.radians(points.T)
    x, y = np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude)
    return _EARTH_RADIUS_KM * np.stack([x, y, np.sin(latitude)], 1)


def _close_pairs(points: np.ndarray, reach: float, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows (i, j) of all points within `reach` of each other, in both directions."""
    from scipy.spatial import KDTree  # It is slow to import, and most analyses never need it.

    reach = reach * (1 + _RELATIVE_TOLERANCE) + 4 * np.spacing(abs(points).max())
    tree = KDTree(points, balanced_tree=False)
    pilot = points[:: max(len(points) // _PILOT_POINTS, 1)]
    neighbours = tree.query_ball_point(pilot, reach, return_length=True).mean() - 1
    if neighbours * len(points) > MAX_PAIRS:
        raise InputError(
            f"With radius={radius:g}, a unit has about {neighbours:,.0f} neighbours, which makes "
            f"more than {MAX_PAIRS:,} ties. Lower the radius, and check that it is in the same "
            "units as the coordinates."
        )
    first, second = tree.query_pairs(reach, output_type="ndarray").T
    keys = np.concatenate([first * len(points) + second, second * len(points) + first])
    keys.sort()
    return np.divmod(keys, len(points))

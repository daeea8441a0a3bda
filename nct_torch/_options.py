"""String options and their checks. The command imports this, so it must not import torch."""

import math
import numbers
import secrets
from typing import Any, Literal, get_args

from nct_torch.errors import InputError, suggest

Estimator = Literal["ht", "hajek", "adjusted"]  # those that the command offers
Variance = Literal["pairwise", "cluster"]
Criterion = Literal["honest", "in_sample", "honest_as_printed"]
Normalize = Literal["effect", "variance"]
EstimateOn = Literal["held_out", "all"]
OnProblem = Literal["error", "drop"]
CrossCluster = Literal["error", "drop", "keep"]
Over = Literal["neighbours", "edge_weights", "two_hops", "inverse_distance", "cluster"]
Within = Literal["bernoulli", "complete"]
Layout = Literal["auto", "edges", "matrix", "survey"]
Resample = Literal["clusters", "split"]
Null = Literal["no_spillover", "no_effect"]

IN_DEGREE = "in_degree"
NEIGHBOUR_MEAN = "neighbour_mean_"  # with a column's name, a network covariate
MAX_PAIRS = 50_000_000
DRAWS = 10_000
RECOMMENDED: dict[str, Any] = {"estimator": "hajek", "normalize": "variance", "split_alpha": 0.05}
DISCOVER: dict[str, Any] = {
    "criterion": "score",
    "estimate_on": "all_corrected",
    "estimator": "hajek",
    "variance": "auto",
    "split_alpha": 0.05,
}


def check_choice(name: str, value: Any, choices: Any) -> None:
    """Refuse a value that is not one of the `Literal` `choices`."""
    if not isinstance(value, str) or value not in get_args(choices):
        raise InputError(f"{name}={value!r} is not an option. {suggest(value, get_args(choices))}")


def check_whole(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_share(name: str, value: Any, *, one: bool = False) -> None:
    """Refuse anything but a number above 0 and below 1 (or equal to it, if `one`)."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    number = float(value) if is_number else math.nan
    if not (0 < number < 1 or (one and number == 1)):
        limit = "at most" if one else "below"
        raise InputError(f"{name} must be above 0 and {limit} 1, not {value!r}.")


def draw_seed(name: str, given: Any) -> int:
    """The seed given, or a fresh one that leaves every global generator alone."""
    if given is None:
        return secrets.randbelow(2**31)
    check_whole(name, given, 0)
    return int(given)

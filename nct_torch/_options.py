"""The choices of the string options, the presets, and checks of simple option values.

The command line imports this module at start-up, so it must not import torch.
"""

import math
import numbers
import secrets
from typing import Any, Literal, get_args

from nct_torch.errors import InputError, suggest

Estimator = Literal["ht", "hajek", "adjusted"]
Variance = Literal["pairwise", "cluster", "auto"]
Criterion = Literal["honest", "in_sample", "honest_as_printed", "score"]
Normalize = Literal["effect", "variance"]
EstimateOn = Literal["held_out", "all", "all_corrected"]
OnProblem = Literal["error", "drop"]
CrossCluster = Literal["error", "drop", "keep"]
Over = Literal["neighbours", "edge_weights", "two_hops", "inverse_distance", "cluster"]
Within = Literal["bernoulli", "complete"]
Layout = Literal["auto", "edges", "matrix", "survey"]
Resample = Literal["clusters", "split"]
Null = Literal["no_spillover", "no_effect"]

IN_DEGREE = "in_degree"
NEIGHBOUR_MEAN = "neighbour_mean_"  # The covariate neighbour_mean_age is the neighbours' mean age.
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
    """Raise an `InputError` unless `value` is one of the strings in the `Literal` `choices`."""
    if not isinstance(value, str) or value not in get_args(choices):
        raise InputError(f"{name}={value!r} is not an option. {suggest(value, get_args(choices))}")


def check_whole(name: str, value: Any, least: int, most: int = 2**63 - 1) -> None:
    """Refuse anything but a whole number from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if int(value) > most:
        raise InputError(f"{name} can be at most {most:,}, not {value!r}. Use a smaller number.")


def check_share(name: str, value: Any, *, one: bool = False) -> None:
    """Refuse anything but a number above 0 and below 1. If `one` is true, 1 is allowed too."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    number = float(value) if is_number else math.nan
    if not (0 < number < 1 or (one and number == 1)):
        limit = "at most" if one else "below"
        raise InputError(f"{name} must be above 0 and {limit} 1, not {value!r}.")


def check_seed(name: str, seed: Any) -> None:
    check_whole(name, seed, 0, 2**1024)  # NumPy's seed sequences give seeds of 128 bits and more.


def draw_seed(name: str, seed: Any) -> int:
    """Return the user's seed. If it is None, draw one without using any global generator."""
    if seed is None:
        return secrets.randbelow(2**31)
    check_seed(name, seed)
    return int(seed)

"""Saved trees and forests back into estimators."""

import os

from nct_torch.io.saving import damaged, read_model
from nct_torch.models.forest import NetworkCausalForest
from nct_torch.models.tree import NetworkCausalTree


def load(path: str | os.PathLike[str]) -> NetworkCausalTree | NetworkCausalForest:
    """The tree or forest that `save` wrote, on the CPU."""
    stored = read_model(path)
    try:
        if stored["kind"] == NetworkCausalForest.KIND:
            return NetworkCausalForest.from_stored(stored)
        return NetworkCausalTree.from_stored(stored)
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise damaged(path, f"its parts do not fit together ({error})") from None

"""Loading a saved fit of any kind."""

import os
from typing import Any

from nct_torch.io.saving import damaged, read_model
from nct_torch.models.base import Model
from nct_torch.models.forest import NetworkCausalForest
from nct_torch.models.policy import NetworkPolicyTree
from nct_torch.models.tree import NetworkCausalTree

_KINDS: list[type[Model]] = [NetworkCausalTree, NetworkCausalForest, NetworkPolicyTree]


def load(path: str | os.PathLike[str]) -> Any:
    """Load a tree, forest or policy that `save` wrote, on the CPU. No code in the file is run.

    Args:
        path: the file, from this release or an earlier one.

    Example:
        >>> nct.NetworkCausalTree(max_depth=1).fit(nct.simulate()[0]).save("tree.json")
        >>> nct.load("tree.json")
        NetworkCausalTree(max_depth=1)
    """
    stored = read_model(path)
    try:
        return {kind.KIND: kind for kind in _KINDS}[stored["kind"]].from_stored(stored)
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise damaged(path, f"its parts do not fit together ({error})") from None

"""`discover`, a shortcut that fits a tree with the settings that best find subgroups."""

from typing import overload

from nct_torch._options import DISCOVER
from nct_torch.data.batch import Batch
from nct_torch.data.experiment import Experiment
from nct_torch.models.batches import TreeBatch
from nct_torch.models.tree import NetworkCausalTree
from nct_torch.tree.settings import Effects


@overload
def discover(
    experiment: Experiment,
    *,
    effects: Effects = ...,
    max_depth: int = ...,
    min_size: int = ...,
    split_alpha: float = ...,
) -> NetworkCausalTree: ...


@overload
def discover(
    experiment: Batch,
    *,
    effects: Effects = ...,
    max_depth: int = ...,
    min_size: int = ...,
    split_alpha: float = ...,
) -> TreeBatch: ...


def discover(
    experiment: Experiment | Batch,
    *,
    effects: Effects = None,
    max_depth: int = 3,
    min_size: int = 10,
    split_alpha: float = 0.05,
) -> NetworkCausalTree | TreeBatch:
    """Find subgroups whose effects differ, with intervals that are corrected for the search.

    All clusters are used both to search and to estimate, so there is no seed to choose. This is
    short for fitting `NetworkCausalTree(criterion="score", estimate_on="all_corrected",
    estimator="hajek", variance="auto", split_alpha=0.05)`.

    Args:
        experiment: an experiment, which gives a fitted tree, or a batch, which gives a `TreeBatch`.
        effects: the effects whose differences to look for. By default, all contrasts between cells.
        max_depth: the largest number of splits on the way from the root to a leaf.
        min_size: the smallest number of units that a leaf needs in every required cell.
        split_alpha: the chance of splitting a group in which the effects do not differ.

    Example:
        >>> experiment = nct.simulate(true_effects={"treatment": lambda x: 1 + x.x1})[0]
        >>> nct.discover(experiment).splits().left_rule.tolist()
        ['x1 = 0']
    """
    tree = NetworkCausalTree(effects=effects, max_depth=max_depth, min_size=min_size, **DISCOVER)
    tree.set_params(split_alpha=split_alpha)
    return tree.fit_batch(experiment) if isinstance(experiment, Batch) else tree.fit(experiment)

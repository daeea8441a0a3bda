"""Refusals that come before any large allocation."""

from collections.abc import Callable

import torch

from nct_torch.errors import InputError
from nct_torch.inputs.study import Study
from nct_torch.kernels.tensors import offsets, sum_by, take


class TooManyPairs(InputError):
    """The pairwise variance is past its limit. `cluster` counts in the study, `hub` within it."""

    def __init__(self, cluster: int, hub: int | None, named_by: int, pairs: int, limit: str):
        super().__init__(cluster, hub, named_by, pairs, limit)
        self.cluster = cluster

    def explain(self, cluster: str, name_unit: Callable[[int], str]) -> InputError:
        _, hub, named_by, pairs, limit = self.args
        cause = f"Most are in cluster {cluster}"
        if hub is not None:
            cause += f", where the hub ({name_unit(hub)}) reaches {named_by:,} units"
        return InputError(
            f"The pairwise variance needs {pairs:,} dependent pairs, above the limit of {limit}. "
            f'{cause}. Use variance="cluster", which needs no pairs, or raise max_pairs if there '
            "is memory for it."
        )


def check_pairs(study: Study) -> None:
    """A replicate may have `max_pairs` dependent pairs, and one block half as many meetings."""
    pairs, meetings = study.pair_counts()
    first_block = torch.searchsorted(study.blocks, study.replicate_bounds)
    totals = take(offsets(pairs), first_block).diff()
    total, most = torch.stack([totals.max(), meetings.max()]).tolist()
    if most > study.max_pairs // 2:
        block, count = int(meetings.argmax()), most
        limit = (
            f"{study.max_pairs // 2:,} in one {'cluster' if study.network.closed else 'network'}"
        )
    elif total > study.max_pairs:
        first, last = first_block[int(totals.argmax()) :][:2].tolist()
        block, count = first + int(pairs[first:last].argmax()), total
        limit = f"{study.max_pairs:,}"
    else:
        return
    network = study.exposure_map.network
    low, high = take(network.bounds, study.blocks[block : block + 2]).tolist()
    named_by, place = map(int, network.in_degree[low:high].max(0))
    cluster = int(network.cluster[low + place])
    is_hub = not network.complete and 5 * named_by**2 > int(meetings[block])
    hub = low + place - int(network.bounds[cluster]) if is_hub else None
    raise TooManyPairs(cluster, hub, named_by, count, limit)


def check_reach(study: Study, name_cluster: Callable[[int], str]) -> None:
    """Refuse an exposure whose weights would not fit, whatever the variance."""
    network = study.network
    over = "cluster" if network.complete else study.exposure.over
    if over == "edge_weights" and network.weight is not None and (network.weight < 0).any():
        cluster = int(network.cluster[network.ego[network.weight.argmin()]])
        raise InputError(
            f"Some edge weights are negative, as in cluster {name_cluster(cluster)}. "
            "Make them positive."
        )
    if over in ("neighbours", "edge_weights"):
        return
    if over == "cluster" and (not study.exact or study.law.types(study.exposure_map).alike):
        return
    listed = take(network.bounds, study.blocks).diff() ** 2
    if over == "two_hops":
        walks = (network.in_degree + 1) * network.out_degree
        by_cluster = sum_by(walks, network.cluster, network.clusters)
        listed = torch.minimum(listed, take(offsets(by_cluster), study.blocks).diff())
    if int(listed.max()) > study.max_pairs // 2:
        name = name_cluster(int(study.blocks[listed.argmax()]))
        where = f"in cluster {name}" if network.closed else "in the network"
        raise InputError(
            f"The exposure over={over!r} may link {int(listed.max()):,} pairs of units {where}, "
            f"above the limit of {study.max_pairs // 2:,}. Use over='neighbours', or raise "
            "max_pairs if there is memory for it."
        )

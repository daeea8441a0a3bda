"""Refusals that come before any large allocation."""

from collections.abc import Callable

import torch

from nct_torch._tensors import offsets, sum_by, take
from nct_torch.data.study import Study
from nct_torch.errors import InputError


class TooManyPairs(InputError):
    """The pairwise variance is past its limit. `cluster` counts in the study, `hub` in the cluster."""

    def __init__(self, cluster: int, hub: int | None, named_by: int, pairs: int, limit: str):
        super().__init__(cluster, hub, named_by, pairs, limit)
        self.cluster = cluster

    def explain(self, cluster: str, name_unit: Callable[[int], str]) -> InputError:
        _, hub, named_by, pairs, limit = self.args
        cause = f"Most are in cluster {cluster}"
        if hub is not None:
            cause += f", where the hub ({name_unit(hub)}) reaches {named_by:,} units"
        return InputError(
            f"The pairwise variance needs {pairs:,} dependent pairs, above the limit of {limit}. {cause}. "
            'Use variance="cluster", which needs no pairs, or raise max_pairs if there is memory for it.'
        )


def check_pairs(study: Study) -> None:
    """A replicate may have `max_pairs` dependent pairs, and one cluster half as many meetings."""
    pairs, meetings = study.pair_counts()
    totals = take(offsets(pairs), study.replicates).diff()
    total, most = torch.stack([totals.max(), meetings.max()]).tolist()
    if most > study.max_pairs // 2:
        cluster, count, limit = (
            int(meetings.argmax()),
            most,
            f"{study.max_pairs // 2:,} in one cluster",
        )
    elif total > study.max_pairs:
        first, last = study.replicates[int(totals.argmax()) :][:2].tolist()
        cluster, count, limit = (
            first + int(pairs[first:last].argmax()),
            total,
            f"{study.max_pairs:,}",
        )
    else:
        return
    hub, named_by = None, 0
    if not study.exposure_map.whole_cluster:
        low, high = study.network.bounds[cluster : cluster + 2].tolist()
        named_by, place = map(int, study.exposure_map.network.in_degree[low:high].max(0))
        hub = place if 5 * named_by**2 > int(meetings[cluster]) else None
    raise TooManyPairs(cluster, hub, named_by, count, limit)


def check_reach(study: Study, name_cluster: Callable[[int], str]) -> None:
    """Refuse an exposure whose weights would not fit, whatever the variance."""
    network, over = study.network, study.exposure.over
    if over == "edge_weights" and network.weight is not None and (network.weight < 0).any():
        cluster = int(network.cluster[network.ego[network.weight.argmin()]])
        raise InputError(
            f"Some edge weights are negative, as in cluster {name_cluster(cluster)}. Make them positive."
        )
    listed = network.bounds.diff() ** 2
    if over == "two_hops":
        walks = sum_by(
            (network.in_degree + 1) * network.out_degree, network.cluster, network.clusters
        )
        listed = torch.minimum(listed, walks)
    elif over != "inverse_distance" and (
        over != "cluster" or not study.exact or study.law.types(study.exposure_map).alike
    ):
        return
    if int(listed.max()) > study.max_pairs // 2:
        raise InputError(
            f"The exposure over={over!r} may link {int(listed.max()):,} pairs of units in cluster "
            f"{name_cluster(int(listed.argmax()))}, above the limit of {study.max_pairs // 2:,}. "
            "Use over='neighbours', or raise max_pairs if there is memory for it."
        )

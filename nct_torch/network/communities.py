"""Communities of one network, to stand in for clusters. They depend on the graph alone."""

import importlib.util

import numpy as np
import scipy.sparse

from nct_torch.errors import warn

_LARGE = 20_000  # units, past which networkx can take minutes


def find_communities(ego: np.ndarray, alter: np.ndarray, size: int) -> tuple[np.ndarray, str]:
    """Each unit's Louvain community, numbered by first member; and the library that found them.

    Direction, weights and the order of the edges are ignored. Source: Blondel et al. (2008).
    """
    other = ego != alter
    ends = ego[other], alter[other]
    graph = scipy.sparse.csr_matrix((np.ones(other.sum()), ends), shape=(size, size))
    graph = ((graph + graph.T) > 0).astype(float)
    graph.sort_indices()
    if size > _LARGE and graph.nnz and importlib.util.find_spec("sknetwork"):
        labels, library = _by_scikit_network(graph), "scikit-network"
    else:
        labels, library = _by_networkx(graph), "networkx"
    _, first, label = np.unique(labels, return_index=True, return_inverse=True)
    return first.argsort().argsort()[label], library


def _by_scikit_network(graph: scipy.sparse.csr_matrix) -> np.ndarray:
    from sknetwork.clustering import Louvain

    louvain = Louvain(random_state=0, return_probs=False, return_aggregate=False)
    return louvain.fit_predict(graph)


def _by_networkx(graph: scipy.sparse.csr_matrix) -> np.ndarray:
    import networkx

    size = graph.shape[0]
    if size > _LARGE:
        warn(
            f"Finding the communities of {size:,} units with networkx can take minutes. Install "
            "scikit-network (the extra `communities`), which takes seconds."
        )
    upper = scipy.sparse.triu(graph).tocoo()
    network = networkx.empty_graph(size)
    network.add_edges_from(zip(upper.row.tolist(), upper.col.tolist(), strict=True))
    labels = np.empty(size, dtype=np.int64)
    for number, members in enumerate(networkx.community.louvain_communities(network, seed=0)):
        labels[list(members)] = number
    return labels

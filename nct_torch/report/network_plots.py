"""Plots of an experiment's network."""

from typing import TYPE_CHECKING, Any

import numpy as np

from nct_torch.data.experiment import Experiment, check_is_experiment
from nct_torch.errors import InputError, some
from nct_torch.inputs.labels import locate, to_numpy
from nct_torch.kernels.tensors import sum_by, take
from nct_torch.report.drawing import COLOURS, COLUMN, FONT, PAGE, SMALL, new_axes, tidy
from nct_torch.report.fonts import literal
from nct_torch.report.sentences import cell_words
from nct_torch.report.words import count

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_DRAWN = 1000
_CELL_COLOURS = ((5, 0, 2, 6), (4, 1, 3, 7))  # in COLOURS, by own treatment and exposure level


def has_network(experiment: Experiment) -> bool:
    return not experiment.study.network.complete


def _check_network(experiment: Any) -> None:
    check_is_experiment(experiment)
    if not has_network(experiment):
        raise InputError("This experiment has no network to draw: it was given no edges.")


def _layout(size: int, ego: np.ndarray, alter: np.ndarray) -> np.ndarray:
    """Points whose distances follow the network's, near pairs most, by stress majorisation."""
    import scipy.sparse.csgraph

    ends = (ego.astype(np.int32), alter.astype(np.int32))
    links = scipy.sparse.csr_array((np.ones(len(ego)), ends), (size, size))
    distance = scipy.sparse.csgraph.shortest_path(links, directed=False, unweighted=True)
    distance[np.isinf(distance)] = 0.6 * max(distance[np.isfinite(distance)].max(), size**0.5) + 1
    weight = (1 - np.eye(size)) / np.maximum(distance, 1) ** 2
    solve = np.linalg.inv(np.diag(weight.sum(1)) - weight + 1 / size)
    points = np.random.default_rng(0).normal(size=(size, 2))
    for _ in range(200):
        apart = np.sqrt(sum((own[:, None] - own) ** 2 for own in points.T)).clip(1e-9)
        pull = weight * distance / apart
        points = solve @ (pull.sum(1)[:, None] * points - pull @ points)
    return points


def median_cluster(experiment: Experiment) -> tuple[int, int]:
    """The number and size of the cluster that is drawn by default. Lone units do not count."""
    sizes, numbers = experiment.study.network.bounds.diff().sort(stable=True)
    middle = min((len(sizes) + int((sizes < 2).sum())) // 2, len(sizes) - 1)
    return int(numbers[middle]), int(sizes[middle])


def _cluster_number(experiment: Experiment, cluster: Any) -> int:
    if cluster is None:
        number = median_cluster(experiment)[0]
    elif (number := int(locate([cluster], experiment.clusters)[0])) < 0:
        raise InputError(
            f"There is no cluster {cluster!r}. Choose from {some(experiment.clusters)}."
        )
    size = int(experiment.study.network.bounds.diff()[number])
    if size > MOST_DRAWN:
        raise InputError(
            f"Cluster {experiment.clusters[number]!r} has {size:,} units. Choose one of at most "
            f"{MOST_DRAWN:,} to draw."
        )
    return number


def _draw_units(ax: Any, experiment: Experiment, units: slice, points: np.ndarray) -> None:
    cell = to_numpy(experiment.sample.all_cells[units])
    eligible = to_numpy(experiment.sample.eligible[units])
    area = float(np.clip(1600 / len(points), 3, 24))
    levels = len(experiment.exposure.cuts) + 1
    for place, (own, level) in enumerate(experiment.cells):
        inside = points[eligible & (cell == place)]
        label = f"{', '.join(cell_words((own, level), levels))} ({len(inside)})"
        colour = COLOURS[_CELL_COLOURS[own][level % 4]]
        ax.scatter(*inside.T, area, colour, marker="os"[own], linewidths=0, label=label, zorder=2)
    others = {
        "in no cell": (eligible & (cell == len(experiment.cells)), "0.6"),
        "not eligible": (~eligible, "w"),
    }
    for name, (chosen, fill) in others.items():
        if chosen.any():
            style = {"edgecolors": "0.5", "linewidths": 0.6, "zorder": 2}
            ax.scatter(*points[chosen].T, area / 2, fill, label=f"{name} ({chosen.sum()})", **style)


def draw_network(experiment: Experiment, cluster: Any, ax: Any, *, pyplot: bool = True) -> "Axes":
    from matplotlib.collections import LineCollection

    _check_network(experiment)
    number = _cluster_number(experiment, cluster)
    network = experiment.study.network
    start, stop = network.bounds[number : number + 2].tolist()
    ends = np.c_[to_numpy(network.ego), to_numpy(network.alter)]
    ends = ends[((ends >= start) & (ends < stop)).all(1)] - start
    points = _layout(stop - start, *ends.T)

    ax = new_axes(ax, (COLUMN, COLUMN + 0.5), pyplot=pyplot)
    ax.add_collection(LineCollection(list(points[ends]), colors="0.75", linewidths=0.4, zorder=1))
    _draw_units(ax, experiment, slice(start, stop), points)
    title = f"Cluster {experiment.clusters[number]}: {count(len(points), 'unit')}"
    ax.set_title(title, fontsize=FONT, **literal([title]))
    spacing = {"handletextpad": 0.1, "columnspacing": 0.4, "borderpad": 0, "handlelength": 1.2}
    across = 2 if len(experiment.cells) <= 4 else 1
    below = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "ncols": across}
    ax.legend(frameon=False, fontsize=SMALL, **below, **spacing)
    ax.set_aspect("equal", "datalim")
    ax.set(xticks=[], yticks=[])
    ax.set_axis_off()
    return ax


def draw_degrees(experiment: Experiment, axes: Any, *, pyplot: bool = True) -> Any:
    from matplotlib.ticker import MaxNLocator

    _check_network(experiment)
    network = experiment.study.network
    exposing = take(experiment.study.exposing, network.alter).long()
    counts = {
        "neighbours": network.out_degree,
        "treated neighbours": sum_by(exposing, network.ego, network.size),
    }
    axes = new_axes(axes, (PAGE, 2), 2, pyplot=pyplot)
    for ax, (name, own) in zip(axes, counts.items(), strict=True):
        most = int(own.max())
        step = most // 60 + 1
        edges = np.arange(-0.5, most + step, step)
        ax.hist(to_numpy(own), edges, color=COLOURS[0], edgecolor="white")
        ax.set(xlabel=f"number of {name}", ylabel="units")
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        tidy(ax, "y")
    return axes


def plot_network(
    experiment: Experiment, *, cluster: Any = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw one cluster's network, with units coloured by cell.

    Args:
        experiment: one with a network.
        cluster: a label; by default that of a cluster of median size.
        ax: the axes to draw on; by default new ones.

    Example:
        >>> nct.plot_network(nct.simulate(clusters=2)[0], cluster=1).get_title()
        'Cluster 1: 100 units'
    """
    return draw_network(experiment, cluster, ax)


def plot_degrees(experiment: Experiment, *, axes: Any = None) -> Any:
    """Draw how many neighbours units named, and how many of those are treated.

    Args:
        experiment: one with a network.
        axes: the two axes to draw on; by default new ones.

    Example:
        >>> named, treated = nct.plot_degrees(nct.simulate(clusters=2)[0])
        >>> treated.get_xlabel()
        'number of treated neighbours'
    """
    return draw_degrees(experiment, axes)

"""Plots of an experiment's network."""

from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse.csgraph

from nct_torch._tensors import sum_by, take
from nct_torch.data.experiment import Experiment, check_is_experiment
from nct_torch.data.labels import locate, to_numpy
from nct_torch.errors import InputError, some
from nct_torch.report.drawing import COLOURS, literal, new_axes, tidy

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_DRAWN = 1000


def _layout(size: int, ego: np.ndarray, alter: np.ndarray) -> np.ndarray:
    """Points whose distances follow those in the network, by stress majorisation. Near pairs matter most."""
    links = scipy.sparse.csr_array(
        (np.ones(len(ego)), (ego.astype(np.int32), alter.astype(np.int32))), (size, size)
    )
    distance = scipy.sparse.csgraph.shortest_path(links, directed=False, unweighted=True)
    distance[np.isinf(distance)] = 0.6 * max(distance[np.isfinite(distance)].max(), size**0.5) + 1
    weight = (1 - np.eye(size)) / np.maximum(distance, 1) ** 2
    solve = np.linalg.inv(np.diag(weight.sum(1)) - weight + 1 / size)
    points = np.random.default_rng(0).normal(size=(size, 2))
    for _ in range(200):
        pull = weight * distance / np.hypot(*(own[:, None] - own for own in points.T)).clip(1e-9)
        points = solve @ (pull.sum(1)[:, None] * points - pull @ points)
    return points


def median_cluster(experiment: Experiment) -> tuple[int, int]:
    """The number and size of the cluster that is drawn by default."""
    sizes, numbers = experiment.study.network.bounds.diff().sort(stable=True)
    return int(numbers[len(sizes) // 2]), int(sizes[len(sizes) // 2])


def draw_network(experiment: Experiment, cluster: Any, ax: Any, *, pyplot: bool = True) -> "Axes":
    from matplotlib.collections import LineCollection

    check_is_experiment(experiment)
    sizes = to_numpy(experiment.study.network.bounds.diff())
    number = (
        median_cluster(experiment)[0]
        if cluster is None
        else int(locate([cluster], experiment.clusters)[0])
    )
    if number < 0:
        raise InputError(
            f"There is no cluster {cluster!r}. Choose from {some(experiment.clusters)}."
        )
    label = experiment.clusters[number]
    if sizes[number] > MOST_DRAWN:
        raise InputError(
            f"Cluster {label!r} has {sizes[number]:,} units. Choose one of at most {MOST_DRAWN:,} to draw."
        )
    network, units = experiment.study.network.part(number, number + 1)
    ego, alter = to_numpy(network.ego), to_numpy(network.alter)
    cell, eligible = (
        to_numpy(experiment.sample.all_cells[units]),
        to_numpy(experiment.sample.eligible[units]),
    )
    points, area = _layout(network.size, ego, alter), float(np.clip(5000 / network.size, 8, 60))

    ax = new_axes(ax, (7.5, 5.5), pyplot=pyplot)
    ax.add_collection(
        LineCollection(list(points[np.c_[ego, alter]]), colors="0.75", linewidths=0.6, zorder=1)
    )
    for place, (own, level) in enumerate(experiment.cells):
        exposure = (
            f"exposure level {level}"
            if len(experiment.cells) > 4
            else ("not exposed", "exposed")[level]
        )
        inside, name = (
            points[eligible & (cell == place)],
            f"{('untreated', 'treated')[own]}, {exposure}",
        )
        colour = COLOURS[((5, 0, 2, 6), (4, 1, 3, 7))[own][level % 4]]
        ax.scatter(
            *inside.T,
            area,
            colour,
            marker="os"[own],
            linewidths=0,
            label=f"{name} ({len(inside)})",
            zorder=2,
        )
    for name, chosen, fill in (
        ("in no cell", eligible & (cell == len(experiment.cells)), "0.6"),
        ("not eligible", ~eligible, "w"),
    ):
        if chosen.any():
            ax.scatter(
                *points[chosen].T,
                area / 2,
                fill,
                edgecolors="0.5",
                label=f"{name} ({chosen.sum()})",
                zorder=2,
            )
    ax.set_title(f"Cluster {label}: {network.size:,} units", **literal([str(label)]))
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=9)
    ax.set_aspect("equal", "datalim")
    ax.set_axis_off()
    return ax


def draw_degrees(experiment: Experiment, axes: Any, *, pyplot: bool = True) -> Any:
    from matplotlib.ticker import MaxNLocator

    check_is_experiment(experiment)
    network = experiment.study.network
    treated = sum_by(
        take(experiment.study.exposing, network.alter).long(), network.ego, network.size
    )
    axes = new_axes(axes, (9, 3), 2, pyplot=pyplot)
    for ax, counts, name in zip(
        axes, (network.out_degree, treated), ("neighbours", "treated neighbours"), strict=True
    ):
        most = int(counts.max())
        step = most // 60 + 1
        ax.hist(
            to_numpy(counts),
            np.arange(-0.5, most + step, step),
            color=COLOURS[0],
            edgecolor="white",
        )
        ax.set(xlabel=f"number of {name}", ylabel="units")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        tidy(ax, "y")
    return axes


def plot_network(
    experiment: Experiment, *, cluster: Any = None, ax: "Axes | None" = None
) -> "Axes":
    """One cluster's network, with units coloured by cell. By default, a cluster of median size."""
    return draw_network(experiment, cluster, ax)


def plot_degrees(experiment: Experiment, *, axes: Any = None) -> Any:
    """How many neighbours units named, and how many of those are treated, on two axes."""
    return draw_degrees(experiment, axes)

"""Plot an experiment's network, alternative exposure mappings, and results by share treated."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nct_torch.data.experiment import Experiment, check_is_experiment
from nct_torch.errors import InputError, some
from nct_torch.inputs.labels import locate, to_numpy
from nct_torch.kernels.tensors import sum_by, take
from nct_torch.report import drawing
from nct_torch.report.drawing import COLOURS, COLUMN_WIDTH, FONT_SIZE, PAGE_WIDTH, SMALL_FONT_SIZE
from nct_torch.report.methods import cell_words
from nct_torch.report.words import count, percent, wrap

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_UNITS_DRAWN = 1000
# A cell's colour is COLOURS[_CELL_COLOURS[own treatment][exposure level]].
_CELL_COLOURS = ((5, 0, 2, 6), (4, 1, 3, 7))


def has_network(experiment: Experiment) -> bool:
    return not experiment.study.network.complete


def _check_has_network(experiment: Any) -> None:
    check_is_experiment(experiment)
    if not has_network(experiment):
        raise InputError("This experiment has no network to draw: it was given no edges.")


def _layout(n_units: int, ego: np.ndarray, alter: np.ndarray) -> np.ndarray:
    """Return an (x, y) point for each unit, so that distances resemble those in the network.

    This is stress majorisation, with weights that favour pairs of units that are close.
    """
    import scipy.sparse.csgraph

    ends = (ego.astype(np.int32), alter.astype(np.int32))
    links = scipy.sparse.csr_array((np.ones(len(ego)), ends), (n_units, n_units))
    distance = scipy.sparse.csgraph.shortest_path(links, directed=False, unweighted=True)
    diameter = distance[np.isfinite(distance)].max()
    distance[np.isinf(distance)] = 0.6 * max(diameter, n_units**0.5) + 1
    weight = (1 - np.eye(n_units)) / np.maximum(distance, 1) ** 2
    inverse_laplacian = np.linalg.inv(np.diag(weight.sum(1)) - weight + 1 / n_units)
    points = np.random.default_rng(0).normal(size=(n_units, 2))
    for _ in range(200):
        drawn_distance = np.sqrt(sum((axis[:, None] - axis) ** 2 for axis in points.T)).clip(1e-9)
        pull = weight * distance / drawn_distance
        points = inverse_laplacian @ (pull.sum(1)[:, None] * points - pull @ points)
    return points


def median_cluster(experiment: Experiment) -> tuple[int, int]:
    """Return the index and size of a cluster of median size, ignoring clusters of one unit."""
    sizes, indices = experiment.study.network.bounds.diff().sort(stable=True)
    middle = min((len(sizes) + int((sizes < 2).sum())) // 2, len(sizes) - 1)
    return int(indices[middle]), int(sizes[middle])


def _cluster_to_draw(experiment: Experiment, label: Any) -> int:
    if label is None:
        index = median_cluster(experiment)[0]
    elif (index := int(locate([label], experiment.clusters)[0])) < 0:
        raise InputError(f"There is no cluster {label!r}. Choose from {some(experiment.clusters)}.")
    size = int(experiment.study.network.bounds.diff()[index])
    if size > MAX_UNITS_DRAWN:
        raise InputError(
            f"Cluster {experiment.clusters[index]!r} has {size:,} units. Choose one of at most "
            f"{MAX_UNITS_DRAWN:,} to draw."
        )
    return index


def _draw_units(ax: Any, experiment: Experiment, units: slice, points: np.ndarray) -> None:
    cell = to_numpy(experiment.sample.all_cells[units])
    eligible = to_numpy(experiment.sample.eligible[units])
    area = float(np.clip(1600 / len(points), 3, 24))
    for index, (treated, level) in enumerate(experiment.cells):
        in_cell = points[eligible & (cell == index)]
        words = cell_words((treated, level), len(experiment.cells) // 2, experiment.study.schema)
        label = f"{', '.join(words)} ({len(in_cell)})"
        colour = COLOURS[_CELL_COLOURS[treated][level % 4]]
        ax.scatter(*in_cell.T, area, colour, marker="os"[treated], lw=0, label=label, zorder=2)
    for name, members, fill in (
        ("in no cell", eligible & (cell == len(experiment.cells)), "0.6"),
        ("not eligible", ~eligible, "w"),
    ):
        if members.any():
            style = {"edgecolors": "0.5", "linewidths": 0.6, "label": f"{name} ({members.sum()})"}
            ax.scatter(*points[members].T, area / 2, fill, zorder=2, **style)


def draw_network(experiment: Experiment, cluster: Any, ax: Any, *, pyplot: bool = True) -> "Axes":
    from matplotlib.collections import LineCollection

    _check_has_network(experiment)
    index = _cluster_to_draw(experiment, cluster)
    network = experiment.study.network
    start, stop = network.bounds[index : index + 2].tolist()
    ties = np.c_[to_numpy(network.ego), to_numpy(network.alter)]
    ties = ties[((ties >= start) & (ties < stop)).all(1)] - start
    points = _layout(stop - start, *ties.T)

    ax = drawing.new_axes(ax, (COLUMN_WIDTH, COLUMN_WIDTH + 0.5), pyplot=pyplot)
    ax.add_collection(LineCollection(list(points[ties]), colors="0.75", linewidths=0.4, zorder=1))
    _draw_units(ax, experiment, slice(start, stop), points)
    title = f"Cluster {experiment.clusters[index]}: {count(len(points), 'unit')}"
    ax.set_title(title, fontsize=FONT_SIZE, **drawing.plain_text_style([title]))
    spacing = {"handletextpad": 0.1, "columnspacing": 0.4, "borderpad": 0, "handlelength": 1.2}
    n_columns = 2 if len(experiment.cells) <= 4 else 1
    below = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "ncols": n_columns}
    ax.legend(frameon=False, fontsize=SMALL_FONT_SIZE, **below, **spacing)
    ax.set_aspect("equal", "datalim")
    ax.set(xticks=[], yticks=[])
    ax.set_axis_off()
    return ax


def draw_degrees(experiment: Experiment, axes: Any, *, pyplot: bool = True) -> Any:
    _check_has_network(experiment)
    network = experiment.study.network
    exposing = take(experiment.study.exposing, network.alter).long()
    degrees = {
        "neighbours": network.out_degree,
        "treated neighbours": sum_by(exposing, network.ego, network.size),
    }
    axes = drawing.new_axes(axes, (PAGE_WIDTH, 2), 2, pyplot=pyplot)
    for ax, (name, degree) in zip(axes, degrees.items(), strict=True):
        bin_width = int(degree.max()) // 60 + 1
        edges = np.arange(-0.5, int(degree.max()) + bin_width, bin_width)
        ax.hist(to_numpy(degree), edges, color=COLOURS[0], edgecolor="white")
        ax.set(xlabel=f"number of {name}", ylabel="units")
        ax.locator_params(axis="x", nbins=6, integer=True, min_n_ticks=1)
        drawing.style_axes(ax, "y")
    return axes


def plot_network(
    experiment: Experiment, *, cluster: Any = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw one cluster's network, with its units coloured by cell.

    Args:
        experiment: an experiment that has a network.
        cluster: the label of the cluster to draw. The default is a cluster of median size.
        ax: the axes to draw on. The default is new axes.

    Example:
        >>> nct.plot_network(nct.simulate(clusters=2)[0], cluster=1).get_title()
        'Cluster 1: 100 units'
    """
    return draw_network(experiment, cluster, ax)


def plot_degrees(experiment: Experiment, *, axes: Any = None) -> Any:
    """Draw histograms of how many neighbours each unit has, and how many of those are treated.

    Args:
        experiment: an experiment that has a network.
        axes: the two axes to draw on. The default is new axes.

    Example:
        >>> named, treated = nct.plot_degrees(nct.simulate(clusters=2)[0])
        >>> treated.get_xlabel()
        'number of treated neighbours'
    """
    return draw_degrees(experiment, axes)


def short_name(exposure: str) -> str:
    """Shorten the repr of an exposure mapping by removing options that are at their defaults."""
    return exposure.replace(", over='neighbours'", "").replace(", share=False", "")


def _draw_eligible_units(ax: Any, exposures: pd.DataFrame) -> None:
    with_rare_cell = exposures["eligible"] * exposures["rare_share"].fillna(0)
    others = exposures["eligible"] - with_rare_cell
    rows = range(len(exposures))
    ax.barh(rows, others, 0.6, color=COLOURS[5], label="no rare cell")
    label = "a cell with probability below 0.01"
    bars = ax.barh(rows, with_rare_cell, 0.6, others, color=COLOURS[4], hatch="////", label=label)
    shares = [f"{share:.0%}" for share in exposures["eligible_share"]]
    ax.bar_label(bars, shares, padding=2, fontsize=SMALL_FONT_SIZE)
    ax.set_xlim(0, 1.15 * max(exposures["eligible"].max(), 1))
    names = [short_name(name).replace("], ", "],\n") for name in exposures.index]
    ax.set_yticks(rows, names, fontsize=FONT_SIZE)
    ax.locator_params(axis="x", nbins=5, integer=True)
    ax.set_xlabel("eligible units, and their share of all")
    drawing.legend_above(ax, ncols=2)


def _draw_effective_sizes(ax: Any, table: pd.DataFrame, names: pd.Index) -> None:
    cells = table.groupby("cell")
    for number, (cell, rows) in enumerate(cells):
        y = names.get_indexer(rows["exposure"]) + 0.6 * ((number + 0.5) / len(cells) - 0.5)
        ax.plot(
            rows["effective_n"], y, label=str(cell), clip_on=False, **drawing.marker_style(number)
        )
    ax.hlines(np.arange(len(names) - 1) + 0.5, 0, 1, "0.9", transform=ax.get_yaxis_transform())
    ax.set_xscale("symlog", linthresh=1, linscale=0.3)
    ax.set(xlim=(0, 2 * max(table["effective_n"].max(), 5)), yticks=[])
    ax.set_xlabel("effective sample size of each cell\n(own treatment, exposure level)")
    drawing.legend_above(ax, ncols=4)


def draw_exposures(table: pd.DataFrame, axes: Any, *, pyplot: bool = True) -> Any:
    """Plot the result of `compare_exposures` in two panels, with a row per exposure mapping."""
    exposures = table.drop_duplicates("exposure").set_index("exposure")
    axes = drawing.new_axes(axes, (PAGE_WIDTH, 0.9 + 0.34 * len(exposures)), 2, pyplot=pyplot)
    _draw_eligible_units(axes[0], exposures)
    _draw_effective_sizes(axes[1], table, exposures.index)
    for ax in axes:
        ax.set_ylim(len(exposures) - 0.5, -0.5)
        ax.xaxis.set_major_formatter("{x:,.0f}")
        drawing.style_axes(ax, "x")
    return axes


def draw_coverage(curve: pd.DataFrame, tried: Sequence[float], y_label: str, ax: Any) -> "Axes":
    """Draw the table of `coverage_curve` as a line with a confidence band.

    Here coverage means the probability of treatment. Vertical lines mark `tried`, the probabilities
    that the experiment used. Where the curve is far from them, it is dashed on a grey background.
    """
    ax = drawing.new_axes(ax, (COLUMN_WIDTH, 2.6))
    coverage = curve["coverage"].to_numpy()
    is_far = curve["far"].to_numpy()
    colour = COLOURS[0]
    ax.fill_between(coverage, curve["ci_low"], curve["ci_high"], color=colour, alpha=0.2, lw=0)
    if len(curve) == 1:  # A band with no width would be invisible.
        ax.vlines(coverage, curve["ci_low"], curve["ci_high"], color=colour)
    ax.plot(coverage, curve["estimate"], "--", color=colour, linewidth=1)
    ax.plot(coverage, curve["estimate"].mask(is_far), "o-", color=colour, lw=1.4, markersize=2)
    legend = {}
    for share in tried:
        legend["tried"] = ax.axvline(share, color=COLOURS[1], linewidth=1)
    # Shade the stretches where `is_far` is true. Each ends halfway between two points of the curve.
    edges = np.concatenate([coverage[:1], (coverage[1:] + coverage[:-1]) / 2, coverage[-1:]])
    for run in np.flatnonzero(np.diff(is_far, prepend=False, append=False)).reshape(-1, 2):
        legend["far from what was tried"] = ax.axvspan(*edges[run], color="0.9", zorder=0)
    drawing.legend_above(ax, legend.values(), legend.keys(), ncols=2)
    ax.margins(x=0.02)
    ax.xaxis.set_major_formatter(lambda share, _: percent(share))
    ax.set_xlabel("coverage: each unit's chance of treatment")
    ax.set_ylabel(wrap(y_label, 34), **drawing.plain_text_style([y_label]))
    drawing.style_axes(ax, "y")
    return ax

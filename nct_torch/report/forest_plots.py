"""Plots of a forest's predictions, and of the effects measured in the groups that they sort."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nct_torch.inputs.schema import Schema
from nct_torch.report.drawing import COLOURS, COLUMN, FONT, MARKERS, PAGE, SMALL, new_axes, tidy
from nct_torch.report.fonts import literal
from nct_torch.report.words import wrap

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BINS = 12  # of a covariate with more values than this
_MOST_CATEGORIES = 8  # the commonest are drawn
_PANELS = 3  # in a row
_MISSING = "missing"


def _colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def _grid(rows: int, columns: int, height: float, **sharing: Any) -> np.ndarray:
    """(rows, columns) axes, in a figure that opens no window."""
    first = new_axes(None, (PAGE if columns > 1 else COLUMN, height * rows), pyplot=False)
    figure = first.figure
    first.remove()
    axes = figure.subplots(rows, columns, squeeze=False, **sharing)
    for ax in axes.flat:
        ax.tick_params(labelsize=FONT, length=2.5)
        tidy(ax, "y")
    return axes


def _words(text: str, width: int) -> dict[str, Any]:
    return {"text": wrap(text, width), "fontsize": FONT} | literal([text])


def draw_sorted_groups(
    table: pd.DataFrame, names: Mapping[str, str], axis: str, ax: Any, *, pyplot: bool = True
) -> "Axes":
    """Each group's measured effect with its interval, over a line through the predicted ones."""
    labels = [wrap(name, 40) for name in names.values()]
    one_row = sum(len(label) + 4 for label in labels) < 44
    lines = 1 if one_row else sum(label.count("\n") + 1 for label in labels)
    ax = new_axes(ax, (COLUMN, 2.4 + 0.17 * lines), pyplot=pyplot)
    step = min(0.15, 0.6 / len(names))
    marks = []
    for number, effect in enumerate(names):
        own = table[table["effect"] == effect]
        x = own["group"] + step * (number - (len(names) - 1) / 2)
        colour = _colour(number)
        held = own["predicted"].notna()
        ax.plot(x[held], own["predicted"][held], "_--", color=colour, linewidth=0.8, alpha=0.6)
        ax.vlines(x, own["ci_low"], own["ci_high"], color=colour, linewidth=1.2)
        marker = MARKERS[number % len(MARKERS)]
        marks += ax.plot(x, own["estimate"], marker, color=colour, markersize=3.5)
    groups = table["group"].max()
    ax.axhline(0, color="0.3", linewidth=0.8)
    ax.set_xticks(range(1, groups + 1, -(-groups // 10)))
    ax.set(xlim=(0.5, groups + 0.5), xlabel="group, from the least predicted effect to the most")
    ax.yaxis.label.set(**_words(axis, 36))
    legend = ax.legend(
        marks,
        [str(number) for number in range(len(marks))],
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=len(labels) if one_row else 1,
        frameon=False,
        fontsize=FONT,
        borderpad=0,
        handletextpad=0.3,
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, **literal([label]))
    tidy(ax, "y")
    return ax


def draw_distributions(predictions: pd.DataFrame, names: Mapping[str, str]) -> "Axes":
    """A histogram of each effect's predictions. Returns the first panel."""
    columns = min(len(names), _PANELS)
    axes = _grid(-(-len(names) // columns), columns, 1.9).flatten()
    for number, (effect, label) in enumerate(names.items()):
        values = predictions[effect].dropna()
        spread = np.ptp(values) > 1e-9 * values.abs().max() if len(values) else False
        axes[number].hist(
            values if spread else np.full(len(values), values.mean()),
            bins=30,
            color=_colour(number),
            edgecolor="white",
            linewidth=0.3,
        )
        axes[number].xaxis.label.set(**_words(f"predicted {label}", 34))
    for ax in axes[::columns]:
        ax.set_ylabel("units", fontsize=FONT)
    for ax in axes[len(names) :]:
        ax.set_visible(False)
    return axes[0]


def _bins(values: pd.Series) -> pd.Series:
    """Each unit's category, value or quantile, as a number; -1 where it is missing."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.codes
    if values.nunique() <= _BINS:
        return values.rank(method="dense").fillna(-1)
    return (values.rank() * _BINS // (values.count() + 1)).fillna(-1)


def leading_covariates(predicted: pd.Series, covariates: pd.DataFrame) -> list[str]:
    """The few whose bins account for most of the variance of these predictions."""
    left = {
        name: (predicted - predicted.groupby(_bins(values)).transform("mean")).var()
        for name, values in covariates.items()
        if values.nunique(dropna=False) > 1
    }
    return sorted(left, key=left.__getitem__)[:_PANELS]


def _draw_profile(
    ax: "Axes", predicted: pd.Series, values: pd.Series, schema: Schema, colour: str
) -> None:
    """The predictions' mean, and their middle 80%, along one covariate."""
    name = str(values.name)
    bins = _bins(values)
    grouped = predicted.groupby(bins)
    mean = grouped.mean()
    low = grouped.quantile(0.1)
    high = grouped.quantile(0.9)
    ax.xaxis.label.set(**_words(schema.label(name), 34))
    named = isinstance(values.dtype, pd.CategoricalDtype) or name in schema.value_labels
    if not (named or values.nunique() <= 2):
        x = values.groupby(bins).median().dropna()
        ax.fill_between(x, low[x.index], high[x.index], color=colour, alpha=0.2, linewidth=0)
        ax.plot(x, mean[x.index], "o-", color=colour, markersize=2.5, linewidth=1)
        if name in schema.dates:
            ax.tick_params(axis="x", labelrotation=45, labelsize=SMALL)
        return

    shown = grouped.size().nlargest(_MOST_CATEGORIES).index.sort_values()
    firsts = values.groupby(bins).first()[shown]
    labels = [
        _MISSING if pd.isna(value) else wrap(schema.value_label(name, value).removesuffix(".0"), 14)
        for value in firsts
    ]
    places = range(len(shown))
    ax.vlines(places, low[shown], high[shown], color=colour, alpha=0.3, linewidth=6)
    ax.plot(places, mean[shown], "o", color=colour, markersize=3.5)
    style: dict[str, Any] = literal(labels) | {"fontsize": SMALL}
    if sum(map(len, labels)) > 26:
        style |= {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(places, labels, **style)
    ax.set_xlim(-0.5, len(shown) - 0.5)


def draw_profiles(
    predictions: pd.DataFrame, covariates: pd.DataFrame, names: Mapping[str, str], schema: Schema
) -> "Axes | None":
    """A row for each effect, against its leading covariates. None if no covariate varies."""
    leading = {effect: leading_covariates(predictions[effect], covariates) for effect in names}
    if not (columns := max(map(len, leading.values()))):
        return None
    axes = _grid(len(names), columns, 2, sharey="row")
    for number, (effect, label) in enumerate(names.items()):
        axes[number, 0].yaxis.label.set(**_words(f"predicted {label}", 26))
        for ax, name in zip(axes[number], leading[effect], strict=True):
            _draw_profile(ax, predictions[effect], covariates[name], schema, _colour(number))
    return axes[0, 0]

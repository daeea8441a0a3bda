"""The result of `power`, as a table, a few sentences and a figure."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nct_torch._options import check_share
from nct_torch.errors import Finding, InputError
from nct_torch.estimation.contrasts import Contrast
from nct_torch.report import drawing
from nct_torch.report.findings import Findings, Provenance
from nct_torch.report.methods import estimator_in_print
from nct_torch.report.words import percent

_USUAL_POWER = 0.8
_MIN_DRAWS = 10  # Show the subgroup's estimates only if at least this many draws found it.
_WHEN_FOUND = ("estimate", "ci_width", "coverage")
_SHARES = {"split": "any split", "found": "subgroup found", "confirmed": "and confirmed"}
_WIDTHS = {"ci_width": "the subgroup, when found", "overall_ci_width": "all estimation units"}


@dataclass(frozen=True)
class OutcomeModel:
    """The assumptions about the outcome. The fields are options of `power`."""

    effect: Contrast
    base_effect: float
    outcome_mean: float
    outcome_sd: float | None  # It is None for an outcome of 0s and 1s.
    icc: float


@dataclass(frozen=True, repr=False, eq=False)
class PowerCurve:
    """What `power` found at each effect size. Printing it gives the findings and a short table."""

    table: pd.DataFrame
    subgroup: str
    share: float  # The subgroup's share of the eligible units.
    units: int  # The number of eligible units.
    clusters: int
    outcomes: OutcomeModel
    estimator: str
    tolerance: float
    level: float
    warnings: tuple[Finding, ...]
    corrected: bool = False  # Whether the tree used all clusters, with tests corrected for that.

    def summary(self) -> pd.DataFrame:
        """Return a row per effect size. Each measure is followed by its Monte Carlo error.

        Measures:
            split: the share of draws in which the tree splits at all.
            found: the share in which its leaves separate the subgroup from the other units.
            confirmed: the share in which the subgroup is found and a test shows the leaves differ.
            estimate, ci_width, coverage: these describe the leaf that holds most of the subgroup,
                in the draws that found it. Coverage is of the true effect in that leaf.
            overall_ci_width: the mean width of the interval for the average effect.

        Example:
            >>> curve = nct.power(nct.simulate()[0], "x1", effect_size=1, replicates=5)
            >>> list(curve.summary())[:3]
            ['effect_size', 'split', 'split_mc_error']
        """
        return self.table.copy()

    def size_for(self, power: float = _USUAL_POWER) -> float:
        """Return the effect size at which the subgroup is found and confirmed with this power.

        It is interpolated linearly, and is NaN if the sizes that were tried do not bracket it. If
        sizes of both signs were tried, the answer nearest to 0 is returned.

        Args:
            power: the share of draws, such as 0.8.

        Example:
            >>> curve = nct.power(nct.simulate()[0], "x1", effect_size=[0, 3], replicates=5)
            >>> 0 < curve.size_for(0.5) < 3
            True
        """
        check_share("power", power, one=True)
        size = self.table["effect_size"].to_numpy()
        excess = self.table["confirmed"].to_numpy() - power
        low = np.flatnonzero(((excess[:-1] < 0) != (excess[1:] < 0)) & (size[:-1] * size[1:] >= 0))
        crossings = size[low] - excess[low] * np.diff(size)[low] / np.diff(excess)[low]
        return float(min(crossings, key=abs, default=math.nan))

    def _shown(self) -> pd.DataFrame:
        """Return the table, with NaN for the subgroup's measures if too few draws found it."""
        table = self.summary()
        few = table["found"] * table["replicates"] < _MIN_DRAWS - 0.5
        table.loc[few, [name for name in table if name.startswith(_WHEN_FOUND)]] = np.nan
        return table

    def _verdict(self) -> str:
        power, size = _USUAL_POWER, f"about {self.size_for():.2g}"
        if math.isnan(self.size_for()):
            # Quote the smallest effect size with enough power, or else the one with the most power.
            confirmed = self.table["confirmed"]
            sizes = self.table["effect_size"]
            enough = sizes[confirmed >= _USUAL_POWER].abs()
            row = enough.idxmin() if len(enough) else confirmed[::-1].idxmax()
            power, size = confirmed[row], f"{sizes[row]:g}"
        return (
            f"The subgroup is found and confirmed in {power:.0%} of draws when the "
            f"{self.outcomes.effect} effect there differs from that of the rest by {size}."
        )

    def _setting(self) -> str:
        named = "" if self.subgroup == "the subgroup" else f" {self.subgroup}"
        return (
            f"The subgroup{named} holds {self.share:.0%} of the {self.units:,} eligible units, in "
            f"{self.clusters:,} clusters."
        )

    def _assumed(self) -> str:
        model = self.outcomes
        law = f"1 with probability {model.outcome_mean:g} and otherwise 0"
        if sd := model.outcome_sd:
            law = f"normal with mean {model.outcome_mean:g} and standard deviation {sd:g}"
        return (
            f"Without treatment the outcome is {law}, with an intracluster correlation of "
            f"{model.icc:g}. Outside the subgroup the {model.effect} effect is "
            f"{model.base_effect:g}."
        )

    def findings(self) -> Findings:
        """Return the sentences that are printed above the table. Internal."""
        test = "on the held-out clusters the leaves differ"
        if self.corrected:
            test = "the first split passes a test that allows for the search"
        defined = (
            f"Found: the tree's leaves misplace at most {percent(self.tolerance)} as many units as "
            f"{'the subgroup' if self.share <= 0.5 else 'the rest'} holds. Confirmed: "
            f"{test}, with p < {1 - self.level:.3g}."
        )
        statements = [self._setting(), self._assumed(), defined]
        return Findings(self._verdict(), statements, self.warnings)

    def text(self) -> str:
        """Return the printed table. Internal."""
        table = self._shown()
        columns: Any = {"effect_size": table["effect_size"].map("{:g}".format)}
        for name in (*_SHARES, *_WIDTHS):
            form = "{:.2f} ({:.2f})" if name in _SHARES else "{:#.3g} ({:.1g})"
            pairs = zip(table[name], table[f"{name}_mc_error"], strict=True)
            columns[name] = ["" if math.isnan(pair[0]) else form.format(*pair) for pair in pairs]
        draws = table["replicates"][0]
        note = f"Monte Carlo errors in brackets, from {draws:,} draws at each size."
        return f"{pd.DataFrame(columns).to_string(index=False)}\n{note}"

    def __repr__(self) -> str:
        return f"{self.findings()}\n\n{self.text()}"

    def plot(self, *, ax: Any = None, pyplot: bool = True) -> Any:
        """Plot the power curve and the widths of the intervals, and return the two axes.

        Args:
            ax: two axes to draw on; by default new ones.
            pyplot: False keeps a new figure out of pyplot, so that it opens no window.

        Example:
            >>> curve = nct.power(nct.simulate()[0], "x1", effect_size=[0, 1, 2], replicates=10)
            >>> curve.plot()[0].figure.savefig("power.png")
        """
        if ax is not None and np.shape(ax) != (2,):
            raise InputError("ax must be two axes, as from matplotlib.pyplot.subplots(1, 2).")
        axes = drawing.new_axes(ax, (drawing.PAGE_WIDTH, 2.7), 2, pyplot=pyplot)
        shares, widths = axes
        table = self._shown()
        _draw_lines(shares, table, _SHARES, ("0.55", drawing.COLOURS[0], drawing.COLOURS[1]))
        _draw_lines(widths, table, _WIDTHS, (drawing.COLOURS[0], "0.55"))
        shares.axhline(_USUAL_POWER, color="0.3", linewidth=0.6, linestyle=":")
        shares.set(ylim=(-0.03, 1.03), ylabel="share of draws")
        widths.set_ylabel(f"width of the {percent(self.level)} interval")
        widths.set_ylim(0, 1.1 * widths.get_ylim()[1])
        widths.set_xlim(shares.get_xlim())
        for panel in axes:
            label = f"extra {self.outcomes.effect} effect in the subgroup"
            panel.set_xlabel(label, fontsize=drawing.FONT_SIZE)
            drawing.style_axes(panel, "y")
        estimator = estimator_in_print(self.estimator)
        method = (
            f"{self._setting()} {self._assumed()} {estimator} estimates; "
            f"{table['replicates'][0]:,} draws at each size."
        )
        provenance = Provenance(self.estimator, method, self.warnings)
        drawing.add_footnote(shares, provenance, "Bars are two Monte Carlo errors.")
        return axes


def _draw_lines(
    ax: Any, table: pd.DataFrame, labels: dict[str, str], colours: tuple[str, ...]
) -> None:
    for (name, label), colour, marker in zip(
        labels.items(), colours, drawing.MARKERS, strict=False
    ):
        style = {"color": colour, "marker": marker, "markersize": 3, "linewidth": 1.1}
        if name == "found":  # Larger markers keep this line visible behind "confirmed".
            style |= {"markersize": 5.5, "markerfacecolor": "none", "markeredgewidth": 0.7}
        margin = 2 * table[f"{name}_mc_error"]
        ax.errorbar(table["effect_size"], table[name], margin, label=label, elinewidth=0.6, **style)
    drawing.legend_above(ax, ncols=3)

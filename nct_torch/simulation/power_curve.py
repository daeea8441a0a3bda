"""The result of `power`, as a table, a few sentences and a figure."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nct_torch._options import check_share
from nct_torch.errors import InputError
from nct_torch.report.drawing import COLOURS, FONT, MARKERS, PAGE, SMALL, new_axes, stamp, tidy
from nct_torch.report.findings import Findings, Provenance
from nct_torch.report.presentation import estimator_in_print
from nct_torch.report.words import percent
from nct_torch.simulation.trials import Outcomes

_USUAL_POWER = 0.8
_FEWEST_FOUND = 10  # draws, below which the means over those that found the subgroup are not shown
_WHEN_FOUND = ("estimate", "ci_width", "coverage")
_SHARES = {"split": "any split", "found": "subgroup found", "confirmed": "and confirmed"}
_WIDTHS = {"ci_width": "the subgroup, when found", "overall_ci_width": "all held-out units"}


@dataclass(frozen=True, repr=False, eq=False)
class PowerCurve:
    """What `power` found at each effect size. Printing it gives the findings and a short table."""

    table: pd.DataFrame
    subgroup: str
    share: float  # the subgroup's, among the eligible units
    units: int  # that are eligible
    clusters: int
    outcomes: Outcomes
    estimator: str
    tolerance: float
    level: float
    warnings: tuple[str, ...]

    def summary(self) -> pd.DataFrame:
        """A row per effect size. Each measure is followed by its Monte Carlo error.

        Measures:
            split: the share of draws in which the tree splits at all.
            found: in which its leaves part the subgroup from the rest, within the tolerance.
            confirmed: in which they do, and the held-out clusters show that the leaves differ.
            estimate, ci_width, coverage: of the leaf that holds most of the subgroup, over the
                draws that found it. Coverage is of that leaf's own true effect.
            overall_ci_width: of the average effect on the held-out clusters, over all draws.

        Example:
            >>> curve = nct.power(nct.simulate()[0], "x1", effect_size=1, replicates=5)
            >>> list(curve.summary())[:3]
            ['effect_size', 'split', 'split_mc_error']
        """
        return self.table.copy()

    def size_for(self, power: float = _USUAL_POWER) -> float:
        """The effect size at which this share of draws finds and confirms the subgroup.

        It is read off a straight line between two of the sizes tried, and is NaN if no two lie on
        either side. Where sizes of both signs were tried, it is the one nearest to 0.

        Args:
            power: the share.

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
        """The table without the means that rest on too few draws."""
        table = self.summary()
        few = table["found"] * table["replicates"] < _FEWEST_FOUND - 0.5
        table.loc[few, [name for name in table if name.startswith(_WHEN_FOUND)]] = np.nan
        return table

    def _verdict(self) -> str:
        effect = f"the {self.outcomes.effect} effect"
        if not math.isnan(size := self.size_for()):
            return (
                f"The subgroup is found and confirmed in {percent(_USUAL_POWER)} of draws when "
                f"{effect} there differs from that of the rest by about {size:.2g}."
            )
        enough = self.table[self.table["confirmed"] >= _USUAL_POWER]
        if len(enough):
            row = enough.loc[enough["effect_size"].abs().idxmin()]
        else:
            row = self.table[::-1].loc[lambda table: table["confirmed"].idxmax()]
        return (
            f"The subgroup is found and confirmed in {row['confirmed']:.0%} of draws when "
            f"{effect} there differs from that of the rest by {row['effect_size']:g}."
        )

    def _setting(self) -> str:
        named = "" if self.subgroup == "the subgroup" else f" {self.subgroup}"
        return (
            f"The subgroup{named} holds {self.share:.0%} of the {self.units:,} eligible units, in "
            f"{self.clusters:,} clusters."
        )

    def _assumed(self) -> str:
        own = self.outcomes
        noise = (
            f"normal with mean {own.outcome_mean:g} and standard deviation {own.outcome_sd or 0:g}"
        )
        if own.outcome_sd is None:
            noise = f"1 with probability {own.outcome_mean:g}, and else 0"
        return (
            f"Without treatment the outcome is {noise}, with an intracluster correlation of "
            f"{own.icc:g}. Outside the subgroup the {own.effect} effect is {own.base_effect:g}."
        )

    def findings(self) -> Findings:
        """For the package: the sentences above the table."""
        defined = (
            f"Found: the tree's leaves misplace at most {percent(self.tolerance)} as many units as "
            f"{'the subgroup' if self.share <= 0.5 else 'the rest'} holds. Confirmed: on the "
            f"held-out clusters the leaves differ, with p < {1 - self.level:.3g}."
        )
        statements = [self._setting(), self._assumed(), defined]
        return Findings(self._verdict(), statements, self.warnings)

    def text(self) -> str:
        """For the package: the main measures, with their Monte Carlo errors."""
        table = self._shown()
        columns = {"effect_size": table["effect_size"].map("{:g}".format)}
        for name in (*_SHARES, *_WIDTHS):
            form = "{:.2f} ({:.2f})" if name in _SHARES else "{:#.3g} ({:.1g})"
            pairs = zip(table[name], table[f"{name}_mc_error"], strict=True)
            columns[name] = pd.Series(
                ["" if math.isnan(a) else form.format(a, b) for a, b in pairs]
            )
        note = (
            f"Monte Carlo errors in brackets, from {table['replicates'][0]:,} draws at each size."
        )
        return f"{pd.DataFrame(columns).to_string(index=False)}\n{note}"

    def __repr__(self) -> str:
        return f"{self.findings()}\n\n{self.text()}"

    def plot(self, *, ax: Any = None, pyplot: bool = True) -> Any:
        """The power curve, and beside it the widths of the intervals. Returns the two axes.

        Args:
            ax: two axes to draw on; by default new ones.
            pyplot: False keeps a new figure out of pyplot, so that it opens no window.

        Example:
            >>> curve = nct.power(nct.simulate()[0], "x1", effect_size=[0, 1, 2], replicates=10)
            >>> curve.plot()[0].figure.savefig("power.png")
        """
        if ax is not None and np.shape(ax) != (2,):
            raise InputError("ax must be two axes, as from matplotlib.pyplot.subplots(1, 2).")
        axes = new_axes(ax, (PAGE, 2.7), 2, pyplot=pyplot)
        shares, widths = axes
        table = self._shown()
        _draw_lines(shares, table, _SHARES, ("0.55", COLOURS[0], COLOURS[1]))
        _draw_lines(widths, table, _WIDTHS, (COLOURS[0], "0.55"))
        shares.axhline(_USUAL_POWER, color="0.3", linewidth=0.6, linestyle=":")
        shares.set(ylim=(-0.03, 1.03), ylabel="share of draws")
        widths.set_ylabel(f"width of the {percent(self.level)} interval")
        widths.set_ylim(0, 1.1 * widths.get_ylim()[1])
        widths.set_xlim(shares.get_xlim())
        for panel in axes:
            label = f"extra {self.outcomes.effect} effect in the subgroup"
            panel.set_xlabel(label, fontsize=FONT)
            tidy(panel, "y")
        estimator = estimator_in_print(self.estimator)
        method = (
            f"{self._setting()} {self._assumed()} {estimator} estimates; "
            f"{table['replicates'][0]:,} draws at each size."
        )
        provenance = Provenance(self.estimator, method, self.warnings)
        stamp(shares, provenance, "Bars are two Monte Carlo errors.")
        return axes


def _draw_lines(
    ax: Any, table: pd.DataFrame, labels: dict[str, str], colours: tuple[str, ...]
) -> None:
    for (name, label), colour, marker in zip(labels.items(), colours, MARKERS, strict=False):
        style = {"color": colour, "marker": marker, "markersize": 3, "linewidth": 1.1}
        if name == "found":  # it often coincides with the next line
            style |= {"markersize": 5.5, "markerfacecolor": "none", "markeredgewidth": 0.7}
        margin = 2 * table[f"{name}_mc_error"]
        ax.errorbar(table["effect_size"], table[name], margin, label=label, elinewidth=0.6, **style)
    place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0, "ncols": 3}
    ax.legend(fontsize=SMALL, frameon=False, handlelength=1.2, columnspacing=1, **place)

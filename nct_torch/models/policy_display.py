"""The methods by which a rule for whom to treat shows itself."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from nct_torch.data.experiment import Experiment
from nct_torch.report.policy_report import PolicyPresentation

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class PolicyDisplay:
    """A part of `NetworkPolicyTree`."""

    def presentation(
        self, experiment: Experiment | None = None, **options: Any
    ) -> PolicyPresentation:
        """What the commands and `write_report` work from. It is not for users' programs."""
        return PolicyPresentation(self, experiment, **options)

    def heading(self) -> str:
        return self.presentation().heading()

    def rule(self) -> str:
        """The rule as one sentence, with labels. Its percentage is rounded; `summary` has it whole.

        Example:
            >>> effects = {"treatment": lambda x: 3 * x.x1}
            >>> experiment = nct.simulate(clusters=40, true_effects=effects)[0]
            >>> policy = nct.NetworkPolicyTree(budget=0.25, max_depth=1, random_state=0)
            >>> policy.fit(experiment).rule()
            'Treat a random 49% of those with x1 = 1.'
        """
        return self.presentation().rule

    def verdict(self, level: float = 0.95) -> str:
        """One sentence on whether the rule beats random allocation.

        Args:
            level: of the interval that decides it.

        Example:
            >>> experiment = nct.simulate(true_effects={"treatment": 2})[0]
            >>> nct.NetworkPolicyTree(budget=0.25, max_depth=0).fit(experiment).verdict()
            'The rule treats all alike, so it is not shown to beat random allocation.'
        """
        return self.presentation(level=level).verdict()

    def plot(self, *, level: float = 0.95, ax: "Axes | None" = None) -> "Axes":
        """Draw the rule: a bar for each leaf's share of the units, with the treated in colour.

        Args:
            level: of the interval in the caption.
            ax: the axes to draw on. New ones are as wide as a journal's column.

        Example:
            >>> policy = nct.NetworkPolicyTree(budget=0.25).fit(nct.simulate(clusters=10)[0])
            >>> policy.plot().figure.savefig("rule.pdf")
        """
        return self.presentation(level=level).plot(ax)

    def plot_gain(
        self,
        experiment: Experiment,
        *,
        against: str = "random",
        budgets: Sequence[float] | None = None,
        level: float = 0.95,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw `gain_curve`: the held-out gain of the best rule at each budget, with its band.

        Args:
            experiment: the one that was fitted.
            against: `"random"`, `"nobody"` or `"most_named"`, as in `value`.
            budgets: by default 0.1, 0.2, ..., 0.9, and this fit's.
            level: of the intervals, each on its own.
            ax: as for `plot`.

        Example:
            >>> experiment = nct.simulate(clusters=10)[0]
            >>> policy = nct.NetworkPolicyTree(budget=0.25).fit(experiment)
            >>> policy.plot_gain(experiment, budgets=[0.25, 0.5]).figure.savefig("gain.png")
        """
        shown = self.presentation(experiment, level=level)
        shown.check_rival(against)
        curve = shown.model.gain_curve(experiment, budgets=budgets, level=level)
        return shown.plot_gain(curve, against, ax)

    def __str__(self) -> str:
        if not hasattr(self, "notes_"):
            return repr(self)
        shown = self.presentation()
        return f"{shown.heading()}\n\n{shown.findings()}\n\n{shown.text()}"

    def _repr_html_(self) -> str | None:
        return self.presentation().notebook() if hasattr(self, "notes_") else None

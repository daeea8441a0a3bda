"""The methods by which a fitted tree shows itself."""

from typing import TYPE_CHECKING, Any

from nct_torch.data.experiment import Experiment
from nct_torch.models.tree_report import TreePresentation

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class TreeDisplay:
    """A part of `NetworkCausalTree`."""

    def presentation(
        self, experiment: Experiment | None = None, **options: Any
    ) -> TreePresentation:
        """What the commands and `write_report` work from. It is not for users' programs."""
        return TreePresentation(self, experiment, **options)

    def heading(self) -> str:
        return self.presentation().heading()

    def plot(self, *, effects: Any = None, level: float = 0.95, ax: "Axes | None" = None) -> "Axes":
        """Draw the tree, with a coloured tile for each effect in each node.

        Args:
            effects: those to show; by default those that the splits aim at.
            level: of the intervals.
            ax: the axes to draw on. New ones are as wide as a journal's column, and their figure
                saves at 300 dpi and with TrueType fonts.

        Example:
            >>> tree = nct.NetworkCausalTree(max_depth=1).fit(nct.simulate(clusters=10)[0])
            >>> tree.plot().figure.savefig("tree.pdf")
        """
        return self.presentation(effects=effects, level=level).plot(ax)

    def plot_effects(
        self,
        *,
        effects: Any = None,
        level: float = 0.95,
        simultaneous: bool = False,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw the effects in the whole sample and in each leaf, with their intervals.

        Args:
            effects: those to show; by default those that the splits aim at.
            level: of the intervals.
            simultaneous: whether an effect's intervals hold for all leaves at once.
            ax: as for `plot`.

        Example:
            >>> tree = nct.NetworkCausalTree(max_depth=1).fit(nct.simulate(clusters=10)[0])
            >>> tree.plot_effects(effects="total").figure.savefig("effects.png")
        """
        shown = self.presentation(effects=effects, level=level, simultaneous=simultaneous)
        return shown.plot_effects(ax)

    def to_latex(
        self, *, effects: Any = None, level: float = 0.95, simultaneous: bool = False
    ) -> str:
        r"""The leaves as a LaTeX table, which needs the package booktabs.

        It has each leaf's N, control mean, estimates, standard errors and intervals, the test that
        the leaves differ, and notes that name the estimator and any warning.

        Args:
            effects: those to show; by default those that the splits aim at.
            level: of the intervals.
            simultaneous: whether an effect's intervals hold for all leaves at once.

        Example:
            >>> tree = nct.NetworkCausalTree(max_depth=1).fit(nct.simulate(clusters=10)[0])
            >>> print(tree.to_latex().splitlines()[0])
            % Needs \usepackage{booktabs}.
        """
        shown = self.presentation(effects=effects, level=level, simultaneous=simultaneous)
        return shown.paper_table().latex()

    def to_markdown(
        self, *, effects: Any = None, level: float = 0.95, simultaneous: bool = False
    ) -> str:
        """The table of `to_latex`, as Markdown.

        Args:
            effects: those to show; by default those that the splits aim at.
            level: of the intervals.
            simultaneous: whether an effect's intervals hold for all leaves at once.

        Example:
            >>> tree = nct.NetworkCausalTree(max_depth=1).fit(nct.simulate(clusters=10)[0])
            >>> print(tree.to_markdown().splitlines()[2])
            | Subgroup | N | Control mean | treatment | spillover |
        """
        shown = self.presentation(effects=effects, level=level, simultaneous=simultaneous)
        return shown.paper_table().markdown()

    def __str__(self) -> str:
        if not hasattr(self, "notes_"):
            return repr(self)
        shown = self.presentation()
        return f"{shown.heading()}\n\n{shown.findings()}\n\n{shown.text()}"

    def _repr_html_(self) -> str | None:
        return self.presentation().notebook() if hasattr(self, "notes_") else None

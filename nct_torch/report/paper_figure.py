"""The class of the figures that the package makes. Importing this imports matplotlib."""

from typing import Any

from matplotlib import rc_context, rcParams
from matplotlib.figure import Figure
from matplotlib.text import Text

from nct_torch.report.fonts import all_truetype, quiet_glyphs

DPI = 300
_MOST_PIXELS = 20_000  # along a side


class PaperFigure(Figure):
    """A figure whose `savefig` gives what journals ask for: 300 dpi, and TrueType fonts."""

    stamped = False  # whether it says how its estimates were made

    def draw(self, renderer: Any) -> None:
        with quiet_glyphs():
            super().draw(renderer)

    def savefig(self, *args: Any, **options: Any) -> None:
        if rcParams["savefig.dpi"] == "figure":
            options.setdefault("dpi", int(min(DPI, _MOST_PIXELS / max(self.get_size_inches()))))
        families = {family for text in self.findobj(Text) for family in text.get_fontfamily()}
        font_type = 42 if all_truetype(families) else 3
        with rc_context({"pdf.fonttype": font_type, "ps.fonttype": font_type}), quiet_glyphs():
            super().savefig(*args, **options)

"""How every chart looks, set on each figure so that a notebook's own settings are left alone."""

import io
import re
import warnings
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

INK, MUTED, RULE = "#1c2733", "#5d6b7a", "#e3e8ee"
BLUE, ORANGE, GREEN, RED = "#1f5fa8", "#d98324", "#2e8b6f", "#b8423a"
TEXT_SIZE = 9.5


class Chart(Figure):
    """A Matplotlib figure that a notebook shows without pyplot."""

    def _repr_svg_(self) -> str:
        text = io.StringIO()
        settings: Any = {"svg.fonttype": "none", "svg.hashsalt": self.get_label()}
        with matplotlib.rc_context(settings), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # The browser draws the text, with its own fonts.
            self.savefig(text, format="svg", dpi=200, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
        return text.getvalue()

    def inline(self) -> str:
        """SVG to place in a page, which sets its size and font."""
        svg = self._repr_svg_()
        box = re.findall(r'viewBox="[^"]*"', svg)[0]
        body = re.sub(r'(?<=<g) id="[^"]*"|<style.*?</style>', "", svg.partition("<svg")[2].partition(">")[2])
        return f'<svg {box} role="img" aria-label="{self.get_label()}">{body}'


def chart(title: str, *labels: tuple[str, str], size: tuple[float, float] = (10, 3.4)) -> tuple[Chart, list[Axes]]:
    """A panel for each pair of labels, which are those of its x and y axes."""
    figure = Chart(figsize=size, layout="constrained", facecolor="white")
    figure.set_label(title)
    panels = list(figure.subplots(1, len(labels), squeeze=False, gridspec_kw={"wspace": 0.06})[0])
    for axes, (across, up) in zip(panels, labels, strict=True):
        axes.set_xlabel(across, color=MUTED, size=TEXT_SIZE)
        axes.set_ylabel(up, color=MUTED, size=TEXT_SIZE)
        axes.spines[["top", "right", "left"]].set_visible(False)
        axes.spines["bottom"].set_color(MUTED)
        axes.tick_params(colors=MUTED, labelsize=TEXT_SIZE, length=0, pad=5)
        axes.grid(axis="y", color=RULE, linewidth=0.8)
        axes.set_axisbelow(True)
    return figure, panels


def legend(figure: Chart, handles: list[Any]) -> None:
    figure.legend(
        handles=handles, loc="outside upper left", ncols=len(handles), frameon=False, fontsize=TEXT_SIZE, labelcolor=INK
    )


def mark_today(axes: Axes, x: float, y: float, label: str = "Today") -> Any:
    return axes.plot(x, y, "o", color=BLUE, markeredgecolor="white", markersize=8, label=label, zorder=5)[0]

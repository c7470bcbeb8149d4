"""How every chart looks, set on each figure so that a notebook's own settings are left alone."""

import io
import re
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import matplotlib
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from diffcb.schema.errors import InputError

INK, MUTED, RULE = "#1c2733", "#5d6b7a", "#e3e8ee"
BLUE, ORANGE, GREEN, RED = "#1f5fa8", "#d98324", "#2e8b6f", "#b8423a"
TEXT_SIZE = 9.5
STOCK, YEARS = "Stock price", "Years from today"
LEVEL_STYLES: dict[str, Any] = {
    name: {"color": colour, "linestyle": dashes, "linewidth": 1.1}
    for name, colour, dashes in (
        ("Conversion price", MUTED, ":"),
        ("Upper price", MUTED, ":"),
        ("Lower price", INK, ":"),
        ("Conversion trigger", BLUE, (0, (2, 3))),
        ("Call trigger", RED, "--"),
        ("Put trigger", GREEN, "--"),
        ("Reset trigger", INK, "-."),
        ("Default barrier", RED, "-"),
    )
}
_LEGEND_LETTERS = 130  # that fit in one line
_PHONE_WIDTH = 4.5  # inches, at which the text is about as large as the page's


class Chart(Figure):
    """A Matplotlib figure that a notebook shows without pyplot."""

    remark = ""
    """What the reader should know about this one, beyond its caption."""

    def show_legend(self, handles: list[Any], most_across: int = 12) -> None:
        self._handles = list({handle.get_label(): handle for handle in handles}.values())
        self.legends.clear()
        style: Any = {"frameon": False, "fontsize": TEXT_SIZE, "labelcolor": INK, "columnspacing": 1.5}
        words = sum(len(handle.get_label()) + 6 for handle in self._handles)
        most_across = min(most_across, len(self._handles) if words < _LEGEND_LETTERS else 4)
        self.legend(handles=self._handles, loc="outside upper left", ncols=most_across, **style)

    def inline(self) -> str:
        """SVG to place in a page, which sets its size and font: one for a wide screen, and one for a phone."""
        wide = self._element("wide")
        self._stack()
        return wide + self._element("narrow")

    def _stack(self) -> None:
        """Put the panels one above another, at a phone's width."""
        places = self.add_gridspec(len(self.axes))
        for place, axes in enumerate(self.axes):
            axes.set_subplotspec(places[place])
            for text in axes.texts:
                text.set_fontsize(TEXT_SIZE - 1.5)
        legend_rows = (len(self._handles) + 1) // 2 if self.legends else 0
        self.set_size_inches(_PHONE_WIDTH, min(self.get_figheight(), 3.2) * len(self.axes) + 0.22 * legend_rows)
        if self.legends:
            self.show_legend(self._handles, 2)

    def _element(self, kind: str) -> str:
        svg = self._repr_svg_()
        box = re.findall(r'viewBox="[^"]*"', svg)[0]
        body = re.sub(r'(?<=<g) id="[^"]*"|<style.*?</style>', "", svg.partition("<svg")[2].partition(">")[2])
        return f'<svg class="{kind}" {box} role="img" aria-label="{self.get_label()}">{body}'

    def _repr_svg_(self) -> str:
        text = io.StringIO()
        settings: Any = {"svg.fonttype": "none", "svg.hashsalt": f"{self.get_label()} {self.get_figwidth()}"}
        with matplotlib.rc_context(settings), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # The browser draws the text, with its own fonts.
            self.savefig(text, format="svg", dpi=200, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
        return text.getvalue()


class Drawing(NamedTuple):
    title: str
    caption: str
    svg: Markup | None  # None if it was left out, and `caption` then says why


def drawn(title: str, caption: str, draw: Callable[[Any], Chart], subject: Any) -> Drawing:
    try:
        figure = draw(subject)
    except InputError as error:
        return Drawing(title, f"Left out: {error.cause}.", None)
    return Drawing(title, f"{caption} {figure.remark}", Markup(figure.inline()))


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


def mark_today(axes: Axes, x: float, y: float, label: str = "Today") -> Any:
    return axes.plot(x, y, "o", color=BLUE, markeredgecolor="white", markersize=8, label=label, zorder=5)[0]

"""A book's charts, from its tables. Each raises `InputError` if the table cannot give it."""

from typing import Any

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import EngFormatter

from diffcb.io.read.frames import from_pandas, is_pandas
from diffcb.io.write.printable import printable
from diffcb.jobs.explain import MONEY, PARTS
from diffcb.jobs.positions import CURRENCY, TOTAL
from diffcb.report import wording
from diffcb.report.style import BLUE, INK, MUTED, ORANGE, RULE, TEXT_SIZE, Chart, chart
from diffcb.schema.errors import InputError

_NAMED_BONDS, _MOST_BARS = 6, 12
_DRAWN_RISKS = ("cash_delta", "vega", "jump_to_default")


def risk_chart(table: Any) -> Chart:
    """Cash delta, vega and jump to default, for the groups of a table of `risk_book`, or else its largest positions."""
    table = (from_pandas(table) if is_pandas(table) else table).drop_nulls("market_value")
    lines = table.filter(level="group" if "group" in table["level"] else "position")
    if lines.is_empty():
        raise InputError("", "no position was valued")
    if CURRENCY in lines and lines[CURRENCY].cast(pl.String).str.to_uppercase().n_unique() > 1:
        raise InputError("", "the lines are in several currencies; give --by, with --currency and --fx")
    lines = lines.sort(pl.col("market_value").abs(), descending=True).head(_MOST_BARS)
    names = [name for name in _DRAWN_RISKS if lines[name].count()]
    figure, panels = chart("Risk", *((wording.label(name), "") for name in names), size=(10, 0.9 + 0.3 * len(lines)))
    for axes, name in zip(panels, names, strict=True):
        _bars(axes, list(map(_short, lines["id"])), lines[name].fill_null(0).to_numpy())
    return figure


def profit_chart(table: Any) -> Chart:
    """A waterfall of a table of `explain`: of its total in money, or of its one bond in points."""
    table = from_pandas(table) if is_pandas(table) else table
    last, is_money = table.row(-1, named=True), MONEY[0] in table
    parts = [last[name] for name in (MONEY[1:] if is_money else PARTS)]
    if None in parts or not (last["id"] == TOTAL if is_money else len(table) == 1):
        raise InputError("", "there is no total to split: that needs positions, and rates for any other currencies")
    unit = (last.get(CURRENCY) or "Money") if is_money else "Points"
    figure, (axes,) = chart("Profit and loss", (unit, ""), size=(10, 3.2))
    sizes, starts = np.array([*parts, sum(parts)]), np.array([0, *np.cumsum(parts)[:-1], 0])
    bars = _bars(axes, [wording.label(name) for name in (*PARTS, TOTAL)], sizes, starts)
    bars[-1].set_color(INK)
    axes.vlines(np.cumsum(parts), np.arange(len(parts)), np.arange(len(parts)) + 1, color=MUTED, linewidth=0.6)
    for place, (start, size) in enumerate(zip(starts, sizes, strict=True)):
        text = (wording.money if is_money else wording.points)("change", size)
        style: Any = {"textcoords": "offset points", "va": "center", "size": TEXT_SIZE, "color": INK}
        axes.annotate(text, (max(start, start + size), place), (5, 0), **style)
    axes.use_sticky_edges = False
    axes.margins(x=0.1)
    return figure


def _bars(axes: Axes, names: list[str], sizes: np.ndarray, starts: Any = 0) -> Any:
    """Level bars from the top down, whose names stay readable on a phone."""
    bars = axes.barh(range(len(names)), sizes, 0.62, starts, color=np.where(sizes >= 0, BLUE, ORANGE))
    axes.set_yticks(range(len(names)), names, parse_math=False)
    axes.invert_yaxis()
    axes.axvline(0, color=MUTED, linewidth=0.8)
    axes.grid(False)
    axes.grid(axis="x", color=RULE, linewidth=0.8)
    axes.locator_params(axis="x", nbins=4)
    if np.abs(sizes).max() >= 1000:
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    return bars


def market_chart(table: Any) -> Chart:
    """Model against market, from a polars or pandas table of `price_book`."""
    model, gap, parity = (np.asarray(table[name], float) for name in ("clean_price", "cheapness", "parity"))
    ids, market, is_quoted = np.asarray(table["id"]), model - gap, np.isfinite(gap)
    if not is_quoted.any():
        raise InputError("", "no bond that was valued has a convertible_price")
    is_far = _is_far(market, is_quoted) | _is_far(gap, is_quoted) | _is_far(parity, is_quoted)
    far = [_short(name) for name in ids[is_far]]
    ids, model, market, gap, parity = (part[is_quoted & ~is_far] for part in (ids, model, market, gap, parity))

    labels = ("Market price, clean", "Model price, clean"), ("Parity", "Model less market, points")
    figure, (prices, gaps) = chart("Model against market", *labels, size=(10, 4.4))
    dots: Any = {"s": 36 if len(ids) < 50 else 14, "alpha": 0.75, "linewidths": 0, "rasterized": len(ids) > 2000}
    prices.scatter(market, model, c=np.where(gap >= 0, BLUE, ORANGE), **dots)
    prices.axline((market[0], market[0]), slope=1, color=MUTED, linewidth=0.8)
    gaps.scatter(parity, gap, c=np.where(gap >= 0, BLUE, ORANGE), **dots)
    gaps.axhline(0, color=MUTED, linewidth=0.8)
    gaps.margins(0.08)
    _name_largest(gaps, ids, parity, gap)
    figure.show_legend([Patch(color=BLUE, label="Cheap: model above market"), Patch(color=ORANGE, label="Rich")])
    if far:
        more = f" and {len(far) - _NAMED_BONDS:,} more" if len(far) > _NAMED_BONDS else ""
        note = f"Off the scale: {', '.join(far[:_NAMED_BONDS])}{more}"
        figure.supxlabel(note, x=0.01, ha="left", size=TEXT_SIZE - 1, color=MUTED, parse_math=False)
    return figure


def _is_far(values: np.ndarray, is_quoted: np.ndarray) -> np.ndarray:
    """The few bonds of a large book that would squeeze the others into a corner."""
    low, high = np.percentile(values[is_quoted], [5, 95], method="nearest")
    is_far = (values < low - 1.5 * (high - low)) | (values > high + 1.5 * (high - low))
    return is_quoted & is_far & (is_quoted.sum() >= 40)


def _name_largest(axes: Axes, ids: np.ndarray, parity: np.ndarray, gap: np.ndarray) -> None:
    places = np.column_stack([(values - values.min()) / (np.ptp(values) or 1) for values in (parity, gap)])
    named: list[int] = []
    for bond in np.argsort(-np.abs(gap))[:_NAMED_BONDS]:
        if all((np.abs(places[bond] - places[other]) > (0.25, 0.05)).any() for other in named):
            named.append(bond)
            side = "right" if places[bond, 0] > 0.85 else "left" if places[bond, 0] < 0.15 else "center"
            style: Any = {"ha": side, "size": TEXT_SIZE - 1, "color": INK, "parse_math": False}
            axes.annotate(_short(ids[bond]), (parity[bond], gap[bond]), (0, 6), textcoords="offset points", **style)


def _short(name: object) -> str:
    return printable(str(name))[:20]

"""The charts, as Matplotlib figures. Each raises `InputError` if the deal's models cannot give it."""

from typing import Any

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, ListedColormap
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from diffcb.deal import Deal
from diffcb.io.write.printable import printable
from diffcb.report.curves import Curves, conversion_price, curves_of, hazards_of, stock_range
from diffcb.report.style import BLUE, GREEN, INK, MUTED, ORANGE, RED, TEXT_SIZE, Chart, chart, legend, mark_today
from diffcb.risk.regions import REGIONS, exercise_regions
from diffcb.schema.errors import InputError

_STOCK, _POINTS, _YEARS = "Stock price", "Percent of face", "Years from today"
_REGION_COLOURS = {"hold": "#eef2f6", "convert": "#7fb0dd", "call": "#efb36b", "put": "#74c0a6", "default": "#d4847e"}
_NAMED_BONDS = 6


def price_chart(deal: Deal | Curves) -> Chart:
    """Price, parity and bond floor against the stock."""
    curves = _with_ladder(deal)
    table, today = curves.ladder, curves.today
    figure, (axes,) = chart("Price against the stock", (_STOCK, _POINTS), size=(10, 4.4))
    stock = table["stock"]
    lines = [
        *axes.plot(stock, table["dirty_price"], color=BLUE, linewidth=2.2, label="Dirty price", zorder=4),
        *axes.plot(stock, table["parity"], color=ORANGE, linewidth=1.4, label="Parity"),
        *axes.plot(stock, table["bond_floor"], color=GREEN, linewidth=1.4, label="Bond floor"),
        axes.axvline(curves.conversion_price, color=MUTED, linewidth=0.8, linestyle=":", label="Conversion price"),
        mark_today(axes, curves.stock, today["dirty_price"]),
    ]
    if today["cheapness"] is not None:
        market = today["dirty_price"] - today["cheapness"]
        lines += axes.plot(curves.stock, market, "x", color=RED, markeredgewidth=1.6, label="Market", zorder=6)
    axes.set(xlim=(0, stock.max()), ylim=(0, None))
    legend(figure, lines)
    return figure


def greeks_chart(deal: Deal | Curves) -> Chart:
    """Delta and gamma against the stock."""
    curves = _with_ladder(deal)
    figure, panels = chart("Delta and gamma", (_STOCK, "Delta"), (_STOCK, "Gamma"))
    # Near default both can be huge, which would flatten the rest.
    usual = curves.ladder.filter(pl.col("stock") >= 0.4 * curves.stock)
    for axes, name in zip(panels, ("delta", "gamma"), strict=True):
        axes.plot(curves.ladder["stock"], curves.ladder[name], color=BLUE, linewidth=2)
        mark_today(axes, curves.stock, curves.today[name])
        low, high = np.percentile([0, *usual[name]], [0, 100])
        margin = 0.1 * (high - low) or 1
        axes.set(xlim=(0, usual["stock"].max()), ylim=(low - margin, high + margin))
    return figure


def grid_chart(deal: Deal | Curves) -> Chart:
    """The dirty price for moves of the stock and the volatility."""
    curves = deal if isinstance(deal, Curves) else curves_of(deal, ladder=False, greeks=False)
    if len(curves.grid) < 2:
        raise InputError("", "the deal cannot be valued at other stock prices and volatilities")
    moves, volatilities = (curves.grid[name].unique().sort().to_list() for name in ("move", "volatility"))
    prices = np.full((len(volatilities), len(moves)), np.nan)
    size = (10, 0.8 + 0.46 * len(volatilities))
    figure, (axes,) = chart(
        "Price by stock and volatility", (f"{curves.state}, against today", "Volatility"), size=size
    )
    for move, volatility, price in curves.grid.select("move", "volatility", "dirty_price").iter_rows():
        row, column = volatilities.index(volatility), moves.index(move)
        prices[row, column] = price
        weight = "bold" if move == 0 and np.isclose(price, curves.today["dirty_price"], 0, 1e-9) else "normal"
        axes.text(column, row, f"{price:,.2f}", ha="center", va="center", size=TEXT_SIZE + 1, color=INK, weight=weight)
    changes = prices - curves.today["dirty_price"]
    reach = np.nanmax(np.abs(changes)) or 1
    colours = LinearSegmentedColormap.from_list("change", ["#eeb98a", "#f7f8fa", "#8db7e0"])
    edges = (np.arange(len(labels) + 1) - 0.5 for labels in (moves, volatilities))
    axes.pcolormesh(*edges, changes, cmap=colours, vmin=-reach, vmax=reach, edgecolors="white", linewidth=1.5)
    axes.set_xticks(range(len(moves)), [f"{move:+.0%}".replace("-", "−") if move else "Today" for move in moves])
    axes.set_yticks(range(len(volatilities)), [f"{volatility:.1%}" for volatility in volatilities])
    axes.grid(False)
    axes.spines["bottom"].set_visible(False)
    return figure


def regions_chart(deal: Deal) -> Chart:
    """What happens to the bond at each time and stock price."""
    if not deal.credit.state_is_stock:
        raise InputError("", "this credit model decides by a state of its own, not by the stock price")
    times, stock, region = exercise_regions(deal)
    strike = conversion_price(deal)
    spot = float(deal.market.spot) if deal.market.spot is not None else None
    top = min(1.25 * stock_range(deal, spot or strike)[1], stock.max())
    figure, (axes,) = chart("Exercise regions", (_YEARS, _STOCK), size=(10, 4))
    colours = ListedColormap([_REGION_COLOURS[name] for name in REGIONS])
    # A right on a single date would be a hairline, so each time is drawn a little wider than it is.
    across = np.linspace(0, times[-1], 241)
    picture = region[np.minimum(np.searchsorted(times, across), len(times) - 1)]
    for row, time in zip(region, times, strict=True):
        nearest = picture[np.abs(across - time).argmin()]
        nearest[nearest == 0] = row[nearest == 0]
    axes.pcolormesh(across, stock, picture.T, cmap=colours, vmin=-0.5, vmax=len(REGIONS) - 0.5, rasterized=True)
    seen = np.unique(picture[:, stock <= top])
    handles: list[Any] = [Patch(color=_REGION_COLOURS[REGIONS[i]], label=REGIONS[i].capitalize()) for i in seen]
    handles.append(axes.axhline(strike, color=MUTED, linewidth=0.8, linestyle=":", label="Conversion price"))
    if spot:
        handles.append(mark_today(axes, 0, spot))
        handles[-1].set_clip_on(False)
    axes.set(xlim=(0, across[-1] + across[1] / 2), ylim=(max(stock.min(), 0), top))
    axes.grid(False)
    legend(figure, handles)
    return figure


def hazard_chart(deal: Deal) -> Chart:
    """The hazard against the stock today, and against time at today's stock price."""
    hazards = hazards_of(deal)
    today = float(np.interp(hazards.spot, hazards.stocks, hazards.by_stock))
    figure, (by_stock, by_time) = chart("Hazard", (_STOCK, "Hazard, a year"), (_YEARS, "Hazard at today's stock price"))
    by_stock.plot(hazards.stocks, hazards.by_stock, color=BLUE, linewidth=2)
    by_time.plot(hazards.times, hazards.by_time, color=BLUE, linewidth=2)
    mark_today(by_stock, hazards.spot, today)
    usual = hazards.by_stock[hazards.stocks >= 0.2 * hazards.spot]
    for axes, across, values in ((by_stock, hazards.stocks, usual), (by_time, hazards.times, hazards.by_time)):
        axes.set(xlim=(0, across[-1]), ylim=(0, 1.2 * np.nanmax(values) or 0.01))
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    return figure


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
    legend(figure, [Patch(color=BLUE, label="Cheap: model above market"), Patch(color=ORANGE, label="Rich")])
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
        if all((np.abs(places[bond] - places[other]) > (0.3, 0.05)).any() for other in named):
            named.append(bond)
            offset, side = (-6, "right") if places[bond, 0] > 0.7 else (6, "left")
            style: Any = {"ha": side, "va": "center", "size": TEXT_SIZE - 1, "color": INK, "parse_math": False}
            axes.annotate(
                _short(ids[bond]), (parity[bond], gap[bond]), (offset, 0), textcoords="offset points", **style
            )


def _short(name: object) -> str:
    return printable(str(name))[:20]


def _with_ladder(deal: Deal | Curves) -> Curves:
    curves = deal if isinstance(deal, Curves) else curves_of(deal, grid=False)
    if len(curves.ladder) < 2:
        raise InputError("", "the deal cannot be valued at other stock prices")
    return curves

"""A deal's charts, as Matplotlib figures. Each raises `InputError` if the deal's models cannot give it."""

import numpy as np
import polars as pl
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.ticker import PercentFormatter

from diffcb.deal import Deal
from diffcb.report.curves import Curves, curves_of, hazards_of
from diffcb.report.style import (
    BLUE,
    GREEN,
    INK,
    LEVEL_STYLES,
    ORANGE,
    RED,
    STOCK,
    TEXT_SIZE,
    YEARS,
    Chart,
    chart,
    mark_today,
)
from diffcb.schema.errors import InputError


def price_chart(deal: Deal | Curves) -> Chart:
    """Price, parity and bond floor against the stock."""
    curves = _with_ladder(deal)
    table, today = curves.ladder, curves.today
    figure, (axes,) = chart("Price against the stock", (STOCK, "Percent of face"), size=(10, 4.4))
    stock = table["stock"]
    levels = [level for level in curves.levels if level.stock <= stock[-1]]
    lines = [
        *axes.plot(stock, table["dirty_price"], color=BLUE, linewidth=2.2, label="Dirty price", zorder=4),
        *(axes.plot(stock, table["parity"], color=ORANGE, linewidth=1.4, label="Parity") if today["parity"] else ()),
        *axes.plot(stock, table["bond_floor"], color=GREEN, linewidth=1.4, label="Bond floor"),
        *(axes.axvline(level.stock, label=level.name, **LEVEL_STYLES[level.name]) for level in levels),
        mark_today(axes, curves.stock, today["dirty_price"]),
    ]
    if today["cheapness"] is not None:
        market = today["dirty_price"] - today["cheapness"]
        lines += axes.plot(curves.stock, market, "x", color=RED, markeredgewidth=1.6, label="Market", zorder=6)
    axes.set(xlim=(0, stock.max()), ylim=(0, None))
    figure.show_legend(lines)
    return figure


def greeks_chart(deal: Deal | Curves) -> Chart:
    """Delta and gamma against the stock."""
    curves = _with_ladder(deal)
    if not curves.today["parity"]:
        raise InputError("", "the bond does not convert")
    figure, panels = chart("Delta and gamma", (STOCK, "Delta"), (STOCK, "Gamma"))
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
        "Price by stock and volatility", (f"{curves.state}, against today", curves.volatility), size=size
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
    axes.set_yticks(
        range(len(volatilities)),
        [format(volatility, "+.0%" if volatilities[0] <= 0 else ".1%") for volatility in volatilities],
    )
    axes.grid(False)
    axes.spines["bottom"].set_visible(False)
    return figure


def hazard_chart(deal: Deal) -> Chart:
    """The hazard against the stock today, and against time at today's stock price."""
    hazards = hazards_of(deal)
    today = float(np.interp(hazards.spot, hazards.stocks, hazards.by_stock))
    figure, (by_stock, by_time) = chart("Hazard", (STOCK, "Hazard, a year"), (YEARS, "Hazard at today's stock price"))
    by_stock.plot(hazards.stocks, hazards.by_stock, color=BLUE, linewidth=2)
    by_time.plot(hazards.times, hazards.by_time, color=BLUE, linewidth=2)
    mark_today(by_stock, hazards.spot, today)
    usual = hazards.by_stock[hazards.stocks >= 0.2 * hazards.spot]
    for axes, across, values in ((by_stock, hazards.stocks, usual), (by_time, hazards.times, hazards.by_time)):
        axes.set(xlim=(0, across[-1]), ylim=(0, 1.2 * np.nanmax(values) or 0.01))
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    return figure


def _with_ladder(deal: Deal | Curves) -> Curves:
    curves = deal if isinstance(deal, Curves) else curves_of(deal, grid=False)
    if len(curves.ladder) < 2:
        raise InputError("", "the deal cannot be valued at other stock prices")
    return curves

"""The chart of what happens to a bond at each time and stock price, under the contract's own levels."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from diffcb.deal import Deal
from diffcb.report.curves import highest_stock
from diffcb.report.levels import Level, call_gap, levels_of
from diffcb.report.style import LEVEL_STYLES, STOCK, YEARS, Chart, chart, mark_today
from diffcb.risk.regions import REGIONS, exercise_regions
from diffcb.schema.errors import InputError

_COLOURS = {"hold": "#eef2f6", "convert": "#7fb0dd", "call": "#efb36b", "put": "#74c0a6", "default": "#d4847e"}
_COLUMNS = 241
_BANDS = " The make-whole table has a kink at each of its prices, so the issuer may call only in bands of the stock."


def regions_chart(deal: Deal) -> Chart:
    """What happens to the bond at each time and stock price."""
    if not deal.credit.state_is_stock:
        raise InputError("", "this credit model decides by a state of its own, not by the stock price")
    times, stock, region = exercise_regions(deal)
    spot = float(deal.market.spot or 0)
    top = min(1.25 * highest_stock(deal, spot), stock.max())
    figure, (axes,) = chart("Exercise regions", (YEARS, STOCK), size=(10, 4))
    across, picture = _evenly_spaced(times, region)
    colours = ListedColormap([_COLOURS[name] for name in REGIONS])
    axes.pcolormesh(across, stock, picture.T, cmap=colours, vmin=-0.5, vmax=len(REGIONS) - 0.5, rasterized=True)
    seen = [REGIONS[index] for index in np.unique(picture[:, stock <= top])]
    lines = [_drawn(axes, level, times[-1]) for level in levels_of(deal) if level.stock <= top]
    today = mark_today(axes, 0, spot)
    today.set_clip_on(False)
    axes.set(xlim=(0, across[-1] + across[1] / 2), ylim=(max(stock.min(), 0), top))
    axes.grid(False)
    figure.show_legend([*(Patch(color=_COLOURS[name], label=name.capitalize()) for name in seen), *lines, today])
    cell_floors = np.append(stock[0], (stock[1:] + stock[:-1]) / 2)
    figure.remark = call_gap(deal, times, np.where(region == REGIONS.index("call"), cell_floors, np.inf).min(axis=1))
    if any(call.make_whole for call in deal.bond.calls):
        figure.remark += _BANDS
    if deal.parts.keys() & {"scheduled_ratio", "ratio_growth"}:
        figure.remark += (
            " The stock is shown at today's conversion ratio: as that changes, each level moves against it."
        )
    if deal.market.fx is not None:
        figure.remark += " The levels are where parity reaches them at today's exchange rate."
    return figure


def _evenly_spaced(times: np.ndarray, region: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A right on a single date would be a hairline, so each time is drawn a little wider than it is."""
    across = np.linspace(0, times[-1], _COLUMNS)
    picture = region[np.minimum(np.searchsorted(times, across), len(times) - 1)]
    for row, time in zip(region, times, strict=True):
        nearest = picture[np.abs(across - time).argmin()]
        nearest[nearest == 0] = row[nearest == 0]
    return across, picture


def _drawn(axes: Axes, level: Level, life: float) -> Any:
    span, marker = np.linspace(level.start, min(level.end, life), 20), "_" if level.start == level.end else ""
    label = f"{level.name}, {level.stock:,.5g}" + " today" * bool(level.growth)
    return axes.plot(span, level.at(span), marker=marker, label=label, **LEVEL_STYLES[level.name])[0]

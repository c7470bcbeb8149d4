"""Values that a deal may hold, but that are far more often a slip of units. Distressed bonds stay inside them all."""

import itertools
import math
import operator
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from diffcb.contract.bond import Bond
from diffcb.deal import CONTRACT_TABLES, Deal
from diffcb.deal.keys import table_specs
from diffcb.schema.values import is_traced


class _Usual(NamedTuple):
    low: float
    high: float
    advice: Callable[[float, "_Usual", Bond], str | None]  # on a value outside, or None if no slip explains it


def _as_percentage(value: float, usual: _Usual, bond: Bond) -> str:
    return f"is {100 * value:g}% a year: if {value:g}% is meant, write {value / 100:g}"


def _as_divided_twice(value: float, usual: _Usual, bond: Bond) -> str:
    return f"is {100 * value:g}% a year: if {1e4 * value:g}% is meant, write {100 * value:g}"


def _as_money(value: float, usual: _Usual, bond: Bond) -> str | None:
    for likely in (100 * value / bond.face, value / 10, 100 * value):
        if 80 <= likely <= usual.high:
            return f"is read as {value:g}% of face: if {likely:g}% is meant, write {likely:g}"
    return f"is read as {value:g}% of face: if it is money, write it for a face of 100" if value > usual.high else None


def _as_share_price(value: float, usual: _Usual, bond: Bond) -> str | None:
    multiple = value * bond.shares_per_bond * (bond.fixed_fx or 1) / bond.face
    start = f"is read as {value:g} times the conversion price"
    if not usual.low <= multiple <= usual.high and usual.low <= value / 100 <= usual.high:
        return f"{start}: if {value:g}% is meant, write {value / 100:g}"
    if usual.low <= multiple <= usual.high or value > 2 * usual.high:
        return f"{start}: if it is a share price, write {multiple:.4g}"
    return None


def _decimal(most: float) -> _Usual:
    return _Usual(-most, most, _as_percentage)


_PRICE = _Usual(50, 250, _as_money)
_RISE, _FALL = _Usual(1, 2, _as_share_price), _Usual(0.3, 1, _as_share_price)
_COUPON, _RATE, _SPREAD, _HAZARD = _decimal(0.199), _decimal(0.249), _decimal(0.749), _decimal(1)
# By the name of a table, and its key.
_USUAL = {
    "bond": {"coupon": _COUPON, "accretion_yield": _RATE, "redemption": _PRICE, "takeover_put": _PRICE},
    "calls": {"price": _PRICE, "trigger": _RISE},
    "puts": {"price": _PRICE, "trigger": _FALL},
    "resets": {"trigger": _FALL},
    "called": {"price": _PRICE},
    "contingent_conversion": {"trigger": _RISE},
    "floating": {"spread": _COUPON, "floor": _COUPON},
    "dividend_protection": {"threshold_yield": _RATE},
    "market": {
        "volatility": _Usual(0.01, math.inf, _as_divided_twice),
        "dividend_yield": _RATE,
        "borrow_cost": _SPREAD,
        "stock_hazard": _HAZARD,
    },
    "cds": {"spread": _SPREAD},
    "rates": {"rate": _RATE, "zero_rates": _RATE, "long_rate": _RATE},
    "credit": dict.fromkeys(("hazard", "hazards", "theta"), _HAZARD)
    | dict.fromkeys(("spread", "rate", "zero_rates"), _SPREAD),
}


def unit_doubts(deals: Sequence[Deal], stated: Sequence[Collection[str]]) -> dict[int, list[str]]:
    """By place, a note for each value that looks like a wrong unit, with the likely right one.

    `stated` holds each deal's keys that were given as percentages, and so cannot have been mistaken for one.
    """
    found, held = defaultdict(list), list(map(vars, deals))
    for name in ("bond", "market", "rates", "credit"):
        for place, key, value, usual in _unusual([deal[name] for deal in held], name):
            bond = deals[place].bond
            if usual.advice is _as_percentage and f"{name}.{key}" in stated[place]:
                continue
            if not is_traced(bond.shares_per_bond + bond.face) and (advice := usual.advice(value, usual, bond)):
                found[place].append(f"{name}.{key} of {value:g} {advice}")
    for place, deal in enumerate(deals):
        if (quote := deal.market.convertible_price) is not None and (doubt := _far_from_parity(deal, quote)):
            found[place].append(doubt)
        if deal.market.fx is not None and (doubt := _inverted(deal.bond.fixed_fx, deal.market.fx.rate)):
            found[place].append(doubt)
    return found


def _inverted(fixed: float | None, rate: float) -> str | None:
    """A currency seldom trebles or loses two thirds in a bond's life."""
    if fixed is None or is_traced(fixed + rate) or 1 / 3 < fixed / rate < 3 or not 1 / 2 < fixed * rate < 2:
        return None
    return (
        f"bond.fixed_fx of {fixed:g} and market.fx.rate of {rate:g} look quoted opposite ways: each is the price of "
        f"one unit of the stock's currency, so write {1 / fixed:.6g} for the first or {1 / rate:.6g} for the second"
    )


def _unusual(tables: Sequence[Any], name: str) -> Iterator[tuple[int, str, float, _Usual]]:
    """The place, the key and the value of whatever lies outside its usual range, in these tables or within them."""
    held = [object.__getattribute__(table, "__dict__") for table in tables]
    for key, usual in _USUAL[name].items():
        sizes = _sizes(list(map(dict.get, held, itertools.repeat(key))))
        for place in np.flatnonzero((sizes < usual.low) | (sizes > usual.high)).tolist():
            yield place, key, float(sizes[place]), usual
    for key, spec in table_specs(name).items() if name in CONTRACT_TABLES else ():
        if spec.item and key in _USUAL:
            places = list(itertools.compress(itertools.count(), map(operator.itemgetter(key), held)))
            if spec.kind == "table":
                for at, inner, *rest in _unusual([held[place][key] for place in places], key):
                    yield places[at], f"{key}.{inner}", *rest  # type: ignore[misc]
            else:
                items = [(place, index, item) for place in places for index, item in enumerate(held[place][key])]
                for at, inner, *rest in _unusual([item for _, _, item in items], key):
                    yield items[at][0], f"{key}.{items[at][1]}.{inner}", *rest  # type: ignore[misc]


def _sizes(cells: list[Any]) -> np.ndarray:
    """Each number, or the largest of a list. NaN stands for anything else."""
    types = set(map(type, cells))
    if types <= {type(None)}:
        return np.array([])
    if types <= {np.float64, float, type(None)}:
        return np.array(cells, float)
    lists = (cell.ravel().tolist() if isinstance(cell, np.ndarray | np.float64) else () for cell in cells)
    return np.array([max(numbers, key=abs, default=math.nan) for numbers in lists], float)


def _far_from_parity(deal: Deal, quote: float) -> str | None:
    bond, market = deal.bond, deal.market
    if market.spot is None or is_traced((parity := 100 * market.spot / deal.conversion_price) + quote):
        return None
    # A bond is seldom worth much less than its shares, or much more than both them and par.
    if not (parity > 1.5 * quote or quote > 5 * max(parity, 100) or (quote >= 100 and 0 < parity < quote / 10)):
        return None
    in_percent, most = 100 * quote / bond.face, 2 * max(parity, 100)
    if max(0.9 * parity, 50) < in_percent < most and bond.face != 100:
        hint = f"if the price is in money, write {in_percent:g}"
    elif max(0.9 * parity, 50) < 100 * quote < most:
        hint = f"if the price is a fraction of face, write {100 * quote:g}"
    else:
        hint = f"check that conversion_ratio is for a face of {bond.face:g}, and the units of spot and conversion_price"
    return f"market.convertible_price of {quote:g} is far from parity, {parity:.5g}: {hint}"

"""Values that a deal may hold, but that are far more often a slip of units. Distressed bonds stay inside them all."""

import math
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import numpy as np

from diffcb.contract.bond import Bond
from diffcb.deal import CONTRACT_TABLES, Deal
from diffcb.schema.per_deal import PerDeal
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


_PRICE = _Usual(65, 250, _as_money)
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


def unit_doubts(deal: Deal, stated: Collection[str] = ()) -> list[str]:
    """A note for each value that looks like a wrong unit, with the likely right one.

    `stated` holds the keys that were given as percentages, and so cannot have been mistaken for one.
    """
    found, bond, market = [], deal.bond, deal.market
    for name in ("bond", "market", "rates", "credit"):
        for key, value, usual in _unusual(getattr(deal, name), name):
            if usual.advice is _as_percentage and f"{name}.{key}" in stated:
                continue
            if not is_traced(bond.shares_per_bond + bond.face) and (advice := usual.advice(value, usual, bond)):
                found.append(f"{name}.{key} of {value:g} {advice}")
    if market.convertible_price is not None and (doubt := _far_from_parity(deal, market.convertible_price)):
        found.append(doubt)
    if market.fx is not None and (doubt := _inverted(bond.fixed_fx, market.fx.rate)):
        found.append(doubt)
    if market.dividends and (doubt := _large_dividend(deal)):
        found.append(doubt)
    return found


def _large_dividend(deal: Deal) -> str | None:
    spot = deal.market.spot
    for index, cash in enumerate(deal.market._cash_dividends(deal.today, deal.bond.life(deal.today)) or ()):
        if spot is not None and not is_traced(cash + spot) and cash > spot / 2:
            advice = "if it is in pence or cents, write it in the spot's unit"
            return f"market.dividends.{index}.cash of {cash:g} is more than half the spot: {advice}"
    return None


def _inverted(fixed: float | None, rate: float) -> str | None:
    """A currency seldom trebles or loses two thirds in a bond's life."""
    if fixed is None or is_traced(fixed + rate) or 1 / 3 < fixed / rate < 3 or not 1 / 2 < fixed * rate < 2:
        return None
    return (
        f"bond.fixed_fx of {fixed:g} and market.fx.rate of {rate:g} look quoted opposite ways: each is the price of "
        f"one unit of the stock's currency, so write {1 / fixed:.6g} for the first or {1 / rate:.6g} for the second"
    )


def _unusual(table: Any, name: str) -> Iterator[tuple[str, float, _Usual]]:
    """The key and the value of whatever lies outside its usual range, in this table or within it."""
    held = object.__getattribute__(table, "__dict__")
    for key, usual in _USUAL[name].items():
        if (given := held.get(key)) is not None:
            numbers = given.flat if type(given) is np.ndarray else [given] * isinstance(given, float | PerDeal)
            if outside := [number for number in numbers if number < usual.low or number > usual.high]:
                yield key, max(outside, key=abs), usual
    for key in filter(held.get, _USUAL) if name in CONTRACT_TABLES else ():
        items = enumerate(held[key]) if type(held[key]) is tuple else [(None, held[key])]
        for index, item in items:
            for inner, *rest in _unusual(item, key):
                yield f"{key}.{inner}" if index is None else f"{key}.{index}.{inner}", *rest  # type: ignore[misc]


def _far_from_parity(deal: Deal, quote: float) -> str | None:
    bond, market = deal.bond, deal.market
    if market.spot is None or is_traced((parity := 100 * market.spot / deal.conversion_price) + quote):
        return None
    # A bond is seldom worth much less than its shares, or much more than both them and par.
    is_dear = (quote > 5 * np.maximum(parity, 100)) | ((quote >= 100) & (parity > 0) & (parity < quote / 10))
    if not (parity > 1.5 * quote or is_dear):
        return None
    in_percent, most = 100 * quote / bond.face, 2 * max(parity, 100)
    if max(0.9 * parity, 50) < in_percent < most and bond.face != 100:
        hint = f"if the price is in money, write {in_percent:g}"
    elif max(0.9 * parity, 50) < 100 * quote < most:
        hint = f"if the price is a fraction of face, write {100 * quote:g}"
    else:
        hint = f"check that conversion_ratio is for a face of {bond.face:g}, and the units of spot and conversion_price"
    return f"market.convertible_price of {quote:g} is far from parity, {parity:.5g}: {hint}"

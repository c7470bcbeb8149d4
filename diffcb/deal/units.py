"""Values that a deal may hold, but that are far more often a slip of units. Distressed bonds stay inside them all."""

import functools
from collections.abc import Iterator
from typing import Any

from diffcb.deal import Deal
from diffcb.schema.fields import specs

# By table and key: the size from which a decimal was more likely meant as a percentage.
_PERCENT_FROM = {
    "bond": {"coupon": 0.2, "accretion_yield": 0.25},
    "market": {"dividend_yield": 0.25, "borrow_cost": 0.5, "stock_hazard": 1.001},
    "rates": {"rate": 0.25, "zero_rates": 0.25, "long_rate": 0.25},
    "credit": {"hazard": 1.001, "hazards": 1.001, "theta": 1.001, "spread": 0.75, "rate": 0.75, "zero_rates": 0.75},
    "floating": {"spread": 0.2, "floor": 0.2},
    "cds": {"spread": 0.75},
    "dividend_protection": {"threshold_yield": 0.25},
}
_PRICES = ("price", "redemption", "takeover_put")
_USUAL_PRICES = (50, 250)
_USUAL_TRIGGERS = {1: (1, 2), -1: (0.3, 1)}  # by whether the stock must rise or fall to them
_LEAST_VOLATILITY = 0.01


def unit_doubts(deal: Deal) -> tuple[str, ...]:
    """A note for each value that looks like a wrong unit, with the likely right one."""
    found: list[str] = []
    try:
        for name in ("bond", "market", "rates", "credit"):
            _look(getattr(deal, name), name, name, deal, found)
        if deal.market.convertible_price is not None and deal.market.spot is not None:
            found += _quote(deal)
    except TypeError:  # A traced number has no size yet.
        pass
    return tuple(found)


@functools.cache
def _watched(cls: type, name: str) -> tuple[list[tuple[str, float]], list[str], list[str]]:
    """A table's decimals with their limits, its other keys of interest, and the tables inside it."""
    known = specs(cls)
    decimals = [(key, limit) for key, limit in _PERCENT_FROM.get(name, {}).items() if key in known]
    others = {"rates": (), "credit": (), "market": ("volatility",)}
    keys = [key for key in others.get(name, (*_PRICES, "trigger")) if key in known]
    return decimals, keys, [key for key, spec in known.items() if spec.item and key != "bonds"]


def _look(table: Any, name: str, path: str, deal: Deal, found: list[str]) -> None:
    decimals, keys, inner = _watched(type(table), name)
    held = table.__dict__
    for key, limit in decimals:
        if (value := held[key]) is not None:
            if not isinstance(value, float):
                value = max(value.ravel().tolist(), key=abs, default=0) if hasattr(value, "ravel") else 0
            if not -limit < value < limit:
                hint = f"if {value:g}% is meant, write {value / 100:g}"
                found.append(f"{path}.{key} of {value:g} is {100 * value:g}% a year: {hint}")
    for key in keys:
        if isinstance(value := held[key], float) and (doubt := _doubt(table, key, value, deal)):
            found.append(f"{path}.{key} of {value:g} {doubt}")
    for key in inner:
        if type(value := held[key]) is tuple:
            for index, item in enumerate(value):
                _look(item, key, f"{path}.{key}.{index}", deal, found)
        elif value is not None:
            _look(value, key, f"{path}.{key}", deal, found)


def _doubt(table: Any, key: str, value: float, deal: Deal) -> str | None:
    if key == "volatility":
        hint = f"if {1e4 * value:g}% is meant, write {100 * value:g}"
        return f"is {100 * value:g}% a year: {hint}" if value < _LEAST_VOLATILITY else None
    if key == "trigger":
        low, high = _USUAL_TRIGGERS[getattr(table, "direction", 1)]
        return None if low <= value <= high else _trigger(value, low, high, deal)
    return None if _USUAL_PRICES[0] <= value <= _USUAL_PRICES[1] or value == 0 else _price(value, deal.bond.face)


def _trigger(value: float, low: float, high: float, deal: Deal) -> str | None:
    if not deal.bond.shares_per_bond:
        return None
    as_multiple = value * deal.bond.shares_per_bond / deal.bond.face
    start = "is a multiple of the conversion price"
    if low <= as_multiple <= high:
        return f"{start}: if it is a share price, write {as_multiple:.4g}"
    if low <= value / 100 <= high:
        return f"{start}: if {value:g}% is meant, write {value / 100:g}"
    return f"{start}: if it is a share price, write {as_multiple:.4g}" if value > 2 * high else None


def _price(value: float, face: float) -> str | None:
    low, high = _USUAL_PRICES
    likely = next(
        (price for price in (100 * value / face, value / 10, 100 * value) if 1.6 * low <= price <= high), None
    )
    if likely is None and value < high:
        return None
    return f"is in percent of face, not in money: {100 if likely is None else likely:g} may be meant"


def _quote(deal: Deal) -> Iterator[str]:
    bond, market = deal.bond, deal.market
    quote, fx = market.convertible_price, getattr(market, "fx", None)
    parity = 100 * market.spot * bond.shares_per_bond / bond.face * (1 if fx is None else fx.rate)
    # A bond is seldom worth much less than its shares, or much more than both them and par.
    if parity > 1.5 * quote or quote > 5 * max(parity, 100) or (quote >= 100 and 0 < parity < quote / 10):
        in_percent = 100 * quote / bond.face
        if bond.face != 100 and 0.9 * parity < in_percent < 2 * max(parity, 100) and in_percent > 50:
            hint = f"if the price is in money, write {in_percent:g}"
        elif parity / 2 < 100 * quote < 2 * max(parity, 100):
            hint = f"if the price is a fraction of face, write {100 * quote:g}"
        else:
            hint = f"check that conversion_ratio is for a face of {bond.face:g}, and the units of spot"
        yield f"market.convertible_price of {quote:g} is far from parity, {parity:.5g}: {hint}"

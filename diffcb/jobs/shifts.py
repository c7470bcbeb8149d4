"""How a scenario moves a key."""

import datetime
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from diffcb.contract.coupons.day_count import DAYS_A_YEAR
from diffcb.deal import Deal, keys
from diffcb.deal.notes import has_event_since
from diffcb.equity.base import VOLATILITY_SHIFT
from diffcb.risk.changes import later_fixing
from diffcb.schema import limits, values
from diffcb.schema.errors import InputError

_FORMS = "a shift is an amount such as 0.01 or 25bp, or a share of the value such as -10%"
_PASSED = "the date moves past a dividend, a put or a reset, which is then gone, and the spot is as given"


class Shift(NamedTuple):
    """An amount to add, or with a percent sign a share of the value to add. A date moves by days."""

    label: str
    size: float
    is_relative: bool

    @classmethod
    def read(cls, key: str, given: Any) -> "Shift":
        label = str(given).strip()
        in_points = re.fullmatch(r"([^%]*?)\s*bps?", label, re.IGNORECASE)
        try:
            size = values.number(in_points[1]) / 10_000 if in_points else values.number(label)
        except ValueError as error:
            raise InputError(key, f"{_FORMS}: {error}") from None
        return cls(label, size, label.endswith("%"))

    def applied(self, key: str, value: Any) -> Any:
        if not isinstance(value, datetime.date):
            return np.asarray(value) * (1 + self.size) if self.is_relative else np.asarray(value) + self.size
        if not self.label[-1].isdigit() or abs(self.size) > limits.YEARS * DAYS_A_YEAR or not self.size.is_integer():
            raise InputError(key, f"a date is shifted by a whole number of days, got {self.label}")
        return value + datetime.timedelta(self.size)

    def note(self, key: str) -> str | None:
        """A percentage is easily taken for points."""
        if not (self.is_relative and self.size):
            return None
        if key.endswith(("spot", "price")):
            return f"a shift in % is relative: it is that share of {key}"
        relative = f"{self.label} is relative: it multiplies {key} by {1 + self.size:.10g}"
        return f"{relative} (to add points, write {self.size:.10g} or {self.size * 10_000:.10g}bp)"


def full_name(key: str) -> str:
    """`dividends.cash` stands for every item, and so gets no number. `call_price` is the first call's."""
    path = keys.known_path(key)
    return keys.dotted(path[:2] + path[3:] if keys.lacks_number(key) and path[1] in key.split(".") else path)


def shifted_by(deal: Deal, shifts: Iterable[tuple[str, Shift]]) -> Deal:
    """A floater whose date moves past a coupon has a new running rate, which is then the one to shift."""
    shifts = list(shifts)
    moved = _shifted_from({}, deal, shifts)
    fixing = later_fixing(deal, moved) if moved.valuation_date != deal.valuation_date else {}
    return _shifted_from(fixing, deal, shifts) if fixing else moved


def _shifted_from(start: dict[str, Any], deal: Deal, shifts: list[tuple[str, Shift]]) -> Deal:
    """As in vega and rho, a whole curve stands for a single number. Shifts that land on one curve apply in turn."""
    changes = dict(start)
    for key, shift in shifts:
        if key == "market.volatility" and deal.equity.vega_key == "equity.volatilities":
            key = deal.equity.vega_key
        if key == "rates.rate" and getattr(deal.rates, "zero_rates", None) is not None:
            key = "rates.zero_rates"
        for each in keys.in_each_item(deal, key) or [key]:
            changes[each] = shift.applied(key, changes[each] if each in changes else _value_at(deal, each))
    return keys.replace(deal, changes)


def passed_over(deal: Deal, moved: Deal) -> list[str]:
    """A note, if the date has moved past an event that a holder would have had."""
    return [_PASSED] if moved.valuation_date != deal.valuation_date and has_event_since(moved, deal.today) else []


def is_moot(deal: Deal, key: str) -> bool:
    """Whether the key is within a table or a list that the deal does without, as most do `market.fx`."""
    path = keys.known_path(key)
    holder = getattr(getattr(deal, str(path[0])), str(path[1]), True) if len(path) > 2 else True
    return isinstance(path[-1], str) and (holder is None or (isinstance(holder, tuple) and not holder))


def why_unread(deal: Deal, key: str) -> str:
    """Why no price depends on a key that the deal may have, or nothing."""
    if key in ("market.spot", "market.volatility") and not deal.credit.state_is_stock:
        return "this credit model derives it from the firm"
    if key == "market.volatility" and deal.equity.vega_key == VOLATILITY_SHIFT:
        return "the equity model has its own"
    if key in ("bond.conversion_ratio", "bond.conversion_price") and deal.bond.past_ratios(deal.today):
        return "bond.conversion_changes has replaced it"
    if key.startswith(("market.bonds.", "market.cds", "market.options.", "market.convertible_price")):
        return "it is a quote, to which only calibrate fits the model"
    if key == "valuation_date" and isinstance(deal.bond.maturity, float | int) and not deal.bond.perpetual:
        return "the maturity is in years from today"
    return ""


def _value_at(deal: Deal, key: str) -> Any:
    path = keys.known_path(key)
    if path[-1] in ("conversion_ratio", "conversion_price"):
        return keys.number_at(deal, key)[0]
    found: Any = deal
    try:
        for part in path:
            found = found[part] if isinstance(part, int) else getattr(found, part)
    except (AttributeError, IndexError, TypeError):
        found = None
    if not isinstance(found, datetime.date) and np.asarray(found).dtype.kind not in "fi":
        raise InputError(key, "is not a number or a date in this deal, so it cannot be shifted")
    return found

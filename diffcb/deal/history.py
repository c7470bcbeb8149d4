"""Compares past closes with the triggers that count them."""

import datetime
import math

import numpy as np

from diffcb.contract.bond import Bond
from diffcb.contract.clauses.accretion import Accretion
from diffcb.contract.clauses.window import Window
from diffcb.contract.coupons.business_days import holiday_calendar
from diffcb.contract.coupons.day_count import years
from diffcb.contract.market import Market
from diffcb.schema import values
from diffcb.schema.errors import InputError
from diffcb.schema.per_deal import is_date

_DAILY = 240, 262  # closes a year


def history_of(bond: Bond, market: Market, valuation_date: datetime.date | None) -> tuple:
    """Pairs of a clause's kind and place, and whether each close that counts met its trigger."""
    today = bond.settlement_date(valuation_date)

    def met(clause: Window, trigger: float) -> tuple[bool, ...]:
        level = trigger * bond.price_at_par(market.fx, today)
        if getattr(clause, "is_accreted", False):
            level *= Accretion.roughly_today(bond, today) / 100
        start, per_year = clause.times(today, bond.life(today))[2], clause.closes_per_year
        closes = _in_todays_shares(bond, market.closes[::-1], valuation_date, per_year)
        if values.is_traced(level) or values.is_traced(closes[-1]):
            raise InputError("market.closes", "cannot be counted against a traced trigger; build the deal outside jit")
        counted = [close for age, close in enumerate(closes) if -age / per_year >= start - 1e-9]
        release = getattr(clause, "release", None)
        if release is not None:  # Whatever was met before the last release's own window is forgotten.
            is_released = [clause.direction * (close / level - release / trigger) <= 0 for close in counted]
            counted = counted[: [*is_released, True].index(True) + (clause.window or clause.days or 1)]
        return tuple(bool(clause.direction * (close / level - 1) >= -1e-12) for close in counted[::-1])

    return tuple(
        ((kind, index), met(clause, clause.trigger))
        for kind in ("calls", "puts", "resets")
        for index, clause in enumerate(getattr(bond, kind))
        if clause.trigger is not None
    )


def _in_todays_shares(
    bond: Bond, closes: tuple[float, ...], valuation_date: datetime.date | None, per_year: float
) -> list[float]:
    """Newest first. A close meets the conversion price that was in force on its own day."""
    today, scaled = bond.settlement_date(valuation_date), list(closes)
    ratios = [bond.shares_per_bond, *bond.past_ratios(today)]
    for change, before, after in zip(bond.conversion_changes, ratios, ratios[1:], strict=False):
        since = math.floor(1e-9 - years(change.date, today) * per_year) + 1
        if is_date(change.date) and valuation_date is not None and _DAILY[0] <= per_year <= _DAILY[1]:
            days = holiday_calendar(bond.calendar or "weekends")
            since = max(int(np.busday_count(change.date, valuation_date + datetime.timedelta(1), busdaycal=days)), 0)
        scaled[since:] = [close * before / after for close in scaled[since:]]
    return scaled

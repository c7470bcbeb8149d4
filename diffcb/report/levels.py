"""The stock prices that a contract names, and why the model's call region may start somewhere else."""

import math
from typing import Any, NamedTuple

import numpy as np

from diffcb.contract.coupons.day_count import years
from diffcb.deal import Deal

_SAME_LEVEL = 0.02  # as a part of the level; the chart's nodes are nearly this far apart


class Level(NamedTuple):
    name: str
    stock: float
    start: float = 0  # in years from today
    end: float = math.inf


def conversion_price(deal: Deal) -> float | None:
    """The stock price at which parity is 100 today. None if the bond does not convert."""
    fx = getattr(deal.market, "fx", None)
    shares = deal.bond.shares_per_bond * (1 if fx is None else fx.rate)
    return float(deal.bond.face / shares) if shares else None


def levels_of(deal: Deal) -> list[Level]:
    """At today's conversion price and exchange rate."""
    bond, strike, barrier = deal.bond, conversion_price(deal), getattr(deal.credit, "level", None)
    levels = [] if barrier is None else [Level("Default barrier", float(barrier))]
    if strike is None:
        return levels
    levels.append(Level("Conversion price", strike))
    if mandatory := getattr(bond, "mandatory", None):
        levels[-1] = Level("Upper price", strike)
        levels.append(Level("Lower price", strike * float(mandatory.lower_price / mandatory.upper_price)))
    if contingent := getattr(bond, "contingent_conversion", None):
        until = years(contingent.until, deal.today, math.inf)
        levels.append(Level("Conversion trigger", strike * float(contingent.trigger), 0, until))
    for kind in ("call", "put", "reset"):
        for clause in getattr(bond, f"{kind}s"):
            if clause.trigger is not None and not isinstance(getattr(clause, "price", 0), str):
                levels.append(
                    Level(f"{kind.capitalize()} trigger", strike * float(clause.trigger), *_span(clause, deal))
                )
    return [level for level in levels if level.end >= 0]


def _span(clause: Any, deal: Deal) -> tuple[float, float]:
    if clause.date is not None:
        return (years(clause.date, deal.today),) * 2
    return max(years(clause.start, deal.today, 0), 0), years(clause.end, deal.today, math.inf)


def call_gap(deal: Deal, times: np.ndarray, lowest_called: np.ndarray) -> str:
    """Words for the first call whose region is away from its level. `lowest_called` is infinite where there is none."""
    strike = conversion_price(deal)
    for call in deal.bond.calls:
        start, end = _span(call, deal)
        edges = lowest_called[(start <= times) & (times <= end) & np.isfinite(lowest_called)]
        if not len(edges) or call.trigger is None or strike is None:
            continue
        edge, trigger = float(np.median(edges)), float(strike * call.trigger)
        if edge > trigger * (1 + _SAME_LEVEL):
            reasons = " ".join(_reasons(deal, call, edge / trigger))
            return f"The call region starts near {_rounded(edge)}, above the trigger at {trigger:,.5g}. {reasons}"
    return ""


def _reasons(deal: Deal, call: Any, gap: float) -> list[str]:
    reasons = []
    if isinstance(call.price, str):
        reasons.append("That trigger is a multiple of the accreted value, so it grows with it.")
    if call.days:
        reasons.append(
            f"The stock must close above the trigger on {call.days} of {call.window or call.days} days, and by then it "
            "has on average risen further. The chart shows the equivalent trigger that the model uses for that count."
        )
    if cushion := getattr(deal.exercise, "cushion", 0):
        reasons.append(f"The issuer is taken to wait until parity is {cushion:.0%} above the call price.")
    if getattr(call, "make_whole", False) or getattr(call, "coupons_until", None) is not None:
        reasons.append("A call costs the issuer a make-whole, so it pays to wait until that is small.")
    if call.notice_days:
        reasons.append(
            "During the notice the holder keeps the choice of shares or cash, which can make the issuer wait."
        )
    return reasons or [f"The issuer may call at the trigger, but gains by it only {gap - 1:.0%} higher."]


def _rounded(stock: float) -> str:
    return f"{stock:,.0f}" if stock >= 100 else f"{stock:.3g}"

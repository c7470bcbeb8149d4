"""The stock prices that a contract names, and why the model's call region may start somewhere else."""

import math
from typing import Any, NamedTuple

import numpy as np

from diffcb.contract.clauses.accretion import Accretion
from diffcb.contract.coupons.day_count import years
from diffcb.deal import Deal

_SAME_LEVEL = 0.02  # as a part of the level; the chart's nodes are nearly this far apart
_FAR_GAP = 2


class Level(NamedTuple):
    name: str
    stock: float
    start: float = 0  # in years from today
    end: float = math.inf
    growth: float = 0  # a year, of a trigger that follows the accreted value

    def at(self, times: np.ndarray) -> np.ndarray:
        return self.stock * np.exp(self.growth * times)


def conversion_price(deal: Deal) -> float | None:
    """The stock price at which parity is 100 today. None if the bond does not convert."""
    return float(deal.conversion_price) if deal.bond.converts else None


def levels_of(deal: Deal) -> list[Level]:
    """At today's conversion price and exchange rate."""
    bond, strike, barrier = deal.bond, conversion_price(deal), getattr(deal.credit, "level", None)
    levels = [] if barrier is None else [Level("Default barrier", float(barrier))]
    if strike is None:
        return levels
    levels.append(Level("Conversion price", strike))
    if mandatory := bond.mandatory:
        levels[-1] = Level("Upper price", strike)
        levels.append(Level("Lower price", strike * float(mandatory.lower_price / mandatory.upper_price)))
    if contingent := bond.contingent_conversion:
        until = years(contingent.until, deal.today, math.inf)
        levels.append(Level("Conversion trigger", strike * float(contingent.trigger), 0, until))
    for kind in ("call", "put", "reset"):
        clauses = [clause for clause in getattr(bond, f"{kind}s") if clause.trigger is not None]
        levels += [_trigger(deal, clause, f"{kind.capitalize()} trigger", strike) for clause in clauses]
    return [level for level in levels if level.end >= 0]


def _trigger(deal: Deal, clause: Any, name: str, strike: float) -> Level:
    start, end = max(years(clause.start, deal.today, 0), 0), years(clause.end, deal.today, math.inf)
    if clause.date is not None:
        start = end = years(clause.date, deal.today)
    if not getattr(clause, "is_accreted", False):
        return Level(name, strike * float(clause.trigger), start, end)
    accreted = Accretion.roughly_today(deal.bond, deal.today)
    growth = math.log(deal.bond.redemption / accreted) / deal.bond.life(deal.today)
    return Level(name, strike * float(clause.trigger * accreted / 100), start, end, growth)


def call_gap(deal: Deal, times: np.ndarray, lowest_called: np.ndarray) -> str:
    """Words for the first call whose region is away from its trigger. Where none is called, the price is infinite."""
    strike = conversion_price(deal)
    for call in deal.bond.calls:
        if call.trigger is None or strike is None:
            continue
        level = _trigger(deal, call, "", strike)
        gaps = (lowest_called / level.at(times))[(level.start <= times) & (times <= level.end)]
        if not len(gaps) or (gap := float(np.median(gaps))) < 1 + _SAME_LEVEL:
            continue
        if gap > _FAR_GAP:
            where = "For most of its life the call is not used near its trigger."
        elif level.growth:
            where = f"The call region starts about {gap - 1:.0%} above the trigger, which follows the accreted value."
        else:
            where = (
                f"The call region starts near {_rounded(gap * level.stock)}, above the trigger at {level.stock:,.5g}."
            )
        return " ".join([where, *_reasons(deal, call)])
    return ""


def _reasons(deal: Deal, call: Any) -> list[str]:
    reasons = []
    if call.days:
        reasons.append(
            f"The stock must close above the trigger on {call.days} of {call.window or call.days} days, and by then it "
            "has on average risen further. The chart shows the equivalent trigger that the model uses for that count."
        )
    if cushion := getattr(deal.exercise, "cushion", 0):
        reasons.append(f"The issuer is taken to wait until parity is {cushion:.0%} above the call price.")
    if call.make_whole or call.coupons_until is not None:
        reasons.append("A call costs the issuer a make-whole, so it pays to wait until that is small.")
    if call.notice_days:
        reasons.append(
            "During the notice the holder keeps the choice of shares or cash, which can make the issuer wait."
        )
    return reasons or ["The issuer may call at the trigger, but does better to wait."]


def _rounded(stock: float) -> str:
    return f"{stock:,.0f}" if stock >= 100 else f"{stock:.3g}"

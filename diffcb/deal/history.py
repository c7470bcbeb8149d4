"""Compares past closes with the triggers that count them."""

import datetime

from diffcb.contract.bond import Bond
from diffcb.contract.clauses.accretion import Accretion
from diffcb.contract.clauses.window import Window
from diffcb.contract.market import Market
from diffcb.schema import values
from diffcb.schema.errors import InputError


def history_of(bond: Bond, market: Market, today: datetime.date | None) -> tuple:
    """Pairs of a clause's kind and place, and whether each close that counts met its trigger."""

    def met(clause: Window, trigger: float) -> tuple[bool, ...]:
        level = trigger * bond.price_at_par(market.fx, today)
        if getattr(clause, "is_accreted", False):
            level *= Accretion.roughly_today(bond, today) / 100
        if values.is_traced(level):
            raise InputError("market.closes", "cannot be counted against a traced trigger; build the deal outside jit")
        start = clause.times(today, bond.life(today))[2]
        ages = [age / clause.closes_per_year for age in range(len(market.closes))]
        counted = [
            close * _ratio_then(bond, today, age)
            for age, close in zip(ages, market.closes[::-1], strict=True)
            if -age >= start - 1e-9
        ]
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


def _ratio_then(bond: Bond, today: datetime.date | None, age: float) -> float:
    """Over today's. A close meets the conversion price that was in force on its own day."""
    return bond.ratio_on(today, -age) / bond.ratio_on(today) if bond.conversion_changes else 1

"""What differs between one deal on two days."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from diffcb.contract.coupons.day_count import years
from diffcb.contract.coupons.schedule import SAME_TIME, coupon_schedule
from diffcb.deal import TABLES, Deal, keys
from diffcb.deal.blocks import block_of
from diffcb.schema.fields import Table, specs

_ROUNDING = 1e-3  # years; how closely a maturity in years must follow the valuation dates

_LEAST_SPLIT = math.log(1.09)  # one new share for ten, after rounding
_POSTPONEMENT = 21 / 365  # A dividend that is listed later still may be the next month's.


def elapsed(old: Deal, new: Deal) -> float:
    """Years between the two. A bond whose times are in years from today has aged by what its maturity has lost."""
    has_dates = old.today is not None and new.today is not None
    by_dates = years(old.bond.settlement_date(new.valuation_date), old.today) if has_dates else 0.0
    before, after = _in_years(old), _in_years(new)
    if before is None or after is None:
        return by_dates
    lost = before - after
    return max(lost, 0) if not has_dates or abs(lost - by_dates) < _ROUNDING else 0.0


def _in_years(deal: Deal) -> float | None:
    """The time that the coupons count from, unless it is a date."""
    anchor = deal.bond.first_coupon_date if deal.bond.perpetual else deal.bond.maturity
    return anchor if isinstance(anchor, float | int) else None


def aged(old: Deal, new: Deal) -> Deal:
    """The old terms and the old market, on the new day."""
    changes: dict[str, Any] = {"valuation_date": new.valuation_date or old.valuation_date}
    if _in_years(old) is not None and (span := elapsed(old, new)):
        changes |= {table: _later(getattr(old, table), span) for table in ("bond", "market")}
    # No price depends on the quotes, and one of them may have matured.
    changes |= {f"market.{key}": None for key in ("bonds", "cds", "options") if getattr(old.market, key)}
    return keys.replace(old, changes | later_fixing(old, new))


def later_fixing(old: Deal, new: Deal) -> dict[str, float]:
    """A floater's running coupon on the new day, at the old day's forwards, if that is in a later period."""
    if old.bond.floating is None:
        return {}
    passed = (coupon_schedule([old.bond], [old.today]).end[0, :-1] <= elapsed(old, new) + SAME_TIME).sum()
    return {"bond.coupon": max(_floating_rates(old)[passed], 0)} if passed else {}  # No deal can state one below 0.


def _floating_rates(deal: Deal) -> Float[np.ndarray, " periods"]:
    return np.asarray(jax.vmap(lambda one: one.coupon_rates)(block_of(deal).problem))[0]


def _later(table: Table, span: float) -> dict[str, Any]:
    def moved(value: Any, kind: str) -> Any:
        if kind in ("times", "tables") and value is not None:
            return [moved(item, kind[:-1]) for item in value]
        if isinstance(value, Table):
            return _later(value, span)
        return value - span if kind == "time" and isinstance(value, float | int) else value

    return {key: moved(getattr(table, spec.name), spec.kind) for key, spec in specs(type(table)).items()}


def coupons_paid(olds: Sequence[Deal], laters: Sequence[Deal], spans: Sequence[float]) -> Float[np.ndarray, " bonds"]:
    """In points, to one who held each bond throughout, with any dividends that are passed through.

    A coupon counts from the day that it leaves the dirty price.
    """
    if not olds:
        return np.zeros(0)
    before, after = (coupon_schedule([d.bond for d in deals], [d.today for d in deals]) for deals in (olds, laters))
    span = np.array(spans)[:, None]
    over = (before.end <= span + SAME_TIME).sum(axis=1) + (after.withheld > 0)
    fractions = before.fraction * (np.arange(before.end.shape[1]) < over[:, None])
    is_real = np.arange(before.end.shape[1]) < before.count[:, None]
    flowed = (np.clip(before.end, 0, span) - np.clip(before.start, 0, span)) * is_real
    fractions = np.where(before.is_continuous[:, None], flowed, fractions)
    rates = [np.atleast_1d(deal.bond.coupon)[steps] for deal, steps in zip(olds, before.step, strict=True)]
    for deal, own, count in zip(olds, rates, over, strict=True):
        if deal.bond.floating is not None and count > 1:
            own[:count] = _floating_rates(deal)[:count]
    return 100 * (fractions * rates).sum(axis=1) + list(map(_dividends_passed, olds, spans))


def _dividends_passed(old: Deal, span: float) -> float:
    protection = old.bond.dividend_protection
    if protection is None or protection.by != "cash" or not old.bond.converts:
        return 0.0
    paid = whole = dividends_covered(old, span)
    ratio = first = old.bond.ratio_on(old.today)
    for change in old.bond.conversion_changes:
        if 0 < (time := years(change.date, old.today)) < span:
            paid += (whole - dividends_covered(old, time)) * (change.conversion_ratio - ratio) / first
            ratio = change.conversion_ratio
    return paid


def dividends_paid(deal: Deal, spot: float | None, end: float, start: float = 0.0) -> dict[float, float]:
    """What is paid at each listed time between those years from the deal's today, as a part of `spot`."""
    paid: dict[float, float] = defaultdict(float)
    for one in deal.market.dividends:
        paid[years(one.date, deal.today)] += (one.fraction or 0) + (one.cash or 0) / (spot or math.inf)
    return {time: part for time, part in paid.items() if start + SAME_TIME < time <= end + SAME_TIME}


def dividends_on_shares(old: Deal, new: Deal) -> float:
    """As a part of the old share price. Shares go ex-dividend by the valuation date, whenever the bond settles.

    The new day knows better what was paid, unless it has dropped what is past.
    """
    start, end = (years(deal.valuation_date, deal.today, 0) for deal in (old, new))
    span, spot = elapsed(old, new), old.market.spot
    known, foreseen = dividends_paid(new, spot, end, start - span), dividends_paid(old, spot, end + span, start)
    for time, part in list(foreseen.items()):
        expected = dividends_paid(old, spot, time + _POSTPONEMENT, end + span).values()
        listed = dividends_paid(new, spot, time + _POSTPONEMENT - span, end).values()
        if list(listed).count(part) > list(expected).count(part):
            del foreseen[time]
    return sum((known if len(known) >= len(foreseen) else foreseen).values())


def dividends_covered(old: Deal, span: float) -> float:
    """In points, what dividend protection makes good over those years, at the old day's share price."""
    protection, spot = old.bond.dividend_protection, old.market.spot
    if protection is None or spot is None:
        return 0.0
    span = max(min(span, years(old.bond.conversion_end, old.today, math.inf)), 0)
    paid = dividends_paid(old, spot, min(span, old.bond.life(old.today)))
    listed = sum(protection.covered(spot * part) for part in paid.values())
    return 100 * (listed + protection.covered_yield(old.market.dividend_yield) * spot * span) / old.conversion_price


def likely_split(old: Deal, new: Deal) -> float | None:
    """New shares for one old, if the share price has moved with the conversion price. A fall and a reset look alike."""
    if not (old.market.spot and new.market.spot and old.bond.converts and new.bond.converts):
        return None
    shares = float(old.conversion_price / new.conversion_price)
    size, left = abs(math.log(shares)), abs(math.log(shares * new.market.spot / old.market.spot))
    return shares if size > _LEAST_SPLIT and left < size / 3 else None


def moves_between(old: Deal, new: Deal) -> dict[str, np.ndarray]:
    """New less old, for each number of the market and the models that a straight line can join."""
    return {
        key: move
        for table in TABLES
        if table != "bond" and (table == "market" or _is_alike(getattr(old, table), getattr(new, table)))
        for key, move in _moves(getattr(old, table), getattr(new, table), table)
    }


def _moves(old: Table, new: Table, prefix: str) -> Iterator[tuple[str, np.ndarray]]:
    for key, spec in specs(type(old)).items():
        before, after = vars(old)[spec.name], vars(new)[spec.name]
        if before is None or after is None or spec.static:
            continue
        if spec.kind == "table":
            yield from _moves(before, after, f"{prefix}.{key}")
        elif spec.kind in ("number", "numbers") and not (isinstance(before, str) or isinstance(after, str)):
            yield f"{prefix}.{key}", np.asarray(after - before)


def _is_alike(old: Table, new: Table) -> bool:
    """Whether two models differ in nothing but their numbers."""

    def outline(model: Table) -> list[Any]:
        fields = [vars(model)[spec.name] for spec in specs(type(model)).values()]
        return [np.shape(value) if hasattr(value, "shape") else value for value in fields]

    return type(old) is type(new) and outline(old) == outline(new)


def changed_keys(old: Table, new: Table) -> list[str]:
    """Of two tables of one kind, or `model` if their kinds differ."""
    if type(old) is not type(new):
        return ["model"]
    before, after = vars(old), vars(new)
    return [key for key, spec in specs(type(old)).items() if not _is_same(before[spec.name], after[spec.name])]


def _is_same(old: Any, new: Any) -> bool:
    if old is new:
        return True
    if isinstance(old, float | int) and isinstance(new, float | int):
        return math.isclose(old, new, rel_tol=1e-9, abs_tol=1e-12)
    if isinstance(old, tuple) and isinstance(new, tuple):
        return len(old) == len(new) and all(map(_is_same, old, new))
    return not changed_keys(old, new) if isinstance(old, Table) else np.array_equal(old, new)

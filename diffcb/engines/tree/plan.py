"""Lays a calendar over equal steps, on the host."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from diffcb.contract.calendar import ONE_DAY, Calendar, ClauseTimes, multiples
from diffcb.contract.counts import with_equivalent_triggers
from diffcb.contract.coupons import SAME_TIME, pick
from diffcb.contract.timeline import Slots, Timeline, timeline_of
from diffcb.engines.notice import NoticeTimes, notice_times


class Shape(NamedTuple):
    steps: int
    factors: int
    smooth: bool
    coupons: int  # padded
    calls: int  # the most that are live at one node
    puts: int
    has_put_triggers: bool
    has_notice: bool
    has_dividends: bool


class Payments(NamedTuple):
    """Coupons, as fractions of a year's. One that falls inside a step is shared between the step's two ends."""

    step: Int[np.ndarray, " periods"]
    coupon_step: Int[np.ndarray, " periods"]
    at_start: Float[np.ndarray, " periods"]
    at_end: Float[np.ndarray, " periods"]


class Plan(NamedTuple):
    """The timeline ends with an extra step of no length, which holds the last coupon however long the others are."""

    timeline: Timeline
    payments: Payments
    watched_calls: Bool[np.ndarray, "nodes slots"]  # whether the right goes on unbroken to the next node
    watched_puts: Bool[np.ndarray, "nodes slots"]
    is_single_date: Bool[np.ndarray, " nodes"]  # whether a decision is a lone one, and so may be left to chance
    notice: NoticeTimes | None
    dividend_by_tomorrow: Bool[np.ndarray, ""]


def plan_of(calendar: Calendar, shape: Shape) -> Plan:
    steps, calendar = shape.steps, on_nodes(calendar, shape.steps, shape.smooth)
    times = calendar.maturity[:, None] * (np.minimum(np.arange(steps + 2), steps) / steps)
    is_continuous = calendar.decisions_per_year[:, None, None] == 0
    every_node = calendar._replace(decisions_per_year=0 * calendar.decisions_per_year)
    timeline = timeline_of(every_node, times, (shape.calls, shape.puts), moves_triggers=True)
    is_single_date = _single_dates(calendar, steps)
    timeline = timeline._replace(is_decision=is_single_date | is_continuous[..., 0])

    def watched(clauses: ClauseTimes, slots: Slots) -> np.ndarray:
        if not slots.clause.size:
            return slots.clause > 0
        end = pick(clauses.end, np.maximum(slots.clause, 0).reshape(len(times), -1)).reshape(slots.clause.shape)
        return is_continuous & (slots.clause >= 0) & (end > times[..., None] + SAME_TIME)

    live = timeline.at_nodes
    return Plan(
        timeline=timeline,
        payments=_payments(calendar, shape),
        watched_calls=watched(calendar.calls, live.calls),
        watched_puts=watched(calendar.puts, live.puts),
        is_single_date=is_single_date,
        notice=notice_times(calendar, times, live.calls) if shape.has_notice else None,
        dividend_by_tomorrow=calendar.dividends.min(axis=1) <= ONE_DAY + SAME_TIME,
    )


def on_nodes(calendar: Calendar, steps: int, smooth: bool) -> Calendar:
    """The calendar with equivalent triggers, and with each right moved so that it covers at least one node.

    On a plain tree a window that holds a node stays as it is, as in the papers.
    """
    calendar = with_equivalent_triggers(calendar)
    step = calendar.maturity[:, None] / steps
    keeps_windows = (calendar.decisions_per_year[:, None] == 0) & (not smooth)

    def moved(start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        is_live = start <= end
        first, last = np.where(is_live, start, 0), np.where(is_live, end, 0)
        holds_node = np.ceil((first - SAME_TIME) / step) * step <= last + SAME_TIME
        stays = ~is_live | (keeps_windows & holds_node)
        first, last = nearest_node(calendar, steps, first) * step, nearest_node(calendar, steps, last) * step
        return np.where(stays, start, first), np.where(stays, end, np.maximum(first, last))

    def clauses(times: ClauseTimes) -> ClauseTimes:
        start, end = moved(times.start, times.end)
        return times._replace(start=start, end=end)

    start, end = moved(calendar.conversion_start[:, None], calendar.conversion_end[:, None])
    calls, puts = clauses(calendar.calls), clauses(calendar.puts)
    return calendar._replace(conversion_start=start[:, 0], conversion_end=end[:, 0], calls=calls, puts=puts)


def nearest_node(calendar: Calendar, steps: int, times: Float[np.ndarray, "bonds _"]) -> Int[np.ndarray, "bonds _"]:
    """The nearer of the two nodes around each time, unless only the other has no coupon or dividend in between."""
    step = calendar.maturity[:, None] / steps

    def payments_by(at: np.ndarray) -> np.ndarray:
        dividends = (calendar.dividends[:, :, None] <= at[:, None, :] + SAME_TIME).sum(axis=1)
        return calendar.coupons.period_after(at) + dividends

    before = np.minimum(np.floor((times + SAME_TIME) / step), steps)
    after, paid = np.minimum(before + 1, steps), payments_by(times)
    suits_before, suits_after = payments_by(before * step) == paid, payments_by(after * step) == paid
    takes_after = np.where(suits_before == suits_after, times / step - before > 0.5, suits_after)
    return np.where(takes_after, after, before).astype(np.int64)


def _single_dates(calendar: Calendar, steps: int) -> Bool[np.ndarray, "bonds nodes"]:
    """Maturity, the clauses' own dates, and any multiples of 1 / `per_year`, today among them."""
    maturity, per_year = calendar.maturity[:, None], calendar.decisions_per_year
    is_dense = per_year * calendar.maturity >= 2 * steps
    regular = multiples(np.where(is_dense, 0, per_year), calendar.maturity)
    times = np.minimum(np.concatenate([maturity, regular, calendar.single_dates()], axis=1), maturity)
    is_single = np.repeat(is_dense[:, None], steps + 2, axis=1)
    np.put_along_axis(is_single, nearest_node(calendar, steps, times), True, axis=1)
    is_single[:, 0] |= per_year > 0
    return is_single


def _payments(calendar: Calendar, shape: Shape) -> Payments:
    coupons, length = calendar.coupons, calendar.maturity[:, None] / shape.steps
    period = np.minimum(np.arange(shape.coupons), coupons.count[:, None] - 1)
    fraction = np.where(period < coupons.count[:, None] - 1, pick(coupons.fraction, period), 0)
    due = pick(coupons.end, period)
    step = np.clip(np.ceil((due - SAME_TIME) / length) - 1, 0, shape.steps - 1)
    lateness = np.clip(due / length - step, 0, 1)
    return Payments(step.astype(np.int64), pick(coupons.step, period), fraction * (1 - lateness), fraction * lateness)

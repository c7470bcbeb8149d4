"""A contract's dates laid over an engine's time steps: what accrues, is paid and may be exercised at each.

It is built on the host for many bonds, and holds no amounts. Shapes are written for one bond; there is one more node
than there are steps. At a node the stock goes ex-dividend, then the coupon is paid, then a close counts, and then
decisions are made.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from diffcb.contract.coupons.schedule import SAME_TIME, pick
from diffcb.contract.dates import ClauseTimes, ContractDates, ConversionTests


class Slots(NamedTuple):
    """The clauses of one kind that are live at each time, and what is needed of them to price their offers."""

    clause: Int[np.ndarray, "times slots"]  # a column of the `ClauseTimes`, or -1
    source: Int[np.ndarray, " clauses"]
    is_triggered: Bool[np.ndarray, " clauses"]
    overshoot: Float[np.ndarray, " clauses"] | None  # None if no trigger is moved


class LiveTests(NamedTuple):
    applies: Bool[np.ndarray, " times"]
    is_closed: Bool[np.ndarray, " times"]  # whatever the stock does
    overshoot: Float[np.ndarray, ""]


class LiveRights(NamedTuple):
    convertible: Bool[np.ndarray, " times"]
    calls: Slots
    puts: Slots
    tests: LiveTests | None = None  # of the holder's right to convert


class TimeGrid(NamedTuple):
    times: Float[np.ndarray, " nodes"]
    coupon_step: Int[np.ndarray, " steps"]  # which of the bond's coupon rates applies
    accrual_start: Float[np.ndarray, " steps"]  # the fraction of a year's coupon accrued as the step starts
    accrual_end: Float[np.ndarray, " steps"]  # and just before it ends
    paid: Float[np.ndarray, " steps"]  # the fraction paid as it ends
    pays_continuously: Bool[np.ndarray, ""]
    dividend_step: Int[np.ndarray, " dividends"]  # the step at whose end each falls; beyond the last if none
    jump_step: Int[np.ndarray, " jumps"]  # likewise, with the changes of the ratio
    is_decision: Bool[np.ndarray, " nodes"]
    at_nodes: LiveRights
    in_steps: LiveRights


def time_grid_of(
    contract: ContractDates,
    times: Float[np.ndarray, "bonds nodes"],
    slots: tuple[int, int],
    moves_triggers: bool = False,
) -> TimeGrid:
    """`slots` is the most calls, and the most puts, that are live at once. `times` should hold every event."""
    coupons = contract.coupons
    starts, ends = times[:, :-1], times[:, 1:]
    period = coupons.period_after(starts)
    is_paid = np.abs(pick(coupons.end, period) - ends) <= SAME_TIME

    per_year = contract.decisions_per_year[:, None]
    is_decision = np.abs(times * per_year - np.rint(times * per_year)) <= SAME_TIME * per_year
    if per_year.any():
        is_decision |= (np.abs(contract.single_dates()[:, :, None] - times[:, None, :]) <= SAME_TIME).any(axis=1)
        is_decision[:, -1] = True

    tests, jump_step = (
        contract.conversion_tests,
        (ends[:, None, :] < contract.jumps[:, :, None] - SAME_TIME).sum(axis=2),
    )

    def live(at: np.ndarray) -> LiveRights:
        first, last = contract.conversion_start[:, None], contract.conversion_end[:, None]
        return LiveRights(
            (first - SAME_TIME <= at) & (at <= last + SAME_TIME),
            _slots(contract.calls, at, slots[0], moves_triggers),
            _slots(contract.puts, at, slots[1], moves_triggers),
            tests and _live_tests(tests, at),
        )

    return TimeGrid(
        times=times,
        coupon_step=pick(coupons.step, period),
        accrual_start=coupons.accrual(starts, period),
        accrual_end=coupons.accrual(ends, period),
        paid=np.where(is_paid, pick(coupons.fraction, period), 0),
        pays_continuously=coupons.is_continuous,
        dividend_step=jump_step[:, : contract.dividends.shape[1]],
        jump_step=jump_step,
        is_decision=is_decision,
        at_nodes=live(times),
        in_steps=live((starts + ends) / 2),
    )


def _live_tests(tests: ConversionTests, times: np.ndarray) -> LiveTests:
    applies, is_known = (times < end[:, None] - SAME_TIME for end in (tests.until, tests.known_until))
    is_open = tests.is_open[:, None]
    return LiveTests(applies & ~(is_known & is_open), is_known & ~is_open, tests.overshoot)


def _slots(clauses: ClauseTimes, times: np.ndarray, slots: int, moves_triggers: bool) -> Slots:
    clause: Any = np.full((*times.shape, slots), -1, dtype=np.int32)
    used = np.flatnonzero(clauses.is_live.any(axis=0))
    covered = clauses._replace(start=clauses.start[:, used], end=clauses.end[:, used]).covers(times)
    filled = np.zeros(times.shape, dtype=np.int32)
    for column, is_live in zip(used, covered.swapaxes(0, 1), strict=True):
        for slot in range(slots):
            np.copyto(clause[..., slot], column, where=is_live & (filled == slot))
        filled += is_live
    return Slots(clause, clauses.source, clauses.is_triggered, clauses.overshoot if moves_triggers else None)

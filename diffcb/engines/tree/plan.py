"""Lays a contract's dates over equal steps, on the host."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from diffcb.contract.counts import with_equivalent_triggers
from diffcb.contract.coupons.schedule import SAME_TIME, pick
from diffcb.contract.dates import ONE_DAY, ClauseTimes, ContractDates, multiples
from diffcb.problem.calls import NoticeTimes, notice_times
from diffcb.problem.time_grid import Slots, TimeGrid, time_grid_of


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


class CouponSteps(NamedTuple):
    """Coupons, as fractions of a year's. One that falls inside a step is shared between the step's two ends."""

    step: Int[np.ndarray, " periods"]
    due: Float[np.ndarray, " periods"]
    coupon_step: Int[np.ndarray, " periods"]
    at_start: Float[np.ndarray, " periods"]
    at_end: Float[np.ndarray, " periods"]


class Plan(NamedTuple):
    """The time grid ends with an extra step of no length, which holds the last coupon however long the others are."""

    time_grid: TimeGrid
    payments: CouponSteps
    watched_calls: Bool[np.ndarray, "nodes slots"]  # whether the right goes on unbroken to the next node
    watched_puts: Bool[np.ndarray, "nodes slots"]
    is_single_date: Bool[np.ndarray, " nodes"]  # whether a decision is a lone one, and so may be left to chance
    notice: NoticeTimes | None
    dividend_by_tomorrow: Bool[np.ndarray, ""]


def plan_of(contract: ContractDates, shape: Shape) -> Plan:
    steps, contract = shape.steps, on_nodes(contract, shape.steps, shape.smooth)
    times = contract.maturity[:, None] * (np.minimum(np.arange(steps + 2), steps) / steps)
    is_continuous = contract.decisions_per_year[:, None, None] == 0
    every_node = contract._replace(decisions_per_year=0 * contract.decisions_per_year)
    time_grid = time_grid_of(every_node, times, (shape.calls, shape.puts), moves_triggers=True)
    is_single_date = _single_dates(contract, steps)
    time_grid = time_grid._replace(is_decision=is_single_date | is_continuous[..., 0])

    def watched(clauses: ClauseTimes, slots: Slots) -> np.ndarray:
        if not slots.clause.size:
            return slots.clause > 0
        end = pick(clauses.end, np.maximum(slots.clause, 0).reshape(len(times), -1)).reshape(slots.clause.shape)
        return is_continuous & (slots.clause >= 0) & (end > times[..., None] + SAME_TIME)

    live = time_grid.at_nodes
    return Plan(
        time_grid=time_grid,
        payments=_payments(contract, shape),
        watched_calls=watched(contract.calls, live.calls),
        watched_puts=watched(contract.puts, live.puts),
        is_single_date=is_single_date,
        notice=notice_times(contract, times, live.calls) if shape.has_notice else None,
        dividend_by_tomorrow=contract.dividends.min(axis=1) <= ONE_DAY + SAME_TIME,
    )


def on_nodes(contract: ContractDates, steps: int, smooth: bool) -> ContractDates:
    """The dates with equivalent triggers, and with each right moved so that it covers at least one node.

    On a plain tree a window that holds a node stays as it is, as in the papers.
    """
    contract = with_equivalent_triggers(contract)
    step = contract.maturity[:, None] / steps
    keeps_windows = (contract.decisions_per_year[:, None] == 0) & (not smooth)

    def moved(start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        is_live = start <= end
        first, last = np.where(is_live, start, 0), np.where(is_live, end, 0)
        holds_node = np.ceil((first - SAME_TIME) / step) * step <= last + SAME_TIME
        stays = ~is_live | (keeps_windows & holds_node)
        first, last = nearest_node(contract, steps, first) * step, nearest_node(contract, steps, last) * step
        return np.where(stays, start, first), np.where(stays, end, np.maximum(first, last))

    def clauses(times: ClauseTimes) -> ClauseTimes:
        start, end = moved(times.start, times.end)
        return times._replace(start=start, end=end)

    start, end = moved(contract.conversion_start[:, None], contract.conversion_end[:, None])
    calls, puts = clauses(contract.calls), clauses(contract.puts)
    return contract._replace(conversion_start=start[:, 0], conversion_end=end[:, 0], calls=calls, puts=puts)


def nearest_node(
    contract: ContractDates, steps: int, times: Float[np.ndarray, "bonds _"]
) -> Int[np.ndarray, "bonds _"]:
    """The nearer of the two nodes around each time, unless only the other has no coupon or dividend in between."""
    step = contract.maturity[:, None] / steps

    def payments_by(at: np.ndarray) -> np.ndarray:
        dividends = (contract.dividends[:, :, None] <= at[:, None, :] + SAME_TIME).sum(axis=1)
        return contract.coupons.period_after(at) + dividends

    before = np.minimum(np.floor((times + SAME_TIME) / step), steps)
    after, paid = np.minimum(before + 1, steps), payments_by(times)
    suits_before, suits_after = payments_by(before * step) == paid, payments_by(after * step) == paid
    takes_after = np.where(suits_before == suits_after, times / step - before > 0.5, suits_after)
    return np.where(takes_after, after, before).astype(np.int64)


def _single_dates(contract: ContractDates, steps: int) -> Bool[np.ndarray, "bonds nodes"]:
    """Maturity, the clauses' own dates, and any multiples of 1 / `per_year`, today among them."""
    maturity, per_year = contract.maturity[:, None], contract.decisions_per_year
    is_dense = per_year * contract.maturity >= 2 * steps
    regular = multiples(np.where(is_dense, 0, per_year), contract.maturity)
    times = np.minimum(np.concatenate([maturity, regular, contract.single_dates()], axis=1), maturity)
    is_single = np.repeat(is_dense[:, None], steps + 2, axis=1)
    np.put_along_axis(is_single, nearest_node(contract, steps, times), True, axis=1)
    is_single[:, 0] |= per_year > 0
    return is_single


def _payments(contract: ContractDates, shape: Shape) -> CouponSteps:
    coupons, length = contract.coupons, contract.maturity[:, None] / shape.steps
    period = np.minimum(np.arange(shape.coupons), coupons.count[:, None] - 1)
    fraction = np.where(period < coupons.count[:, None] - 1, pick(coupons.fraction, period), 0)
    due = pick(coupons.end, period)
    step = np.clip(np.ceil((due - SAME_TIME) / length) - 1, 0, shape.steps - 1)
    lateness = np.clip(due / length - step, 0, 1)
    return CouponSteps(
        step.astype(np.int64), due, pick(coupons.step, period), fraction * (1 - lateness), fraction * lateness
    )

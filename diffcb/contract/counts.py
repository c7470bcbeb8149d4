"""Triggers that count closes, and the continuous trigger that stands in for one."""

from typing import Any

import numpy as np
from jaxtyping import Float

from diffcb.contract.coupons.schedule import SAME_TIME
from diffcb.contract.dates import ClauseTimes, ContractDates


def mean_overshoot(days: Any, window: Any) -> Float[np.ndarray, "..."]:
    """How far past the level, in daily deviations, a random walk stands on average when it first meets the count.

    A fit to simulated walks. Its limits for long counts are those of Brownian motion: √(2/π) a root day when the window
    is unbounded, and √(π/2) when the days are consecutive.
    """
    share = days / window
    return np.sqrt(days) * (0.80 + 0.453 * share**2) - 0.1 - 0.5 * share**4 - 0.07 / days


def quantile_gap(days: Any, window: Any) -> Float[np.ndarray, "..."]:
    """On one date the count is a quantile of the window, from which the stock stands this far on average."""
    return np.sqrt(2 / np.pi) * (np.sqrt(days) - np.sqrt(window - days + 1))


def equivalent_resets(resets: ClauseTimes) -> Float[np.ndarray, "bonds clauses"]:
    """The overshoot of the trigger below which a counted reset may be taken to come at random, once in its `days`.

    The wait itself stands for the √(2 days / π) of a count with no window, so only the rest moves the trigger.
    """
    days, window = np.maximum(resets.days, 1), np.maximum(resets.window, 1)
    deviations = np.where(
        resets.is_dated, quantile_gap(days, window), mean_overshoot(days, window) - np.sqrt(2 * days / np.pi)
    )
    return np.where(resets.days > 0, deviations / np.sqrt(resets.closes_per_year), 0)


def closes_still_needed(history: tuple[bool, ...], days: int, window: int) -> int:
    """The fewest further closes that can meet the count."""
    return next(more for more in range(days + 1) if sum(history[::-1][: window - more]) + more >= days)


def with_equivalent_triggers(contract: ContractDates) -> ContractDates:
    """The dates with each count replaced by a continuous trigger that stands further out and starts later."""
    coupons = contract.coupons.end
    return contract._replace(calls=_equivalent(contract.calls, coupons), puts=_equivalent(contract.puts, coupons))


def _equivalent_start(clauses: ClauseTimes, coupons: Float[np.ndarray, "bonds periods"]) -> np.ndarray:
    """Half way to the count's first chance, which makes up for a trigger that stands further out from the start.

    But a coupon that is due by that chance is certain, and a clause that ends before it never comes to life.
    """
    wait = clauses.days / clauses.closes_per_year
    first = (np.ceil((clauses.watch_from - SAME_TIME) * clauses.closes_per_year) - 1) / clauses.closes_per_year + wait
    is_paid = coupons[:, None] <= first[..., None] + SAME_TIME
    last_coupon = np.where(is_paid, coupons[:, None], -np.inf).max(axis=2)
    return np.where(first > clauses.end + SAME_TIME, first, np.maximum(clauses.watch_from + wait / 2, last_coupon))


def _equivalent(clauses: ClauseTimes, coupons: Float[np.ndarray, "bonds periods"]) -> ClauseTimes:
    counts = (clauses.days > 0) & clauses.is_live
    days, window = np.maximum(clauses.days, 1), np.maximum(clauses.window, 1)
    needed, history, remembers = days.copy(), clauses.history.copy(), clauses.latches | clauses.releases
    for place in zip(*np.nonzero(counts & clauses.history.astype(bool)), strict=True):
        past, rule = history[place], (days[place], window[place])
        is_kept = remembers[place] and any(closes_still_needed(past[: n + 1], *rule) == 0 for n in range(len(past)))
        needed[place], history[place] = 0 if is_kept else closes_still_needed(past, *rule), (is_kept,)
    soonest = needed / clauses.closes_per_year
    delayed = np.maximum(np.where(needed > 0, _equivalent_start(clauses, coupons), 0), soonest)
    deviations = np.where(clauses.is_dated & ~remembers, quantile_gap(days, window), mean_overshoot(days, window))
    overshoot = deviations / np.sqrt(clauses.closes_per_year)
    moved = _between(clauses, np.where(counts, np.maximum(clauses.start, delayed), clauses.start), clauses.end)
    moved = moved._replace(overshoot=np.where(counts, overshoot, 0), days=0 * days, window=0 * days, history=history)
    moved = moved._replace(watch_from=np.where(counts, delayed, clauses.watch_from))

    # A count that is more than half way may end soon at the plain trigger, which the moved one would miss.
    is_near = counts & (needed < days / 2) & (clauses.start <= soonest) & (soonest <= clauses.end)
    soon = _between(moved, np.where(is_near, soonest, np.inf), np.where(is_near, soonest, -np.inf))
    never = np.zeros_like(is_near)
    soon = soon._replace(is_triggered=needed > 0, overshoot=0 * overshoot, latches=never, releases=never)
    return ClauseTimes(*(np.concatenate(pair, axis=1) for pair in zip(moved, soon, strict=True)))


def _between(clauses: ClauseTimes, start: np.ndarray, end: np.ndarray) -> ClauseTimes:
    is_live = start <= end + SAME_TIME
    start, end = np.where(is_live, np.minimum(start, end), np.inf), np.where(is_live, end, -np.inf)
    return clauses._replace(start=start, end=end, is_dated=clauses.is_dated | (start == end))

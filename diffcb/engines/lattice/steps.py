"""Each bond's time steps: aligned to its events, and shortest just before each, where its kink is still sharp."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from diffcb.contract.clauses.base import TESTS
from diffcb.contract.coupons.schedule import SAME_TIME, pick
from diffcb.contract.dates import ONE_DAY, ContractDates, multiples
from diffcb.engines.lattice.layers import Memory
from diffcb.problem.calls import notice_steps

_GRADING = 1.6
"""The time that is left until an event, in roots of time, goes as this power of the steps that are left."""


class EventTimes(NamedTuple):
    """The times that must be nodes. Tomorrow is one, so that theta comes from the same solve."""

    times: Float[np.ndarray, "bonds events"]
    smooth_until: Float[np.ndarray, "bonds 1"]  # before this only coupons fall due, and they leave no kink

    @classmethod
    def of(cls, contract: ContractDates, memories: tuple[Memory, ...]) -> "EventTimes":
        others = [np.full((len(contract.maturity), 1), ONE_DAY), notice_steps(contract), *_last_hours(contract)]
        for memory in filter(lambda memory: memory.kind != TESTS, memories):
            clauses, column = getattr(contract, memory.kind), memory.column
            first, last = clauses.watch_from[:, column, None], clauses.end[:, column]
            others.append(first)
            if memory.days:
                closes = multiples(clauses.closes_per_year[:, column], last)
                is_watched = (closes >= first - SAME_TIME) & (closes <= last[:, None] + SAME_TIME)
                others.append(np.where(is_watched, closes, np.inf))
        window = np.stack([contract.conversion_start, contract.conversion_end, contract.maturity], axis=1)
        starts = [kind.start for kind in (contract.calls, contract.puts, contract.resets)]
        kinks = np.concatenate([np.where(window > 0, window, np.inf), *starts, contract.jumps], axis=1)
        is_quiet = (contract.decisions_per_year == 0) & (not memories and contract.conversion_tests is None)
        return cls(contract.events(*others), (is_quiet * kinks.min(axis=1))[:, None])

    def _growth(self) -> Float[np.ndarray, "bonds intervals"]:
        """A kink soon after today has little time to smooth out, so an interval's nearness counts too."""
        return np.diff(np.log(np.maximum(self.times, np.maximum(self.smooth_until / 5, ONE_DAY))), axis=1)

    def steps_needed(self) -> Int[np.ndarray, "bonds intervals"]:
        """The fewest coarse steps for each interval between events."""
        return (np.diff(self.times, axis=1) > 0) * np.clip(np.ceil(2.5 * self._growth()), 1, 3).astype(np.int64)

    def _apportioned(self, steps: int) -> Int[np.ndarray, "bonds intervals"]:
        """Each spare step goes to the interval that has the most weight for each step that it has."""
        needed, shares = self.steps_needed(), self.times / self.times[:, -1:]
        # Under a call each coupon throws the boundary back, so even the shortest interval has some weight.
        weights = (needed > 0) + np.diff(8 * np.sqrt(shares) + 6 * shares, axis=1) + 0.4 * np.minimum(self._growth(), 2)
        spare = steps - needed.sum(axis=1, keepdims=True)
        counts = np.maximum(needed, (spare * weights / weights.sum(axis=1, keepdims=True)).astype(np.int64))
        spare, bonds = steps - counts.sum(axis=1), np.arange(len(counts))
        for given in range(spare.max()):
            counts[bonds, (weights / np.maximum(counts, 1)).argmax(axis=1)] += given < spare
        return counts

    def node_times(self, steps: int, splits: int) -> Float[np.ndarray, "bonds steps+1"]:
        """The coarse grid's times. Each interval between events has a multiple of `splits` steps."""
        counts = splits * self._apportioned(steps // splits)
        interval = np.repeat(np.tile(np.arange(counts.shape[1]), len(counts)), counts.ravel()).reshape(-1, steps)
        start, end = pick(self.times, interval), pick(self.times, interval + 1)
        left = (pick(counts.cumsum(axis=1), interval) - np.arange(1, steps + 1)) / pick(counts, interval)
        left = np.where(end > self.smooth_until - SAME_TIME, left**_GRADING, left)
        graded = (np.sqrt(end) - left * (np.sqrt(end) - np.sqrt(start))) ** 2
        times = np.where((left == 0) | (start == 0), end * (1 - left), graded)
        return np.concatenate([self.times[:, :1], times], axis=1)


def _last_hours(contract: ContractDates) -> list[Float[np.ndarray, "bonds times"]]:
    """The first day is one step, which is too few for the jump that a trigger leaves if it ends by tomorrow."""
    ends = [np.where(kind.is_triggered & ~kind.is_dated, kind.end, 0) for kind in (contract.calls, contract.puts)]
    end = np.concatenate(ends, axis=1)
    end = np.where((end > SAME_TIME) & (end < 1.01 * ONE_DAY), end, np.inf).min(axis=1, keepdims=True)
    return [end * np.array([0.5, 0.8, 0.95])] if np.isfinite(end).any() else []

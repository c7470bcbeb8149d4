"""Each bond's time steps: aligned to its events, and otherwise even in the root of time."""

import numpy as np
from jaxtyping import Float, Int

from diffcb.contract.clauses.base import TESTS
from diffcb.contract.coupons.schedule import SAME_TIME, pick
from diffcb.contract.dates import ONE_DAY, ContractDates, multiples
from diffcb.engines.lattice.layers import Memory
from diffcb.problem.calls import notice_steps

_FIRST_INTERVAL_STEPS = 4
_DENSITY = 11
"""Coarse steps over a bond's life, before each interval's share is rounded up."""


def events_of(contract: ContractDates, memories: tuple[Memory, ...]) -> Float[np.ndarray, "bonds events"]:
    """The times that must be nodes. Tomorrow is one, so that theta comes from the same solve."""
    others = [np.full((len(contract.maturity), 1), ONE_DAY), notice_steps(contract)]
    for memory in filter(lambda memory: memory.kind != TESTS, memories):
        clauses, column = getattr(contract, memory.kind), memory.column
        first, last = clauses.watch_from[:, column, None], clauses.end[:, column]
        others.append(first)
        if memory.days:
            closes = multiples(clauses.closes_per_year[:, column], last)
            others.append(
                np.where((closes >= first - SAME_TIME) & (closes <= last[:, None] + SAME_TIME), closes, np.inf)
            )
    return contract.events(*others)


def steps_needed(events: Float[np.ndarray, "bonds events"]) -> Int[np.ndarray, "bonds intervals"]:
    """The fewest coarse steps for each interval between events."""
    roots = np.sqrt(events)
    share = np.diff(roots, axis=1) / roots[:, -1:]
    needed = np.ceil(_DENSITY * share - 1e-9).astype(np.int64)
    # An event soon after today leaves a kink that has little time to smooth out, so look at its nearness too.
    growth = np.log(np.maximum(events[:, 1:], ONE_DAY) / np.maximum(events[:, :-1], ONE_DAY))
    needed = np.maximum(needed, np.minimum(np.ceil(2.5 * growth - 1e-9), _FIRST_INTERVAL_STEPS).astype(np.int64))
    return np.where(share > 0, np.maximum(needed, 1), 0)


def node_times(
    events: Float[np.ndarray, "bonds events"], steps: int, splits: int
) -> Float[np.ndarray, "bonds steps+1"]:
    """The coarse grid's times. Each interval between events has a multiple of `splits` steps."""
    needed, roots = steps_needed(events), np.sqrt(events)
    spare = steps // splits - needed.sum(axis=1, keepdims=True)
    # Under a call each coupon throws the boundary back, so spare steps are shared out mostly by length. That holds
    # without a call too, or one that is out of reach would move the price.
    weight = np.diff(roots, axis=1) / roots[:, -1:] + needed / needed.sum(axis=1, keepdims=True)
    weight = np.cumsum(weight + 4 * np.diff(events, axis=1) / events[:, -1:], axis=1)
    last_node = splits * (np.cumsum(needed, axis=1) + np.rint(spare * weight / weight[:, -1:]).astype(np.int64))
    counts = np.diff(last_node, axis=1, prepend=0)
    interval = np.repeat(np.tile(np.arange(counts.shape[1]), len(counts)), counts.ravel()).reshape(-1, steps)
    left = (pick(last_node, interval) - np.arange(1, steps + 1)) / pick(counts, interval)
    end, start_root, end_root = pick(events, interval + 1), pick(roots, interval), pick(roots, interval + 1)
    graded = (end_root - left * (end_root - start_root)) ** 2
    times = np.where((left == 0) | (start_root == 0), end * (1 - left), graded)
    return np.concatenate([events[:, :1], times], axis=1)

"""One bond's clauses in slots. A slot's clauses follow one another, so a path needs one state for each slot."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from diffcb.contract.coupons.schedule import SAME_TIME
from diffcb.contract.dates import ClauseTimes
from diffcb.engines.lsm.times import remembers, watch_starts

BLANK, SPARE = -1, -2
"""Two rows after a ring of closes: one is never written, and the other never read."""


class SlotKind(NamedTuple):
    """What a slot's paths must carry."""

    ring: int = 0  # the room for past closes
    remembers: bool = False  # whether a right can outlast its condition

    @property
    def has_state(self) -> bool:
        return self.ring > 0 or self.remembers


class Monitoring(NamedTuple):
    """A slot at each node."""

    clause: Int[np.ndarray, " nodes"]  # the one being watched, or -1
    is_live: Bool[np.ndarray, " nodes"]
    is_new: Bool[np.ndarray, " nodes"]  # the state of the clause before is dropped
    is_triggered: Bool[np.ndarray, " nodes"]
    is_random: Bool[np.ndarray, " nodes"]  # whether a reset has an intensity: it has neither a date nor a count
    looks: Bool[np.ndarray, " nodes"]  # at a close, or always if no closes are counted
    write: Int[np.ndarray, " nodes"]  # the ring's row for this close
    read: Int[np.ndarray, " nodes"]  # its row that leaves the window at the next node
    days: Float[np.ndarray, " nodes"]
    window: Float[np.ndarray, " nodes"]
    latches: Bool[np.ndarray, " nodes"]
    releases: Bool[np.ndarray, " nodes"]
    spacing: Float[np.ndarray, " nodes"]  # the years between closes, or 0 if none are counted
    unseen: Float[np.ndarray, " nodes"]  # the years before the node in which a continuous watch saw nothing


class TriggerHistory(NamedTuple):
    """A slot's state today."""

    ring: Float[np.ndarray, " rows"]
    is_on: Bool[np.ndarray, ""]


def slots_of(clauses: ClauseTimes) -> list[tuple[SlotKind, list[int]]]:
    """The fewest slots, each with its clauses."""
    slots: list[tuple[SlotKind, list[int]]] = []
    starts = watch_starts(clauses)
    for column in sorted(np.flatnonzero(clauses.is_live).tolist(), key=lambda column: starts[column]):
        window = int(clauses.window[column])
        kind = SlotKind(window and max(32, 1 << (window - 1).bit_length()), bool(remembers(clauses)[column]))
        for other, members in slots:
            if other == kind and clauses.end[members[-1]] + 2 * SAME_TIME < starts[column]:
                members.append(column)
                break
        else:
            slots.append((kind, [column]))
    return sorted(slots)


def monitoring_of(
    clauses: ClauseTimes, kind: SlotKind, members: Sequence[int], times: Float[np.ndarray, " nodes"], today: int
) -> tuple[Monitoring, TriggerHistory]:
    """`today` is the first node after the padding."""
    index, starts = np.arange(len(times)), watch_starts(clauses)
    clause, write, leaving = (np.full(len(times), value) for value in (-1, SPARE, BLANK))
    ring, is_on = np.zeros(kind.ring + 2), False
    for column in members:
        is_watched = (index >= today) & (starts[column] - SAME_TIME <= times)
        is_watched &= times <= clauses.end[column] + SAME_TIME
        clause[is_watched] = column
        history = np.array(clauses.history[column], dtype=float)
        days, window = max(clauses.days[column], 1), max(clauses.window[column], 1)
        if len(history):
            is_met = np.convolve(history, np.ones(window))[: len(history)] >= days
            is_on = bool(is_met.any() if remembers(clauses)[column] else is_met[-1])
        if kind.ring:
            recent = history[-window:]
            ring[window - len(recent) : window] += recent
            number, per_year = np.rint(times * clauses.closes_per_year[column]), clauses.closes_per_year[column]
            closes = np.flatnonzero(is_watched & (number > 0) & (np.abs(times - number / per_year) <= SAME_TIME))
            order = np.arange(len(closes))
            write[closes] = order % window
            leaving[closes] = np.where((order >= window) | (len(history) > 0), order % window, BLANK)

    def each(array: np.ndarray) -> np.ndarray:
        return np.where(clause >= 0, array[clause], np.zeros((), array.dtype))

    before = np.append(-1, clause[:-1])
    monitoring = Monitoring(
        clause=clause,
        is_live=(clause >= 0) & (clauses.start[clause] - SAME_TIME <= times),
        is_new=(clause != before) & (index > today),
        is_triggered=each(clauses.is_triggered),
        is_random=each(~clauses.is_dated & (clauses.days == 0)),
        looks=write != SPARE if kind.ring else clause >= 0,
        write=write % len(ring),
        read=np.append(leaving[1:], BLANK) % len(ring),
        days=np.maximum(each(clauses.days), 1.0),
        window=np.maximum(each(clauses.window), 1.0),
        latches=each(clauses.latches),
        releases=each(clauses.releases),
        spacing=each((clauses.days > 0) / clauses.closes_per_year),
        unseen=np.where((clause == before) & (clause >= 0), np.diff(times, prepend=0), 0),
    )
    return monitoring, TriggerHistory(ring, np.array(is_on))


def next_clause(monitoring: Monitoring, times: Float[np.ndarray, " nodes"]) -> tuple[np.ndarray, np.ndarray]:
    """For each node, the first later node at which the slot is live, and the years until then: infinity if none."""
    live = np.flatnonzero(monitoring.is_live)
    place = np.searchsorted(live, np.arange(len(times)), side="right")
    return np.append(live, 0)[place], np.append(times[live], np.inf)[place] - times

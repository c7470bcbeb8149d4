"""The host's half of the engine: a bond's shape, and its arrays. The calendar has one row."""

from collections.abc import Hashable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from diffcb.contract.calendar import Calendar
from diffcb.contract.timeline import Slots, Timeline, timeline_of
from diffcb.engines.lsm.draws import Net, net_of
from diffcb.engines.lsm.lanes import Kind, Past, Watch, lanes_of, next_clause, watch_of
from diffcb.engines.lsm.times import kinds_of, least_steps, padded, times_of
from diffcb.engines.notice import NoticeTimes, notice_times
from diffcb.errors import InputError

NODE_COUNTS = (128, 512, 2048, 8192)
"""Padding is skipped at run time, so a few sizes cost little and save compiling."""

MOST_LANES = 12


class Shape(NamedTuple):
    nodes: int
    factors: int
    calls: tuple[Kind, ...]
    puts: tuple[Kind, ...]
    resets: tuple[Kind, ...]
    is_continuous: bool  # whether decisions are
    has_notice: bool
    has_dividends: bool
    has_reset_trigger: bool
    floor: Hashable  # the lattice's shape for the straight bond


class Lane(NamedTuple):
    watch: Watch
    past: Past
    next_node: Int[np.ndarray, " nodes"]  # the next at which the lane is live
    wait: Float[np.ndarray, " nodes"]  # the years until then


class Plan(NamedTuple):
    timeline: Timeline  # its slots are the lanes
    today: Int[np.ndarray, ""]  # the first node after the padding
    can_wait: Bool[np.ndarray, " nodes"]  # to convert at the next decision, with no dividend lost
    calls: tuple[Lane, ...]
    puts: tuple[Lane, ...]
    resets: tuple[Lane, ...]
    notice: NoticeTimes | None
    net: Net


def shape_of(calendar: Calendar, factors: int, floor: Hashable) -> Shape | InputError:
    most = NODE_COUNTS[-1]
    if least_steps(calendar) >= most or (nodes := len(times_of(calendar))) > most:
        key = "exercise.per_year" if calendar.decisions_per_year[0] * calendar.maturity[0] > most / 2 else "bond"
        return InputError(key, f"its decisions, closes and payments fall on more than {most:,} dates, the limit of lsm")
    calls, puts, resets = (tuple(kind for kind, _ in lanes) for lanes in _lanes(calendar))
    if len(calls + puts + resets) > MOST_LANES:
        return InputError("bond", f"more than {MOST_LANES} clauses are watched at once, the limit of lsm")
    return Shape(
        nodes=next(count for count in NODE_COUNTS if count >= nodes),
        factors=factors,
        calls=calls,
        puts=puts,
        resets=resets,
        is_continuous=bool(calendar.decisions_per_year[0] == 0),
        has_notice=bool((calendar.calls.is_live & (calendar.calls.notice > 0)).any()),
        has_dividends=bool(np.isfinite(calendar.dividends).any()),
        has_reset_trigger=bool((calendar.resets.is_live & calendar.resets.is_triggered).any()),
        floor=floor,
    )


def _lanes(calendar: Calendar) -> list[list[tuple[Kind, list[int]]]]:
    calls, puts, resets = map(lanes_of, kinds_of(calendar))
    # An empty lane is cheap, and lets bonds with a call, a put or both share their compiled code.
    empty: list[tuple[Kind, list[int]]] = [(Kind(), [])] if calls or puts else []
    return [calls or empty, puts or empty, resets]


def plan_of(calendar: Calendar, shape: Shape, paths: int, seed: int) -> Plan:
    used = times_of(calendar)
    times, today = padded(used, shape.nodes), shape.nodes - len(used)
    calls, puts, resets = (
        tuple(
            Lane(watch, past, *next_clause(watch, times))
            for watch, past in (watch_of(clauses, kind, members, times, today) for kind, members in lanes)
        )
        for clauses, lanes in zip(kinds_of(calendar), _lanes(calendar), strict=True)
    )
    timeline = timeline_of(calendar, times[None], (0, 0))
    at_nodes = timeline.at_nodes._replace(
        calls=_slots(timeline.at_nodes.calls, calls, shape.calls),
        puts=_slots(timeline.at_nodes.puts, puts, shape.puts),
    )
    notice = notice_times(calendar, times[None], at_nodes.calls) if shape.has_notice else None
    timeline, notice = jax.tree.map(lambda array: array[0], (timeline._replace(at_nodes=at_nodes), notice))
    net = net_of(times, today, shape.factors, paths, seed)
    return Plan(timeline, np.array(today), _can_wait(timeline), calls, puts, resets, notice, net)


def _slots(slots: Slots, lanes: tuple[Lane, ...], kinds: tuple[Kind, ...]) -> Slots:
    """A slot for each lane. A lane with a state keeps its own trigger, so its slot has none."""
    clause, is_triggered = np.empty((*slots.clause.shape[:2], len(lanes)), dtype=np.int32), slots.is_triggered.copy()
    for slot, (lane, kind) in enumerate(zip(lanes, kinds, strict=True)):
        clause[0, :, slot] = np.where(lane.watch.is_live, lane.watch.clause, -1)
        is_triggered[0, lane.watch.clause[lane.watch.is_live]] &= not kind.has_state
    return slots._replace(clause=clause, is_triggered=is_triggered)


def _can_wait(timeline: Timeline) -> Bool[np.ndarray, " nodes"]:
    decisions, index = np.flatnonzero(timeline.is_decision), np.arange(len(timeline.times))
    following = decisions[np.minimum(np.searchsorted(decisions, index, side="right"), len(decisions) - 1)]
    steps = timeline.dividend_step[:, None]
    has_dividend = ((index <= steps) & (steps < following)).any(axis=0)
    return (following > index) & timeline.at_nodes.convertible[following] & ~has_dividend

"""What each path remembers of its triggers, and its resets.

A call's or a put's trigger is smoothed by letting a path stand for a bundle of paths whose triggers are spread evenly
over a narrow band. A right is on for a share of the bundle, and exercise uses that share up. So a path that lingers in
the band is exercised once in part, not a little more on every date. A reset moves the path itself, so its trigger stays
sharp.
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from diffcb.engines.lsm.motion import Paths, PathState
from diffcb.engines.lsm.simulation import Node, ResetTerms, Right, Simulation, SmoothedLevel
from diffcb.engines.lsm.slots import Monitoring, SlotKind, TriggerHistory
from diffcb.problem.decision import positive_share
from diffcb.problem.events import WIPED_OUT, reset_rise

_ROUNDING = 1e-12
"""A stock that stands at a trigger meets it."""


class CloseCount(NamedTuple):
    ring: Float[Array, "rows paths"]
    total: Paths
    leaving: Paths  # read a node early, so that the ring is updated in place


class TriggerState(NamedTuple):
    """Of a slot of calls or puts. Shares are of the whole bundle, from the end that meets the trigger first."""

    closes: CloseCount | None
    on: Paths | None
    used: Paths


class ResetState(NamedTuple):
    closes: CloseCount | None
    age: Paths | None  # closes since the count restarted


class PathMemory(NamedTuple):
    calls: tuple[TriggerState, ...]
    puts: tuple[TriggerState, ...]
    resets: tuple[ResetState, ...]


class JumpDraw(NamedTuple):
    """The outcome of a reset, or of the stock's failure, that is left to chance."""

    other_level: Paths  # had it gone the other way
    other_adjustment: Paths | None
    other_chance: Paths  # of that


Marks = dict[str, Paths]
"""The clauses' states as regressors, between 0 and 1."""


def memories_today(simulation: Simulation, paths: int) -> PathMemory:
    zero, plan, shape = jnp.zeros(paths), simulation.plan, simulation.shape

    def count(past: TriggerHistory, kind: SlotKind) -> CloseCount | None:
        return CloseCount(past.ring[:, None] + zero, past.ring.sum() + zero, zero) if kind.ring else None

    calls, puts = (
        tuple(
            TriggerState(count(slot.past, kind), slot.past.is_on + zero if kind.has_state else None, zero)
            for slot, kind in zip(slots, kinds, strict=True)
        )
        for slots, kinds in ((plan.calls, shape.calls), (plan.puts, shape.puts))
    )
    resets = tuple(
        ResetState(count(slot.past, kind), zero + kind.ring if kind.ring else None)
        for slot, kind in zip(plan.resets, shape.resets, strict=True)
    )
    return PathMemory(calls, puts, resets)


def observe(
    simulation: Simulation,
    node: Node,
    point: PathState,
    memories: PathMemory,
    uniforms: Iterable[Paths],
    is_sharp: bool = False,
) -> tuple[PathState, PathMemory, JumpDraw | None]:
    """Count the close, test the right to convert, and then make any reset."""
    calls, puts = (
        tuple(_watched(right, memory, point.level, direction, is_sharp) for right, memory in zip(*pair, strict=True))
        for pair, direction in (((node.calls, memories.calls), 1), ((node.puts, memories.puts), -1))
    )
    resets, draw, close, uniforms = [], None, point.level, iter(uniforms)
    if node.conversion_trigger is not None and node.is_test is not None and point.is_open is not None:
        is_met = jnp.exp(close + _ROUNDING) >= node.conversion_trigger
        point = point._replace(is_open=jnp.where(node.is_test | (node.conversion_trigger < 0), is_met, point.is_open))
    for reset, memory in zip(node.resets, memories.resets, strict=True):
        memory, is_due = _reset_due(reset, memory, close)
        resets.append(memory)
        assert point.adjustment is not None
        rise = reset_rise(simulation.problem, reset.monitoring.clause, node.t, point.level, point.adjustment, None)
        moved = point._replace(level=point.level + rise, adjustment=point.adjustment + rise)
        point, this = _drawn(point, moved, is_due * reset.probability, next(uniforms))
        draw = this if draw is None else jax.tree.map(functools.partial(jnp.where, is_due), this, draw)
    for uniform in uniforms:  # The stock may have failed since the last node.
        chance = -jnp.expm1(-simulation.problem.amended("wipe_out", None) * node.previous_span)
        failed = point._replace(level=jnp.minimum(point.level, jnp.log(WIPED_OUT)))
        point, draw = _drawn(point, failed, chance, uniform)
    return point, PathMemory(calls, puts, tuple(resets)), draw


def _drawn(point: PathState, moved: PathState, chance: Array, uniform: Paths) -> tuple[PathState, JumpDraw]:
    happens = uniform < chance
    this, other = (jax.tree.map(functools.partial(jnp.where, flag), moved, point) for flag in (happens, ~happens))
    return this, JumpDraw(other.level, other.adjustment, jnp.where(happens, 1 - chance, chance))


def _passed(level: SmoothedLevel, at: Paths, direction: int, is_sharp: bool) -> Paths:
    gain = direction * (at - level.at) + _ROUNDING
    return (gain > 0).astype(gain.dtype) if is_sharp else positive_share(gain, level.width)


def _counted(monitoring: Monitoring, count: CloseCount, met: Paths, still_counts: ArrayLike = True) -> CloseCount:
    total = jnp.where(monitoring.is_new, 0, count.total) + jnp.where(
        monitoring.looks, met - still_counts * count.leaving, 0
    )
    ring = lax.dynamic_update_index_in_dim(count.ring, met, monitoring.write, 0)
    return CloseCount(ring, total, lax.dynamic_index_in_dim(ring, monitoring.read, keepdims=False))


def _watched(right: Right, memory: TriggerState, level: Paths, direction: int, is_sharp: bool) -> TriggerState:
    monitoring, count, used = right.monitoring, memory.closes, jnp.where(right.monitoring.is_new, 0, memory.used)
    if memory.on is None:
        return TriggerState(None, None, used)
    met = _passed(right.trigger, level, direction, is_sharp)
    if count is not None:
        count = _counted(monitoring, count, met)
        met = jnp.clip(count.total - (monitoring.days - 1), 0, 1)
    on = jnp.where(monitoring.is_new, 0, memory.on)
    kept = jnp.where(monitoring.releases, _passed(right.release, level, direction, is_sharp), monitoring.latches)
    return TriggerState(count, jnp.where(monitoring.looks, jnp.maximum(met, jnp.minimum(on, kept)), on), used)


def _reset_due(reset: ResetTerms, memory: ResetState, close: Paths) -> tuple[ResetState, Array]:
    monitoring, met = reset.monitoring, close <= reset.trigger + _ROUNDING
    if memory.closes is None or memory.age is None:
        return memory, monitoring.is_live & met
    age = memory.age + monitoring.looks
    count = _counted(monitoring, memory.closes, met.astype(close.dtype), age > monitoring.window)
    is_due = monitoring.is_live & (count.total >= monitoring.days)
    return ResetState(count._replace(total=jnp.where(is_due, 0, count.total)), jnp.where(is_due, 0, age)), is_due


def open_shares(
    node: Node, memories: PathMemory, level: Paths, is_sharp: bool = False
) -> tuple[list[Paths], list[Paths]]:
    """For each call and each put, the share of what is left of the bundle that may exercise it."""

    def share(right: Right, memory: TriggerState, direction: int) -> Paths:
        passed = _passed(right.gate, level, direction, is_sharp)
        passed = passed if memory.on is None else jnp.minimum(passed, memory.on)
        return jnp.where(right.is_conditional, _of_rest(passed, memory.used), 1)

    calls = [share(right, memory, 1) for right, memory in zip(node.calls, memories.calls, strict=True)]
    return calls, [share(right, memory, -1) for right, memory in zip(node.puts, memories.puts, strict=True)]


def on_shares(memories: PathMemory) -> tuple[list[ArrayLike], list[ArrayLike]]:
    """The same, for the slots' states alone."""
    calls, puts = (
        [1.0 if memory.on is None else _of_rest(memory.on, memory.used) for memory in kind] for kind in memories[:2]
    )
    return calls, puts  # type: ignore[return-value]


def _of_rest(share: Paths, used: Paths) -> Paths:
    return jnp.maximum(share - used, 0) / jnp.maximum(1 - used, 1e-9)


def used_up(node: Node, memories: PathMemory, shares: tuple[list[Paths], list[Paths]], ended: Paths) -> PathMemory:
    """After this much of each open share has ended."""

    def cut(share: Paths) -> Paths:
        # If only part of the share ends, the cut that moves the bundle's mean trigger as far is smaller.
        is_whole = ended > 0.999
        return share * ended * jnp.where(is_whole, 1, (1 - share) / jnp.where(is_whole, 1, 1 - share * ended))

    calls, puts = (
        tuple(
            memory._replace(used=memory.used + right.is_conditional * (1 - memory.used) * cut(share))
            for right, memory, share in zip(*slots, strict=True)
        )
        for slots in ((node.calls, memories.calls, shares[0]), (node.puts, memories.puts, shares[1]))
    )
    return PathMemory(calls, puts, memories.resets)


def marks_of(node: Node, memories: PathMemory) -> Marks:
    """Each slot's own. Several of one kind are not worth their sum, so the furthest advanced of them is one more."""
    found: dict[str, list[Paths]] = {}

    def mark(name: str, value: Paths) -> None:
        found.setdefault(name, []).append(value)

    for name, rights, kind in (("call", node.calls, memories.calls), ("put", node.puts, memories.puts)):
        for right, memory in zip(rights, kind, strict=True):
            if memory.on is not None:
                mark(f"{name} on", _of_rest(memory.on, memory.used))
                if memory.closes is not None:
                    mark(
                        f"{name} count",
                        jnp.maximum(jnp.minimum(memory.closes.total / right.monitoring.days, 1), memory.on),
                    )
    for reset, other in zip(node.resets, memories.resets, strict=True):
        if other.closes is not None:
            mark("reset count", jnp.minimum(other.closes.total / reset.monitoring.days, 1))
    marks = {name: functools.reduce(jnp.maximum, own) for name, own in found.items()}
    return marks | {f"{k} {name}": mark for name, own in found.items() if len(own) > 1 for k, mark in enumerate(own)}

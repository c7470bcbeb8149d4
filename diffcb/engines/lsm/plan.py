"""The host's half of the engine: a bond's shape, and its arrays. The dates are of one bond."""

from collections.abc import Hashable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from diffcb.contract.coupons.schedule import SAME_TIME
from diffcb.contract.dates import ContractDates
from diffcb.engines.lsm.draws import SobolNet, net_of
from diffcb.engines.lsm.slots import Monitoring, SlotKind, TriggerHistory, monitoring_of, next_clause, slots_of
from diffcb.engines.lsm.times import kinds_of, least_steps, padded, times_of
from diffcb.problem.calls import NoticeTimes, notice_times
from diffcb.problem.time_grid import Slots, TimeGrid, time_grid_of
from diffcb.schema.errors import InputError

NODE_COUNTS = (128, 512, 2048, 8192)
"""Padding is skipped at run time, so a few sizes cost little and save compiling."""

MOST_SLOTS = 12


class Shape(NamedTuple):
    nodes: int
    factors: int
    calls: tuple[SlotKind, ...]
    puts: tuple[SlotKind, ...]
    resets: tuple[SlotKind, ...]
    is_continuous: bool  # whether decisions are
    has_notice: bool
    has_dividends: bool  # or changes of the ratio
    has_reset_trigger: bool
    floor: Hashable  # the lattice's shape for the straight bond


class Slot(NamedTuple):
    monitoring: Monitoring
    past: TriggerHistory
    next_node: Int[np.ndarray, " nodes"]  # the next at which the slot is live
    wait: Float[np.ndarray, " nodes"]  # the years until then


class Plan(NamedTuple):
    time_grid: TimeGrid  # its slots are the slots
    today: Int[np.ndarray, ""]  # the first node after the padding
    can_wait: Bool[np.ndarray, " nodes"]  # to convert at the next decision, with no dividend lost
    calls: tuple[Slot, ...]
    puts: tuple[Slot, ...]
    resets: tuple[Slot, ...]
    notice: NoticeTimes | None
    net: SobolNet
    is_test: Bool[np.ndarray, " nodes"] | None  # of the right to convert
    is_open: Bool[np.ndarray, ""] | None  # the last test's answer


def shape_of(contract: ContractDates, factors: int, floor: Hashable) -> Shape | InputError:
    most = NODE_COUNTS[-1]
    if least_steps(contract) >= most or (nodes := len(times_of(contract))) > most:
        key = "exercise.per_year" if contract.decisions_per_year[0] * contract.maturity[0] > most / 2 else "bond"
        return InputError(key, f"its decisions, closes and payments fall on more than {most:,} dates, the limit of lsm")
    calls, puts, resets = (tuple(kind for kind, _ in slots) for slots in _slots(contract))
    if len(calls + puts + resets) > MOST_SLOTS:
        return InputError("bond", f"more than {MOST_SLOTS} clauses are watched at once, the limit of lsm")
    return Shape(
        nodes=next(count for count in NODE_COUNTS if count >= nodes),
        factors=factors,
        calls=calls,
        puts=puts,
        resets=resets,
        is_continuous=bool(contract.decisions_per_year[0] == 0),
        has_notice=bool((contract.calls.is_live & (contract.calls.notice > 0)).any()),
        has_dividends=bool(np.isfinite(contract.jumps).any()),
        has_reset_trigger=bool((contract.resets.is_live & contract.resets.is_triggered).any()),
        floor=floor,
    )


def _slots(contract: ContractDates) -> list[list[tuple[SlotKind, list[int]]]]:
    calls, puts, resets = map(slots_of, kinds_of(contract))
    # An empty slot is cheap, and lets bonds with a call, a put or both share their compiled code.
    empty: list[tuple[SlotKind, list[int]]] = [(SlotKind(), [])] if calls or puts else []
    return [calls or empty, puts or empty, resets]


def plan_of(contract: ContractDates, shape: Shape, paths: int, seed: int) -> Plan:
    used = times_of(contract)
    times, today = padded(used, shape.nodes), shape.nodes - len(used)
    calls, puts, resets = (
        tuple(
            Slot(monitoring, past, *next_clause(monitoring, times))
            for monitoring, past in (monitoring_of(clauses, kind, members, times, today) for kind, members in slots)
        )
        for clauses, slots in zip(kinds_of(contract), _slots(contract), strict=True)
    )
    time_grid = time_grid_of(contract, times[None], (0, 0))
    at_nodes = time_grid.at_nodes._replace(
        calls=_live_in(time_grid.at_nodes.calls, calls, shape.calls),
        puts=_live_in(time_grid.at_nodes.puts, puts, shape.puts),
    )
    notice = notice_times(contract, times[None], at_nodes.calls) if shape.has_notice else None
    time_grid, notice = jax.tree.map(lambda array: array[0], (time_grid._replace(at_nodes=at_nodes), notice))
    net = net_of(times, today, shape.factors, paths, seed)
    is_test = is_open = None
    if (tests := contract.conversion_tests) is not None:
        is_test = (np.abs(tests.times().T - times) <= SAME_TIME).any(axis=0) | (tests.per_year[0] == 0)
        is_open = tests.is_open[0]
    return Plan(time_grid, np.array(today), _can_wait(time_grid), calls, puts, resets, notice, net, is_test, is_open)


def _live_in(given: Slots, slots: tuple[Slot, ...], kinds: tuple[SlotKind, ...]) -> Slots:
    """A slot for each slot. A slot with a state keeps its own trigger, so its slot has none."""
    clause, is_triggered = np.empty((*given.clause.shape[:2], len(slots)), dtype=np.int32), given.is_triggered.copy()
    for place, (slot, kind) in enumerate(zip(slots, kinds, strict=True)):
        clause[0, :, place] = np.where(slot.monitoring.is_live, slot.monitoring.clause, -1)
        is_triggered[0, slot.monitoring.clause[slot.monitoring.is_live]] &= not kind.has_state
    return given._replace(clause=clause, is_triggered=is_triggered)


def _can_wait(time_grid: TimeGrid) -> Bool[np.ndarray, " nodes"]:
    decisions, index = np.flatnonzero(time_grid.is_decision), np.arange(len(time_grid.times))
    following = decisions[np.minimum(np.searchsorted(decisions, index, side="right"), len(decisions) - 1)]
    steps = time_grid.jump_step[:, None]
    has_dividend = ((index <= steps) & (steps < following)).any(axis=0)
    return (
        (following > index)
        & time_grid.at_nodes.convertible[following]
        & ~has_dividend
        & (time_grid.at_nodes.tests is None)
    )

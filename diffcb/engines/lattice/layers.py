"""Clauses with a memory, as state machines. The lattice has a layer for each combination of their states."""

import functools
import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from diffcb.contract.clauses.base import TESTS
from diffcb.contract.dates import ContractDates

RELEASED, BETWEEN, MET = range(3)
"""Where the stock can be: past any release level, short of the trigger, or at or past it."""

LONGEST_WINDOW = 10


class Memory(NamedTuple):
    """A clause's rule. With no `days` its trigger is watched continuously."""

    kind: str
    column: int
    days: int
    window: int
    latches: bool
    releases: bool

    @property
    def direction(self) -> int:
        return -1 if self.kind == "puts" else 1


class StateMachine(NamedTuple):
    """State 0 has seen nothing."""

    following: Int[np.ndarray, "states 3"]
    is_on: Bool[np.ndarray, " states"]

    def after(self, history: tuple[bool, ...]) -> int:
        return functools.reduce(lambda state, met: self.following[state, MET if met else BETWEEN], history, 0)


def memories_of(contract: ContractDates) -> dict[int, tuple[Memory, ...]]:
    """For each bond that has any, its clauses with a memory."""
    found: dict[int, tuple[Memory, ...]] = {}
    for kind in ("calls", "puts"):
        clauses = getattr(contract, kind)
        remembers = clauses.is_live & clauses.is_triggered & ((clauses.days > 0) | clauses.latches | clauses.releases)
        for row, column in np.argwhere(remembers).tolist():
            rule = (
                array[row, column].item() for array in (clauses.days, clauses.window, clauses.latches, clauses.releases)
            )
            found[row] = (*found.get(row, ()), Memory(kind, column, *rule))
    if contract.conversion_tests is not None:
        for row in np.flatnonzero(contract.conversion_tests.per_year).tolist():
            found[row] = (*found.get(row, ()), Memory(TESTS, 0, 1, 1, False, False))
    return found


@functools.cache
def machine_of(memory: Memory) -> StateMachine:
    days, window = max(memory.days, 1), max(memory.window, 1)

    def step(state: tuple[int, bool], place: int) -> tuple[int, bool]:
        seen, is_on = state
        if days == window:  # Only the length of the current run matters.
            seen = min(seen + 1, days) if place == MET else 0
            is_met = seen == days
        else:
            seen = (2 * seen + (place == MET)) % 2**window
            is_met = seen.bit_count() >= days
        return seen, is_met or (is_on and (memory.latches or (memory.releases and place != RELEASED)))

    states = [(0, False)]
    numbers, table = {states[0]: 0}, []
    for state in states:
        for place in range(3):
            if numbers.setdefault(step(state, place), len(states)) == len(states):
                states.append(step(state, place))
        table.append([numbers[step(state, place)] for place in range(3)])
    return _merged(StateMachine(np.array(table), np.array([is_on for _, is_on in states])))


def _merged(machine: StateMachine) -> StateMachine:
    """The smallest machine that behaves the same, by Moore's refinement."""
    groups = _numbered(machine.is_on.tolist())
    while True:
        refined = _numbered(list(zip(groups, *groups[machine.following].T, strict=True)))
        if refined.max() == groups.max():
            members = np.unique(groups, return_index=True)[1]
            return StateMachine(groups[machine.following[members]], machine.is_on[members])
        groups = refined


def _numbered(labels: list[Hashable]) -> np.ndarray:
    numbers: dict[Hashable, int] = {}
    return np.array([numbers.setdefault(label, len(numbers)) for label in labels])


def layer_count(memories: tuple[Memory, ...]) -> int:
    return math.prod(len(machine_of(memory).is_on) for memory in memories)


@functools.cache
def layered(memories: tuple[Memory, ...], ratios: int) -> tuple[StateMachine, ...]:
    """Each clause's machine, over all the layers: it changes its own part of the state and leaves the rest."""
    machines = [machine_of(memory) for memory in memories]
    layers, stride, result = np.arange(ratios * layer_count(memories)), 1, []
    for machine in machines:
        own = layers // stride % len(machine.is_on)
        result.append(
            StateMachine(layers[:, None] + stride * (machine.following[own] - own[:, None]), machine.is_on[own])
        )
        stride *= len(machine.is_on)
    return tuple(result)


def first_layers(contract: ContractDates, memories: tuple[Memory, ...]) -> Int[np.ndarray, " bonds"]:
    """Each bond's layer today, from its past closes."""
    layers, stride = np.zeros(len(contract.maturity), dtype=np.int32), 1
    for memory in memories:
        machine, clauses = machine_of(memory), getattr(contract, memory.kind)
        pasts = clauses.is_open[:, None] if memory.kind == TESTS else clauses.history[:, memory.column]
        layers += stride * np.array([machine.after(tuple(past)) for past in pasts])
        stride *= len(machine.is_on)
    return layers

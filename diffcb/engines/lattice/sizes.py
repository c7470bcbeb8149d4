"""How many nodes and steps each bond gets, from its dates and kinds of clause."""

import math

import numpy as np
from jaxtyping import Bool, Float, Int

from diffcb.contract.clauses.base import TESTS
from diffcb.contract.coupons.schedule import SAME_TIME
from diffcb.contract.dates import ContractDates
from diffcb.engines.lattice.layers import LONGEST_WINDOW, Memory, layer_count
from diffcb.engines.lattice.steps import EventTimes
from diffcb.schema import limits
from diffcb.schema.errors import InputError

NODES, STEPS, FACTOR_NODES = 40, 20, 12
"""The coarse grid's default numbers of intervals. The fine grid has twice as many."""

_HEAVY_STEPS = 25


def sizes_of(
    contract: ContractDates, memories: tuple[Memory, ...], nodes: int | None, steps: int | None, fineness: int
) -> list:
    """Each bond's coarse nodes and steps, rounded up to a few sizes so that a book compiles a few shapes."""
    bonds = len(contract.maturity)
    if any(LONGEST_WINDOW < memory.window != memory.days for memory in memories):
        cause = f"exact counts need consecutive days or a window of at most {LONGEST_WINDOW}; use the lsm engine"
        return [InputError("engine.counts", cause)] * bonds
    if layer_count(memories) > limits.COUNT_STATES:
        cause = f"the clauses have more than {limits.COUNT_STATES:,} states between them; use the lsm engine"
        return [InputError("engine.counts", cause)] * bonds
    per_year = contract.decisions_per_year
    for memory in filter(lambda memory: memory.kind != TESTS, memories):
        per_year = np.maximum(
            per_year, (memory.days > 0) * getattr(contract, memory.kind).closes_per_year[:, memory.column]
        )
    moments = per_year * contract.maturity
    if moments.max() > limits.STEPS / 2:
        is_long = moments > limits.STEPS / 2
        refusal = InputError("exercise.per_year", f"the decisions or closes need more than {limits.STEPS:,} steps")
        rest = iter(
            sizes_of(contract.take(np.flatnonzero(~is_long)), memories, nodes, steps, fineness)
            if not is_long.all()
            else ()
        )
        return [refusal if too_long else next(rest) for too_long in is_long]

    def needed_by(contract: ContractDates) -> Int[np.ndarray, " bonds"]:
        return EventTimes.of(contract, memories).steps_needed().sum(axis=1)

    needed, calls, for_life = needed_by(contract), contract.calls, 1.5 * contract.maturity
    # Each coupon moves the boundary of a call with no trigger, which takes a few more steps to follow.
    has_hard_call = (calls.is_live & ~calls.is_triggered & ~calls.is_dated).any(axis=1)
    # Each discrete decision leaves a new kink, which takes two steps, and nodes closer than it spreads in between.
    for_events = np.where(has_hard_call, 1.2, 1) * needed + moments
    # Dividends and notices take long to compile, so bonds that have them share fewer sizes.
    is_heavy = np.isfinite(contract.jumps).any(axis=1) | (calls.is_live & (calls.notice > 0)).any(axis=1)
    unit = fineness * np.where(is_heavy, _HEAVY_STEPS, STEPS // 2)
    wanted_steps = _rounded_up(np.maximum(np.maximum(for_events, for_life), fineness * STEPS), unit)
    # The steps that a notice adds leave none.
    unnoticed = contract._replace(calls=calls._replace(notice=0 * calls.notice))
    own_steps = np.maximum((needed_by(unnoticed) if calls.notice.any() else needed) + moments, for_life)
    for_kinks = np.maximum(6 * np.sqrt(moments), np.minimum(5 / np.sqrt(_first_kink(contract)), 3 * NODES))
    for_kinks = np.maximum(for_kinks, 2 * NODES * _may_be_noticed_soon(contract))
    wanted_nodes = _rounded_up(np.maximum(for_kinks, 1.75 * own_steps**0.8), fineness * NODES)
    if steps is not None:
        wanted_steps = np.maximum(math.ceil(steps / 2), needed)
    if nodes is not None:
        wanted_nodes = np.full(bonds, math.ceil(nodes / 2))
    return list(zip(wanted_nodes.tolist(), wanted_steps.tolist(), strict=True))


def _first_kink(contract: ContractDates) -> Float[np.ndarray, " bonds"]:
    """The share of its life until a date that leaves a sharp kink, which has only so long to spread."""
    dated = [np.where(kind.is_dated, kind.end, np.inf) for kind in (contract.calls, contract.puts)]
    ends = [np.where(kind.is_triggered, kind.end, np.inf) for kind in (contract.calls, contract.puts, contract.resets)]
    dates = np.concatenate([*dated, *ends, contract.ratio_changes], axis=1)
    return np.where(dates > SAME_TIME, dates / contract.maturity[:, None], 1).min(axis=1, initial=1)


def _may_be_noticed_soon(contract: ContractDates) -> Bool[np.ndarray, " bonds"]:
    """With notice and no trigger, the issuer's boundary falls on nodes, and that shows unless it has time to fade."""
    calls = contract.calls
    is_soon = calls.start < np.minimum(calls.end, contract.maturity[:, None] / 10)
    return (is_soon & (calls.notice > 0) & ~calls.is_triggered).any(axis=1)


def _rounded_up(sizes: np.ndarray, least: np.ndarray | int) -> Int[np.ndarray, " bonds"]:
    """To `least` times 1, 2, 3, 4, 6, 8, 12 and so on."""
    ratio = np.maximum(sizes / least, 1)
    power = 2 ** np.ceil(np.log2(ratio))
    return (least * np.where((power > 2) & (ratio <= 0.75 * power), 0.75 * power, power)).astype(np.int64)

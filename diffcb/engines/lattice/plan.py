"""The host's half of the lattice: each bond's shape, and a block's arrays."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from diffcb.contract.clauses.base import TESTS
from diffcb.contract.counts import equivalent_resets, with_equivalent_triggers
from diffcb.contract.coupons.schedule import SAME_TIME, pick
from diffcb.contract.dates import ClauseTimes, ContractDates
from diffcb.credit.base import CreditModel, SplitSpreadModel
from diffcb.engines.lattice.layers import Memory, first_layers, layer_count, memories_of
from diffcb.engines.lattice.sizes import FACTOR_NODES, NODES, sizes_of
from diffcb.engines.lattice.steps import EventTimes
from diffcb.engines.lattice.timeline import Notices, Timeline, halved, notices_of, timeline_of
from diffcb.problem.calls import CALLED_PARTS
from diffcb.problem.decision import FAR
from diffcb.problem.pricing import Models, second_factor
from diffcb.problem.time_grid import time_grid_of
from diffcb.schema import limits
from diffcb.schema.errors import InputError

RATIO_PARTS = {"scheduled_ratio", "ratio_growth"}
"""Those by which the ratio changes in a way that is known today."""

MOST_PUT_TRIGGERS = 12
_MOST_FLOORS = 4
_SOON = 1e-4
_LONG_LIVES = (8, 16)  # years


class Shape(NamedTuple):
    nodes: int
    steps: int
    factor_nodes: int  # 0 with one factor
    call_slots: int
    put_slots: int
    put_triggers: int  # how many get a node of their own
    has_put_window: bool
    has_dated_calls: bool  # or calls that end early
    has_several_triggers: bool  # of calls
    has_call_without_conversion: bool  # with a trigger before the right begins, or beside a put window
    has_kinked_call: bool  # with no trigger or notice, under a clause that may make it cost more than the shares
    has_dividends: bool  # or changes of the ratio
    has_notice: bool
    moves_triggers: bool
    is_discrete: bool  # whether decisions are made only at nodes
    dated_resets: int
    resets_at_once: int  # of those
    reset_windows: int
    reset_floors: int  # how many get a layer of their own
    memories: tuple[Memory, ...]
    forgets: frozenset[str]  # memories that are approximated instead
    splits: int  # into how many each of the bond's own steps is cut

    def refined(self, times: int) -> "Shape":
        """With so many times the intervals in each direction."""
        sizes = ("nodes", "steps", "factor_nodes", "splits")
        return self._replace(**{name: times * getattr(self, name) for name in sizes})

    @property
    def cells(self) -> int:
        return 4 * self.nodes * self.steps * self.columns

    @property
    def has_resets(self) -> bool:
        return self.dated_resets + self.reset_windows > 0

    @property
    def columns(self) -> int:
        """Lines of nodes that each bond has on the fine grid."""
        return layer_count(self.memories) * (2 * self.factor_nodes + 1) * (5 * self.reset_floors + 1)


class ResetTimes(NamedTuple):
    start: Float[Any, " resets"]
    end: Float[Any, " resets"]
    index: Int[Any, " resets"]  # type: ignore[assignment]  # in the bond's list
    is_triggered: Bool[Any, " resets"]
    overshoot: Float[Any, " resets"]
    trials: Float[Any, " resets"]  # how often a year its count can be met, or 0 if it has an intensity

    @property
    def is_live(self) -> Bool[Any, " resets"]:
        return self.start <= self.end


class Plan(NamedTuple):
    coarse: Timeline
    notices: Notices | None  # on the fine grid
    anchor_call: Int[np.ndarray, ""]  # the longest-lived call, or -1
    forced_from: Float[np.ndarray, ""]  # from when to maturity that call forces conversion; else maturity
    triggered_puts: Int[np.ndarray, " put_triggers"]
    first_layer: Int[Any, ""]
    dated_resets: ResetTimes
    reset_windows: ResetTimes

    def fine(self, shape: Shape) -> Timeline:
        return halved(self.coarse, shape.memories, shape.is_discrete)


def as_valued(
    contract: ContractDates, moves_triggers: bool, has_resets: bool, forgets: frozenset[str]
) -> ContractDates:
    resets = contract.resets if has_resets else contract.resets.none()
    # Nothing is done at today's node, so a reset that is due today gets a node of its own.
    soonest = np.where(resets.is_live & resets.is_dated, np.minimum(_SOON, contract.maturity[:, None]), -np.inf)
    resets = resets._replace(start=np.maximum(resets.start, soonest), end=np.maximum(resets.end, soonest))
    tests = contract.conversion_tests
    contract = contract._replace(
        resets=resets, conversion_tests=tests and (tests.watched() if TESTS in forgets else tests)
    )
    return with_equivalent_triggers(contract) if moves_triggers else contract


def _reset_times(resets: ClauseTimes, chosen: Bool[np.ndarray, "bonds clauses"], count: int) -> ResetTimes:
    places = np.argsort(~chosen, axis=1, kind="stable")[:, np.minimum(np.arange(count), chosen.shape[1] - 1)]
    is_used = np.arange(count) < chosen.sum(axis=1, keepdims=True)
    trials = (resets.days > 0) * resets.closes_per_year / np.maximum(resets.days, 1)
    start, end, *rest = (
        pick(array, places)
        for array in (resets.start, resets.end, resets.source, resets.is_triggered, equivalent_resets(resets), trials)
    )
    return ResetTimes(np.where(is_used, start, FAR), np.where(is_used, end, -FAR), *rest)


def is_rough(credit: CreditModel) -> bool:
    """Whether it takes a finer grid to reach the usual error.

    A split spread's tracked part has a kink at a free boundary. Under a state other than the stock, triggers drift
    across the nodes.
    """
    return isinstance(credit, SplitSpreadModel) or not credit.state_is_stock


def values_resets(example: Models) -> bool:
    """The grid follows parity, so a barrier or a dilution would move across it with each reset."""
    return example.credit.state_is_stock and not (example.credit.has_barrier() or example.credit.dilutes())


def _floor_count(resets: ClauseTimes, ratio_changes: bool) -> Int[np.ndarray, " bonds"]:
    """How many different floors the resets have, if any has one.

    While the ratio changes, no two leave the same room, and a window's leaves a least and a most.
    """
    moves = ratio_changes & resets.is_live & (resets.floor != 0)
    floors = np.sort(np.where(moves, np.nan, np.where(resets.is_live, resets.floor, -1)), axis=1)
    different = (np.diff(floors, axis=1, prepend=-1) != 0).sum(axis=1) * (floors[:, -1] != 0)
    return different + (moves & ~resets.is_dated).sum(axis=1)


def counts_closes(contract: ContractDates) -> Bool[np.ndarray, " bonds"]:
    calls, puts = (((kind.days > 0) & kind.is_live).any(axis=1) for kind in (contract.calls, contract.puts))
    return calls | puts


def shapes_of(
    contract: ContractDates,
    example: Models,
    nodes: int | None,
    steps: int | None,
    *,
    exact_counts: bool,
    forgets: frozenset[str],
) -> list[Shape | InputError]:
    """`nodes` and `steps` are the user's wishes for the fine grid."""
    has_factor = second_factor(example) is not None
    is_smooth = not (has_factor or is_rough(example.credit))
    fineness = 1 + (is_rough(example.credit) and not has_factor)
    moves = counts_closes(contract) & (not exact_counts)
    contract = as_valued(contract, bool(moves.any()), values_resets(example), forgets)
    memories = memories_of(contract)
    is_discrete = contract.decisions_per_year > 0
    windows = _put_windows(contract.puts) & ~is_discrete[:, None]
    calls, resets = contract.calls, contract.resets
    dated = resets._replace(start=np.where(resets.is_dated, resets.start, np.inf))
    # Without a call only the holder ends the bond, and that boundary is worth a program of its own. Others share one.
    has_more = calls.is_live.any(axis=1) | windows.any(axis=1) | resets.is_live.any(axis=1) | is_discrete | moves
    is_holders = is_smooth & ~has_more & (contract.conversion_start < contract.conversion_end)
    has_notice = ((calls.notice > 0) & calls.is_live).any(axis=1)
    is_early = np.maximum(calls.start, 0) < contract.conversion_start[:, None] - SAME_TIME
    is_late = calls.end > contract.conversion_end[:, None] + SAME_TIME
    without_conversion = (is_early & calls.is_triggered) | ((is_early | is_late) & windows.any(axis=1, keepdims=True))
    is_bare = calls.is_live & ~calls.is_triggered & ~calls.is_dated & (calls.notice == 0)
    put_triggers = ~is_discrete * np.minimum(triggered_put_windows(contract.puts).sum(axis=1), MOST_PUT_TRIGGERS)
    # Chinese bonds count closes and give no notice. The few that have no triggered put share the others' program.
    is_like_puttable = (is_smooth and not example.parts) & moves & ~has_notice & ~is_discrete
    features = zip(
        np.where(is_holders, 0, _padded(contract.calls.most_at_once())).tolist(),
        _padded(contract.puts.most_at_once()),
        np.maximum(put_triggers, is_like_puttable).tolist(),
        (windows.any(axis=1) | is_like_puttable).tolist(),
        (is_discrete | _ends_early(contract.calls, contract.maturity)).tolist(),
        ((calls.is_live & calls.is_triggered & ~calls.is_dated).sum(axis=1) > 1).tolist(),
        (without_conversion & calls.is_live & ~calls.is_dated).any(axis=1).tolist(),
        (is_bare.any(axis=1) & ~is_discrete & bool(example.parts.keys() & CALLED_PARTS)).tolist(),
        np.isfinite(contract.jumps).any(axis=1).tolist(),
        has_notice.tolist(),
        moves.tolist(),
        is_discrete.tolist(),
        (4 * np.ceil(dated.is_live.sum(axis=1) / 4).astype(int)).tolist(),
        dated.most_at_once().tolist(),
        (resets.is_live & ~resets.is_dated).sum(axis=1).tolist(),
        np.minimum(_floor_count(resets, bool(example.parts.keys() & RATIO_PARTS)), _MOST_FLOORS).tolist(),
        strict=True,
    )
    factor_nodes = 2 * round(FACTOR_NODES / 2 * max(nodes / NODES / 2, 1) ** 0.75) if nodes else FACTOR_NODES
    # The longer a bond, the more a step between rates moves its value.
    factor_sizes = has_factor * factor_nodes * (1 + np.searchsorted(_LONG_LIVES, contract.maturity))
    remembered = [memories.get(row, ()) for row in range(len(moves))]
    sizes = np.empty(len(moves), object)
    for memory in set(remembered):
        rows = [row for row, own in enumerate(remembered) if own == memory]
        found = sizes_of(contract.take(rows) if memories else contract, memory, nodes, steps, fineness)
        sizes[rows] = np.fromiter(found, object)

    @functools.cache
    def shape(size: Any, factor_size: int, feature: tuple, memory: tuple[Memory, ...]) -> Shape | InputError:
        if isinstance(size, InputError):
            return size
        found = Shape._make((*size, factor_size, *feature, memory, forgets, 1))
        if found.has_kinked_call and nodes is None:  # Where it binds depends on the nodes, to first order.
            found = found._replace(nodes=max(found.nodes, 2 * NODES))
        return _checked(found)

    return list(map(shape, sizes, factor_sizes.tolist(), features, remembered))


def _put_windows(puts: ClauseTimes) -> Bool[np.ndarray, "bonds clauses"]:
    return puts.is_live & ~puts.is_dated


def triggered_put_windows(puts: ClauseTimes) -> Bool[np.ndarray, "bonds clauses"]:
    return _put_windows(puts) & puts.is_triggered


def _ends_early(clauses: ClauseTimes, maturity: np.ndarray) -> Bool[np.ndarray, " bonds"]:
    return (clauses.is_live & (clauses.end > 0) & (clauses.end < maturity[:, None] - SAME_TIME)).any(axis=1)


def _padded(slots: np.ndarray) -> list[int]:
    return (2 ** np.ceil(np.log2(np.maximum(slots, 1)))).astype(int).tolist()


def _checked(shape: Shape) -> Shape | InputError:
    cells = 4 * shape.nodes * shape.steps * (shape.columns if shape.memories or shape.factor_nodes else 1)
    if cells > limits.LATTICE_CELLS:
        return InputError(
            "engine", f"the grid would have {cells:,} cells, beyond the limit of {limits.LATTICE_CELLS:,}"
        )
    return shape


def plan_of(contract: ContractDates, shape: Shape) -> Plan:
    contract = as_valued(contract, shape.moves_triggers, shape.has_resets, shape.forgets)
    times = EventTimes.of(contract, shape.memories).node_times(shape.steps, shape.splits)
    calls, puts, resets = contract.calls, contract.puts, contract.resets
    life = np.where(calls.is_live, calls.end - calls.start + 1e-3 + 1e3 * (calls.is_triggered & ~calls.is_dated), -1)
    by_trigger = np.argsort(~triggered_put_windows(puts), axis=1, kind="stable")
    anchor = life.argmax(axis=1)[:, None]
    start = np.maximum(pick(calls.start, anchor)[:, 0], contract.conversion_start)
    end = np.minimum(pick(calls.end, anchor)[:, 0], contract.conversion_end)
    is_forced = (
        (end >= contract.maturity - SAME_TIME)
        & (start < end)
        & (not (shape.is_discrete or shape.has_notice or shape.memories))
    )
    time_grid = time_grid_of(contract, times, (shape.call_slots, shape.put_slots), shape.moves_triggers)
    plan = Plan(
        coarse=timeline_of(contract, time_grid, shape.memories, shape.is_discrete),
        notices=None,
        anchor_call=np.where(life.max(axis=1) > 0, anchor[:, 0], -1),
        forced_from=np.where(is_forced, start, contract.maturity),
        triggered_puts=by_trigger[:, : shape.put_triggers],
        first_layer=first_layers(contract, shape.memories),
        dated_resets=_reset_times(resets, resets.is_live & resets.is_dated, shape.dated_resets),
        reset_windows=_reset_times(resets, resets.is_live & ~resets.is_dated, shape.reset_windows),
    )
    return plan._replace(notices=notices_of(contract, plan.fine(shape).time_grid)) if shape.has_notice else plan

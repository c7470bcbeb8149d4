"""The times of the two grids. The host lays out the coarse one, and the fine one halves each of its steps."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from diffcb.contract.clauses.base import TESTS
from diffcb.contract.coupons.schedule import SAME_TIME
from diffcb.contract.dates import ONE_DAY, ContractDates
from diffcb.engines.lattice.layers import Memory
from diffcb.problem.calls import NoticeTimes, notice_times
from diffcb.problem.time_grid import LiveRights, LiveTests, TimeGrid


class Notices(NamedTuple):
    at_nodes: NoticeTimes
    at_ends: tuple[NoticeTimes, ...]  # of each step, under that step's calls


class Timeline(NamedTuple):
    """Shapes are for one bond."""

    time_grid: TimeGrid
    decides: Bool[np.ndarray, " nodes"]  # whether a right at the node is more than the next step's continuing
    tomorrow_node: Int[Any, ""]
    watches: Bool[np.ndarray, "nodes memories"]  # a close at the node, or a continuous watch in the step before it


def timeline_of(
    contract: ContractDates, time_grid: TimeGrid, memories: tuple[Memory, ...], is_discrete: bool
) -> Timeline:
    times, decides = time_grid.times, time_grid.is_decision
    if not is_discrete:
        ends = np.concatenate([contract.conversion_end[:, None], contract.calls.end, contract.puts.end], axis=1)
        decides = _is_among(times, ends[:, (ends >= 0).any(axis=0)])
    watches = np.zeros((*times.shape, len(memories)), dtype=bool)
    for index, memory in enumerate(memories):
        if memory.kind == TESTS:
            watches[..., index] = _is_among(times, getattr(contract, TESTS).times())
            continue
        clauses, column = getattr(contract, memory.kind), (slice(None), memory.column, None)
        closes = times * clauses.closes_per_year[column]
        is_close = (np.abs(closes - np.rint(closes)) < 1e-5) & (times >= clauses.watch_from[column] - SAME_TIME)
        is_watched = is_close if memory.days else times > clauses.watch_from[column] + SAME_TIME
        watches[..., index] = is_watched & (times <= clauses.end[column] + SAME_TIME)
    tomorrow = np.minimum((times < ONE_DAY - SAME_TIME).sum(axis=1), times.shape[1] - 1)
    return Timeline(time_grid, decides, tomorrow, watches)


def _is_among(times: np.ndarray, dates: np.ndarray) -> Bool[np.ndarray, "bonds nodes"]:
    return (np.abs(dates[:, :, None] - times[:, None, :]) <= SAME_TIME).any(axis=1)


def notices_of(contract: ContractDates, time_grid: TimeGrid) -> Notices:
    times = time_grid.times
    edges = (times[:, :-1], np.maximum(times[:, 1:] - 3 * SAME_TIME, times[:, :-1]))
    return Notices(
        notice_times(contract, times, time_grid.at_nodes.calls),
        tuple(notice_times(contract, edge, time_grid.in_steps.calls) for edge in edges),
    )


def halved(coarse: Timeline, memories: tuple[Memory, ...], is_discrete: bool) -> Timeline:
    """A block's timeline with a node inside each step. It takes NumPy's arrays or JAX's."""
    time_grid = coarse.time_grid
    xp = time_grid.times.__array_namespace__()

    def steps(first: Any, second: Any) -> Any:
        return xp.stack([first, second], axis=2).reshape(len(first), 2 * first.shape[1], *first.shape[2:])

    def nodes(old: Any, new: Any) -> Any:
        return xp.concatenate([steps(old[:, :-1], new), old[:, -1:]], axis=1)

    def live(join: Any, outer: LiveRights) -> LiveRights:
        inner = time_grid.in_steps
        calls, puts = (
            slots._replace(clause=join(slots.clause, within.clause))
            for slots, within in zip(outer[1:3], inner[1:3], strict=True)
        )
        tests = outer.tests
        if tests and inner.tests:
            applies, is_closed = map(join, tests[:2], inner.tests[:2])
            tests = LiveTests(applies, is_closed, tests.overshoot)
        return LiveRights(join(outer.convertible, inner.convertible), calls, puts, tests)

    start, end = time_grid.times[:, :-1], time_grid.times[:, 1:]
    # Half way in the root of time, as the coarse steps are spaced, except in the step that starts today.
    share = xp.where(start == 0, 0.5, 0.25 + 0.5 * xp.sqrt(start) / (xp.sqrt(start) + xp.sqrt(end)))
    accrual = time_grid.accrual_start + share * (time_grid.accrual_end - time_grid.accrual_start)
    never = xp.zeros(start.shape, bool)
    fine = time_grid._replace(
        times=nodes(time_grid.times, start + share * (end - start)),
        coupon_step=steps(time_grid.coupon_step, time_grid.coupon_step),
        accrual_start=steps(time_grid.accrual_start, accrual),
        accrual_end=steps(accrual, time_grid.accrual_end),
        paid=steps(0 * time_grid.paid, time_grid.paid),
        dividend_step=2 * time_grid.dividend_step + 1,
        jump_step=2 * time_grid.jump_step + 1,
        is_decision=nodes(time_grid.is_decision, never | (not is_discrete)),
        at_nodes=live(nodes, time_grid.at_nodes),
        in_steps=live(steps, time_grid.in_steps),
    )
    is_continuous = np.array([not memory.days for memory in memories], bool)
    watches = nodes(coarse.watches, coarse.watches[:, 1:] & is_continuous)
    return Timeline(fine, nodes(coarse.decides, never), 2 * coarse.tomorrow_node, watches)

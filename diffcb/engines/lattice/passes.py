"""The times of the two grids. The host lays out the coarse one, and the fine one halves each of its steps."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from diffcb.contract.calendar import ONE_DAY, Calendar
from diffcb.contract.coupons import SAME_TIME
from diffcb.contract.timeline import Live, Timeline
from diffcb.engines.lattice.layers import Memory
from diffcb.engines.notice import NoticeTimes, notice_times


class Notices(NamedTuple):
    at_nodes: NoticeTimes
    at_ends: tuple[NoticeTimes, ...]  # of each step, under that step's calls


class Pass(NamedTuple):
    """Shapes are for one bond."""

    timeline: Timeline
    decides: Bool[np.ndarray, " nodes"]  # whether a right at the node is more than the next step's continuing
    tomorrow: Int[Any, ""]  # a node
    watches: Bool[np.ndarray, "nodes memories"]  # a close at the node, or a continuous watch in the step before it
    notices: Notices | None


def pass_of(calendar: Calendar, timeline: Timeline, memories: tuple[Memory, ...], is_discrete: bool) -> Pass:
    """Without its notices."""
    times, decides = timeline.times, timeline.is_decision
    if not is_discrete:
        ends = np.concatenate([calendar.conversion_end[:, None], calendar.calls.end, calendar.puts.end], axis=1)
        ends = ends[:, (ends >= 0).any(axis=0)]
        decides = (np.abs(ends[:, :, None] - times[:, None, :]) <= SAME_TIME).any(axis=1)
    watches = np.zeros((*times.shape, len(memories)), dtype=bool)
    for index, memory in enumerate(memories):
        clauses, column = getattr(calendar, memory.kind), (slice(None), memory.column, None)
        closes = times * clauses.closes_per_year[column]
        is_close = (np.abs(closes - np.rint(closes)) < 1e-5) & (times >= clauses.watch_from[column] - SAME_TIME)
        is_watched = is_close if memory.days else times > clauses.watch_from[column] + SAME_TIME
        watches[..., index] = is_watched & (times <= clauses.end[column] + SAME_TIME)
    tomorrow = np.minimum((times < ONE_DAY - SAME_TIME).sum(axis=1), times.shape[1] - 1)
    return Pass(timeline, decides, tomorrow, watches, None)


def notices_of(calendar: Calendar, timeline: Timeline) -> Notices:
    times = timeline.times
    edges = (times[:, :-1], np.maximum(times[:, 1:] - 3 * SAME_TIME, times[:, :-1]))
    return Notices(
        notice_times(calendar, times, timeline.at_nodes.calls),
        tuple(notice_times(calendar, edge, timeline.in_steps.calls) for edge in edges),
    )


def halved(coarse: Pass, memories: tuple[Memory, ...], is_discrete: bool) -> Pass:
    """A block's pass with a node inside each step, and without its notices. It takes NumPy's arrays or JAX's."""
    timeline = coarse.timeline
    xp = timeline.times.__array_namespace__()

    def steps(first: Any, second: Any) -> Any:
        return xp.stack([first, second], axis=2).reshape(len(first), 2 * first.shape[1], *first.shape[2:])

    def nodes(old: Any, new: Any) -> Any:
        return xp.concatenate([steps(old[:, :-1], new), old[:, -1:]], axis=1)

    def live(join: Any, outer: Live) -> Live:
        inner = timeline.in_steps
        calls, puts = (
            slots._replace(clause=join(slots.clause, within.clause))
            for slots, within in zip(outer[1:], inner[1:], strict=True)
        )
        return Live(join(outer.convertible, inner.convertible), calls, puts)

    start, end = timeline.times[:, :-1], timeline.times[:, 1:]
    # Half way in the root of time, as the coarse steps are spaced, except in the step that starts today.
    share = xp.where(start == 0, 0.5, 0.25 + 0.5 * xp.sqrt(start) / (xp.sqrt(start) + xp.sqrt(end)))
    accrual = timeline.accrual_start + share * (timeline.accrual_end - timeline.accrual_start)
    never = xp.zeros(start.shape, bool)
    fine = timeline._replace(
        times=nodes(timeline.times, start + share * (end - start)),
        coupon_step=steps(timeline.coupon_step, timeline.coupon_step),
        accrual_start=steps(timeline.accrual_start, accrual),
        accrual_end=steps(accrual, timeline.accrual_end),
        paid=steps(0 * timeline.paid, timeline.paid),
        dividend_step=2 * timeline.dividend_step + 1,
        is_decision=nodes(timeline.is_decision, never | (not is_discrete)),
        at_nodes=live(nodes, timeline.at_nodes),
        in_steps=live(steps, timeline.in_steps),
    )
    is_continuous = np.array([not memory.days for memory in memories], bool)
    watches = nodes(coarse.watches, coarse.watches[:, 1:] & is_continuous)
    return Pass(fine, nodes(coarse.decides, never), 2 * coarse.tomorrow, watches, None)

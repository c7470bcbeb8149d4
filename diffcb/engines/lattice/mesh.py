"""What is fixed for one bond over a whole rollback, and what the problem says at its nodes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from diffcb.contract.clauses.base import TESTS
from diffcb.credit.base import MarketState
from diffcb.engines.factor import Factor, fit_factor
from diffcb.engines.lattice.layers import Memory, StateMachine, layer_count, layered
from diffcb.engines.lattice.nodes import memory_levels, states_of
from diffcb.engines.lattice.plan import Plan, ResetTimes, Shape
from diffcb.engines.lattice.ratios import MeanAdjustment, RatioLayers
from diffcb.engines.lattice.timeline import Timeline
from diffcb.problem.calls import Calls, calls_of
from diffcb.problem.events import JUST_BEFORE
from diffcb.problem.pricing import PricingProblem
from diffcb.problem.schedule import Schedule, schedule_of
from diffcb.problem.time_grid import LiveRights

Step = Int[Array, ""] | int

_AS_STEPS_START = ("times", "is_decision", "at_nodes", "flow", "accrued_start", "at_starts")
_AS_STEPS_END = ("accrued_end", "at_ends", "dividends", "coupon")


class Mesh(NamedTuple):
    """Shapes are for one bond; in a `StockGrid`, bonds are a last axis."""

    states: Float[Array, "nodes 1 1"]
    kinks: list[Float[Array, ""]]
    barrier: Float[Array, ""] | None
    schedule: Schedule
    factor: Factor | None
    memory_levels: list[tuple[Array, Array]]
    ratio_layers: RatioLayers | None
    adjustments: Float[Array, "1 layers 1"] | None  # of the conversion ratio, in every layer
    mean_adjustment: MeanAdjustment | None  # in place of such layers
    reset_windows: ResetTimes
    dated_resets: ResetTimes
    calls_at_nodes: Calls | None
    calls_at_ends: tuple[Calls | None, Calls | None]  # of each step
    decides: Bool[Array, " nodes"]
    watches: Bool[Array, "nodes memories"]
    tomorrow_node: Int[Array, ""]
    jump_steps: Int[Array, " jumps"]

    @property
    def ratios(self) -> int:
        return 1 if self.ratio_layers is None else len(self.ratio_layers.adjustments)

    @property
    def tomorrow(self) -> Float[Array, ""]:
        """Or maturity, if that is sooner."""
        return jnp.take_along_axis(self.schedule.times, self.tomorrow_node[None], axis=0)[0]

    def memories(self, shape: Shape) -> list[tuple[Memory, StateMachine]]:
        return list(zip(shape.memories, layered(shape.memories, self.ratios), strict=True))


def meshes_of(problem: PricingProblem, plan: Plan, fine: Timeline, shape: Shape, ratios: int) -> list[Mesh]:
    """Those of the coarse grid and of the fine one. The coarse grid's amounts are among the fine one's."""

    def untriggered(live: LiveRights) -> LiveRights:
        for memory in filter(lambda memory: memory.kind != TESTS, shape.memories):
            slots = getattr(live, memory.kind)
            slots = slots._replace(is_triggered=slots.is_triggered.at[memory.column].set(False))
            live = live._replace(**{memory.kind: slots})
        return live

    time_grid = fine.time_grid
    nodes, steps = untriggered(time_grid.at_nodes), untriggered(time_grid.in_steps)
    schedule = schedule_of(problem, time_grid._replace(at_nodes=nodes, in_steps=steps))
    t, first, last = schedule.times, schedule.accrued_start, schedule.accrued_end
    at_nodes, (at_starts, at_ends) = plan.notices or (None, (None, None))
    calls = calls_of(problem, schedule.at_nodes, nodes.calls, t, jnp.append(first, last[-1]), at_nodes)
    calls_at_ends = (
        calls_of(problem, schedule.at_starts, steps.calls, t[:-1], first, at_starts),
        calls_of(problem, schedule.at_ends, steps.calls, t[1:] - JUST_BEFORE, last, at_ends),
    )
    grids, kinks = states_of(problem, plan, shape, schedule, calls)
    barrier = problem.credit.barrier_level(problem.today())
    layers = RatioLayers.of(problem, plan, shape, t, ratios) if ratios > 1 else None
    adjustments = None if layers is None else jnp.repeat(layers.adjustments, layer_count(shape.memories))[None, :, None]
    levels = [memory_levels(problem, time_grid, memory) for memory in shape.memories]

    def mesh(states: Array, timeline: Timeline, stride: int) -> Mesh:
        def starts(tree: Any) -> Any:
            return jax.tree.map(lambda array: array[::stride], tree)

        def ends(tree: Any) -> Any:
            return jax.tree.map(lambda array: array[stride - 1 :: stride], tree)

        own = schedule._replace(
            **{name: starts(getattr(schedule, name)) for name in _AS_STEPS_START},
            **{name: ends(getattr(schedule, name)) for name in _AS_STEPS_END},
        )
        return Mesh(
            states=states[:, None, None],
            kinks=kinks,
            barrier=None if barrier is None else jnp.asarray(barrier),
            schedule=own,
            factor=fit_factor(problem, own.times, 2 // stride * shape.factor_nodes + 1) if shape.factor_nodes else None,
            memory_levels=levels,
            ratio_layers=layers,
            adjustments=adjustments,
            mean_adjustment=None if ratios else MeanAdjustment.of(problem, own),
            reset_windows=plan.reset_windows,
            dated_resets=plan.dated_resets,
            calls_at_nodes=starts(calls),
            calls_at_ends=(starts(calls_at_ends[0]), ends(calls_at_ends[1])),
            decides=jnp.asarray(timeline.decides),
            watches=jnp.asarray(timeline.watches),
            tomorrow_node=jnp.asarray(timeline.tomorrow_node),
            jump_steps=jnp.asarray(timeline.time_grid.jump_step),
        )

    return list(map(mesh, grids, (plan.coarse, fine), (2, 1)))


def state_in(
    problem: PricingProblem, mesh: Mesh, step: Step, part: Any = None, *, adjusted: bool = True
) -> MarketState:
    """The market over a step, or at the instant that is `part` of the way through it.

    Unless it is `adjusted`, the ratio is today's and the stock is scaled to match, which leaves parity as it is.
    """
    start, end = mesh.schedule.times[step], mesh.schedule.times[step + 1]
    span, part = (end - start, 0.5) if part is None else (0.0, part)
    t, short_rate, discount = start + part * (end - start), None, None
    if mesh.factor is not None and problem.factor_drives_stock:
        before, after = mesh.factor.discounts[step], mesh.factor.discounts[step + 1]
        # A straight bond's grid ends before the debt is due, and today's curve stands in for the rest.
        rest = jnp.exp(problem.log_discount(problem.maturity) - problem.log_discount(mesh.schedule.times[-1]))
        short_rate = mesh.factor.rates[step][None, None]
        discount = (rest * before * (after / before) ** part)[None, None]
    adjustment = problem.adjustment(t - part * JUST_BEFORE, mesh.adjustments) if adjusted else None
    return problem.market_state(
        t, mesh.states, span=span, short_rate=short_rate, discount=discount, adjustment=adjustment
    )

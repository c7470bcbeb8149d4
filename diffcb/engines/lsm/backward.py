"""Fits the value of holding on at every node, going back along paths that are used for nothing else.

A path's target is what it goes on to earn, less the gains of the hedges, and fading into the fitted values further
ahead.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from diffcb.engines.lsm import memory as clauses
from diffcb.engines.lsm.choice import choose, final_payment
from diffcb.engines.lsm.draws import SEGMENT, Draws
from diffcb.engines.lsm.memory import JumpDraw, Marks
from diffcb.engines.lsm.motion import Paths, PathState, advance, barrier_of, payout_of, state_at
from diffcb.engines.lsm.regression import ContinuationValue, FactorMoments, Regression, regressors_of
from diffcb.engines.lsm.simulation import Node, Simulation, log_of
from diffcb.engines.lsm.spline import CELLS, Spline, knots_between, regress
from diffcb.problem.dynamics import straight_rates
from diffcb.problem.events import WIPED_OUT

_MEMORY = 0.25
"""The years over which a path's own earnings fade from its target. They outlast a window of closes, which no few
regressors describe, and fade before their noise builds up."""

_MOST_BLUR = 0.3
"""An exercise boundary may lie anywhere, so nowhere is the value taken to be smoother than this."""

_SCATTER = 0.3
"""Paths start this many years' deviations about today's state, so that the early fits have a slope."""


class NodeRecord(NamedTuple):
    """What the way back needs of the paths at a node."""

    point: PathState
    shocks: Float[Array, "factors paths"]
    draw: JumpDraw | None
    marks: Marks
    open_shares: tuple[list, list]
    on_shares: tuple[list, list]


def each_node(simulation: Simulation, visit: Callable, state: Any, inputs: Callable, *, reverse: bool = False) -> Any:
    """`lax.scan` of `visit(state, (index, input))` over the nodes. `inputs(segment)` gives a segment's inputs.

    Segments of padding are skipped. Reverse-mode derivatives keep only each segment's first state.
    """

    def run(state: Any, segment: Array) -> Any:
        return lax.scan(visit, state, (segment * SEGMENT + jnp.arange(SEGMENT), inputs(segment)), reverse=reverse)

    def skip(state: Any, segment: Array) -> Any:
        return state, jax.tree.map(lambda result: jnp.zeros(result.shape, result.dtype), results)

    def either(state: Any, segment: Array) -> Any:
        return lax.cond(segment >= simulation.plan.today // SEGMENT, run, skip, state, segment)

    segments = jnp.arange(simulation.shape.nodes // SEGMENT)
    results = jax.eval_shape(run, state, segments[0])[1]
    return lax.scan(jax.checkpoint(either, prevent_cse=False), state, segments, reverse=reverse)


def start_of(simulation: Simulation, paths: int) -> PathState:
    zero, model = jnp.zeros(paths), simulation.problem.factor_model
    factor = None if model is None else zero + model.start()
    adjusts = simulation.shape.resets or (simulation.shape.has_dividends and "ratio_growth" in simulation.problem.parts)
    is_open = None if simulation.plan.is_open is None else zero + simulation.plan.is_open
    return PathState(simulation.spot + zero, zero if adjusts else None, factor, is_open)


def fit_policy(simulation: Simulation, replicates: int) -> Regression:
    """The fits, with a leading axis of nodes."""
    records = _simulate(simulation, Draws(simulation.plan.net, 0, replicates))
    centres = _centres(simulation)

    def visit(
        later: tuple[Regression, Paths, Paths], inputs: tuple[Array, NodeRecord]
    ) -> tuple[tuple[Regression, Paths, Paths], Regression]:
        (later_fit, later_value, later_earned), (index, record) = later, inputs
        node, record = simulation.node(index), _stored(record, float)
        point, marks = record.point, record.marks

        move, foreseen = advance(simulation, node, point, list(record.shocks)), ContinuationValue(later_fit, point)
        values = (foreseen.estimate(marks).value + node.coupon, later_value + node.coupon)
        payout = payout_of(simulation, node, move, values, record.on_shares)
        earned = payout.cash + payout.weight * later_earned - foreseen.hedge(simulation, node, move, marks)
        earned = jnp.where(node.is_last, _rounded_payoff(simulation, node, point), earned)

        scale = None if point.factor is None else FactorMoments(point.factor.mean(), point.factor.std() + 1e-9)
        knots, blur = _knots(simulation, point.level, *(array[index] for array in centres))
        level = jnp.maximum(point.level, _worthless(simulation))
        fit = Regression(regress(knots, blur, level, regressors_of(point, marks, scale), earned), scale)
        holding = ContinuationValue(fit, point)
        hold = holding.estimate(marks).value
        choice = choose(simulation, node, point, hold, *record.open_shares)
        value = choice.cash + choice.weight * hold
        earned = value + choice.weight * jnp.exp(-node.span / _MEMORY) * (earned - hold)
        return (fit, value, earned if record.draw is None else earned - holding.luck(record.draw, marks)), fit

    last = jax.tree.map(lambda array: array[-1, -1], records)
    scale = None if last.point.factor is None else FactorMoments(jnp.zeros(()), jnp.ones(()))
    cubics = jnp.zeros((len(regressors_of(last.point, last.marks, scale)), 4, CELLS))
    zero = jnp.zeros(last.point.level.shape)
    after_maturity = (Regression(Spline(jnp.arange(CELLS + 1.0), cubics), scale), zero, zero)
    fits = each_node(
        simulation, visit, after_maturity, lambda segment: jax.tree.map(lambda a: a[segment], records), reverse=True
    )[1]
    return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:]), fits)


def _rounded_payoff(simulation: Simulation, node: Node, point: PathState) -> Paths:
    """The fit at maturity only hedges the last step, so its kink is rounded as that step would round it."""
    conversion = node.convertible * simulation.problem.credit.conversion_value(state_at(simulation, node, point))
    payment = final_payment(simulation, node, point)
    conversion += 0 if node.conversion_cash is None else node.convertible * node.conversion_cash
    width = 0.6 * (payment + 1) * simulation.volatility * jnp.sqrt(simulation.nodes.span[-2]) + 1
    return payment + width * jax.nn.softplus((conversion - payment) / width)


def _simulate(simulation: Simulation, draws: Draws) -> NodeRecord:
    """With leading axes of segments and their nodes, and in no more precision than a regression needs."""

    def visit(state: tuple[PathState, clauses.PathMemory], inputs: Any) -> tuple[Any, NodeRecord]:
        index, (shocks, uniforms) = inputs
        node: Node = simulation.node(index)
        point, memories, draw = clauses.observe(simulation, node, *state, uniforms, is_sharp=True)
        move = advance(simulation, node, point, list(shocks.astype(float)))
        record = NodeRecord(
            point=_stored(point, jnp.float32),
            shocks=shocks,
            draw=_stored(draw, jnp.float32),
            marks=_stored(clauses.marks_of(node, memories), jnp.float16),
            open_shares=_stored(clauses.open_shares(node, memories, point.level, is_sharp=True), bool),
            on_shares=_stored(clauses.on_shares(memories), bool),
        )
        return (move.landed, memories), record

    start, scatter = start_of(simulation, draws.paths), draws.at_start() * _SCATTER
    years = jnp.minimum(simulation.schedule.times[-1], 1)
    start = start._replace(level=start.level + scatter[0] * simulation.volatility * jnp.sqrt(years))
    if "wipe_out" in simulation.problem.parts:  # Too few paths would show the fit what that leaves.
        start = start._replace(level=jnp.where(jnp.arange(draws.paths) % 16, start.level, jnp.log(WIPED_OUT)))
    if (model := simulation.problem.factor_model) is not None and start.factor is not None:
        start = start._replace(factor=start.factor + scatter[1] * (model.diffusion(start.factor) + 0.01))
    state = (start, clauses.memories_today(simulation, draws.paths))
    return each_node(
        simulation, visit, state, lambda segment: (draws.shocks(segment), draws.uniforms(segment, simulation.chances))
    )[1]


def _stored(tree: Any, dtype: Any) -> Any:
    return jax.tree.map(lambda array: jnp.asarray(array).astype(dtype), tree)


def _centres(simulation: Simulation) -> tuple[Float[Array, "nodes centres"], Float[Array, "nodes centres"]]:
    """The levels at which the value is about to have a kink or a jump, and the years until it does."""
    nodes, plan = simulation.nodes, simulation.plan
    found: list[tuple[Array, Any]] = [_last_conversion(simulation)]
    for call, slot, kind in zip(nodes.calls, plan.calls, simulation.shape.calls, strict=True):
        found.append((jnp.maximum(log_of(call.price), call.gate.at)[slot.next_node], slot.wait))
        if kind.has_state:
            found.append((call.trigger.at[slot.next_node], slot.wait))
    for put, slot, kind in zip(nodes.puts, plan.puts, simulation.shape.puts, strict=True):
        level = put.trigger.at if kind.has_state else jnp.minimum(put.gate.at, log_of(put.price) - 0.3)
        found.append((level[slot.next_node], slot.wait + 0.02))
    for reset, slot in zip(nodes.resets, plan.resets, strict=True):
        found.append((jnp.minimum(reset.trigger, reset.target)[slot.next_node], slot.wait + 0.02))
    if (barrier := barrier_of(simulation)) is not None:
        found.append((barrier, nodes.span))
    levels, years = (jnp.stack(jnp.broadcast_arrays(nodes.t, *each)[1:], axis=1) for each in zip(*found, strict=True))
    return levels, years + nodes.t[-1] / (len(nodes.t) - plan.today)


def _last_conversion(simulation: Simulation) -> tuple[Array, Array]:
    """About the level of the straight bond that the holder then gives up, and the years until then."""
    problem, nodes, final = simulation.problem, simulation.nodes, simulation.schedule.final_payment
    if "final_shares" in problem.parts:
        return jnp.log(90.0), nodes.t[-1] - nodes.t
    last = jnp.where(nodes.convertible | ~nodes.convertible.any(), nodes.t, 0).max()
    rate, recoveries = lax.stop_gradient(straight_rates(problem, problem.today()))
    paid = (nodes.coupon + (nodes.flow + recoveries) * nodes.span) * jnp.exp(rate * (last - nodes.t - nodes.span))
    later = jnp.where((nodes.t >= last) & ~nodes.is_last, paid, 0).sum()
    straight = later + final * jnp.exp(rate * (last - nodes.t[-1]))
    return log_of(straight), jnp.where(nodes.t <= last, last, nodes.t[-1]) - nodes.t


def _worthless(simulation: Simulation) -> Array:
    """The fit takes any lower level for this one, or fallen shares would stretch the knots over nothing."""
    return jnp.minimum(simulation.spot, jnp.log(100)) - 8


def _knots(simulation: Simulation, own: Paths, centres: Array, years: Array) -> tuple[Float[Array, " knots"], Array]:
    """The knots for the paths' `own` levels, and the scale below which the value is smooth at each."""
    level = jnp.maximum(own, _worthless(simulation))
    volatility = simulation.volatility
    # A reset may put every path on one level, and knots that closed in on it would turn noise into slopes.
    least = _SCATTER * volatility * jnp.sqrt(jnp.minimum(simulation.schedule.times[-1], 1)) / 2 + 1e-6
    mean, deviation = level.mean(), jnp.maximum(level.std(), least)
    # Fallen shares read the lowest knot. If it lay below where they are fitted, its error would feed on itself.
    low = jnp.maximum(mean - jnp.clip(mean - level.min(), least, 5 * deviation), _worthless(simulation))
    # Where most have fallen, the rest would pass for outliers but for their own deviation.
    high = mean + jnp.clip(level.max() - mean, least, 5 * jnp.maximum(deviation, own.std()))
    is_ahead = jnp.isfinite(years)
    scales = volatility * jnp.sqrt(jnp.where(is_ahead, years, 1))
    weights = jnp.append(is_ahead, 1.0)
    knots = knots_between(low - 1e-6, high + 1e-6, jnp.append(centres, mean), jnp.append(scales, deviation), weights)
    return knots, _blur_at(simulation, knots, centres, years)


def _blur_at(simulation: Simulation, levels: Array, centres: Array, years: Array) -> Array:
    is_ahead = jnp.isfinite(years)
    scales = simulation.volatility * jnp.sqrt(jnp.where(is_ahead, years, 1))
    return jnp.hypot(scales, (levels[..., None] - centres) / 4).min(axis=-1, where=is_ahead, initial=_MOST_BLUR)


def blur_today(simulation: Simulation) -> Float[Array, ""]:
    """The scale, in the log of the stock, below which today's value is smooth at the spot."""
    return _blur_at(simulation, simulation.spot, *(array[simulation.plan.today] for array in _centres(simulation)))

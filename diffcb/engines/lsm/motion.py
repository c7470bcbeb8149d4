"""One step of the paths, and what the bond pays during it. Default is never sampled: survival weights each path."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from diffcb.credit.base import MarketState
from diffcb.engines.lsm.simulation import Node, Simulation
from diffcb.numerics.tracing import depends_on
from diffcb.problem.dynamics import Payments, default_value, dynamics_at, payments_at
from diffcb.problem.events import JUST_BEFORE, jump_at
from diffcb.rates.base import decayed

Paths = Float[Array, " paths"]

_REACH = 40.0
"""The log of the stock stays this near today's, so that no model sees zero or infinity."""

_MOST_DEFAULTS_A_STEP = 4.0


class PathState(NamedTuple):
    level: Paths  # the log of parity
    adjustment: Paths | None  # the log of what resets and dividends have multiplied the ratio by
    factor: Paths | None
    is_open: Paths | None = None  # whether the last test lets the holder convert


class LocalRates(NamedTuple):
    """The rates that hold at a point."""

    now: MarketState
    intensity: Array
    growth: Array  # of the stock
    discounting: Array  # with default, and any other sudden end
    deviation: Array  # over the step
    payments: Payments | None

    @property
    def inflow(self) -> Array | float:
        return 0.0 if self.payments is None else self.payments.inflow


class PathMove(NamedTuple):
    start: PathState
    end: PathState  # before any dividend
    landed: PathState  # after it
    paid: Array | float  # with it
    before: LocalRates
    after: LocalRates
    shocks: tuple[Paths, Paths | None]  # the stock's and the factor's


class StepPayout(NamedTuple):
    """The value as the step starts is `cash` + `weight` × the value as it ends."""

    cash: Paths
    weight: Paths
    knocked_out: ArrayLike  # the chance of reaching the default barrier
    forced: ArrayLike  # or a level that forces conversion
    years: Array  # until either, or the step's end


def state_at(simulation: Simulation, node: Node, point: PathState, in_step: bool = False) -> MarketState:
    problem, span = simulation.problem, node.span if in_step else 0.0
    t, state = node.t + span / 2, jnp.exp(point.level) / problem.today().parity(1.0)
    now = problem.market_state(t, state, span=span, adjustment=problem.adjustment(t, point.adjustment))
    if problem.factor_drives_stock:
        now = now._replace(short_rate=_short_rate(simulation, node, point), discount=_discount(simulation, node, point))
    return now


def _short_rate(simulation: Simulation, node: Node, point: PathState) -> Paths:
    return simulation.problem.factor_model.short_rate(node.shift, point.factor)  # type: ignore[union-attr, arg-type]


def _discount(simulation: Simulation, node: Node, point: PathState) -> Paths:
    assert simulation.grid is not None and node.discounts is not None and point.factor is not None
    place = (point.factor - simulation.grid[0]) / (simulation.grid[1] - simulation.grid[0])
    cell, logs = jnp.clip(jnp.floor(place), 0, len(simulation.grid) - 2).astype(int), jnp.log(node.discounts)
    return jnp.exp(logs[cell] + (jnp.clip(place, -len(logs), 2 * len(logs)) - cell) * (logs[cell + 1] - logs[cell]))


def local_at(simulation: Simulation, node: Node, point: PathState) -> LocalRates:
    problem, now = simulation.problem, state_at(simulation, node, point, in_step=True)
    growth, volatility, intensity, spread = dynamics_at(problem, now, _MOST_DEFAULTS_A_STEP / node.span)
    rate = now.short_rate if point.factor is None else _short_rate(simulation, node, point)
    payments = payments_at(problem, now, node.accrued)
    rate += intensity + spread + (payments.intensity if payments else 0)
    return LocalRates(now, intensity, growth, rate, volatility * jnp.sqrt(node.span), payments)


def level_after(simulation: Simulation, node: Node, start: PathState, local: LocalRates, shock: Paths) -> Paths:
    level = start.level + (local.growth * node.span - local.deviation**2 / 2) + local.deviation * shock
    return jnp.clip(level, simulation.spot - _REACH, simulation.spot + _REACH)


def advance(simulation: Simulation, node: Node, start: PathState, shocks: Sequence[Paths]) -> PathMove:
    """Heun's scheme, which is exact for the stock where the rate and the hazard do not depend on the path."""
    before, model, factor, factor_shock = local_at(simulation, node, start), simulation.problem.factor_model, None, None
    if model is not None and start.factor is not None:
        factor_shock = model.correlation * shocks[0] + jnp.sqrt(1 - model.correlation**2 + 1e-12) * shocks[1]
        # Integrating the reversion keeps the step stable however fast it is.
        speed = -jax.jvp(model.drift, (jnp.asarray(model.start(), float),), (jnp.ones(()),))[1]
        factor = start.factor + model.drift(start.factor) * decayed(speed, node.span)
        diffusion = model.diffusion((start.factor + factor) / 2)
        factor += diffusion * jnp.sqrt(decayed(2 * speed, node.span)) * factor_shock
    guess = start._replace(level=level_after(simulation, node, start, before, shocks[0]), factor=factor)
    after = local_at(simulation, node, guess)
    mean = before._replace(growth=(before.growth + after.growth) / 2)
    end = guess._replace(level=level_after(simulation, node, start, mean, shocks[0]))
    return PathMove(start, end, *_after_jump(simulation, node, end), before, after, (shocks[0], factor_shock))


def _after_jump(simulation: Simulation, node: Node, point: PathState) -> tuple[PathState, Array | float]:
    if not simulation.shape.has_dividends:
        return point, 0.0
    problem, t, per_share = simulation.problem, node.t + node.span, simulation.problem.today().parity(1.0)
    times = (t - jnp.minimum(JUST_BEFORE, node.span), t)
    jump = jump_at(problem, times, node.dividends, jnp.exp(point.level) / per_share, point.adjustment)
    level = jnp.log(jnp.maximum(per_share * jump.state, jnp.exp(simulation.spot - _REACH)))
    adjustment = None if jump.adjustment is None else jnp.minimum(jump.adjustment, _REACH)
    return point._replace(level=level, adjustment=adjustment), 0.0 if jump.paid is None else jump.paid


def barrier_of(simulation: Simulation) -> Float[Array, ""] | None:
    """The default barrier as a level, before any reset."""
    today = simulation.problem.today()
    barrier = simulation.problem.credit.barrier_level(today)
    return None if barrier is None else jnp.log(today.parity(barrier))


def payout_of(
    simulation: Simulation, node: Node, move: PathMove, values: tuple[Paths, Paths], states: tuple[Sequence, Sequence]
) -> StepPayout:
    """`values` estimate the bond at the step's two ends. `states` are the shares of paths with each call and put on."""
    span = node.span
    (start_inflow, start_rate), (end_inflow, end_rate) = (
        _inflow(simulation, node, local, value) for local, value in zip((move.before, move.after), values, strict=True)
    )
    rate = (start_rate + end_rate) / 2
    weight = jnp.exp(-rate * span)
    cash = decayed(rate, span) * (start_inflow + weight * end_inflow) / (1 + weight) + weight * (
        node.coupon + move.paid
    )
    payout = StepPayout(cash, weight, 0.0, 0.0, span)

    def stopped(chance: Paths, share_of_step: Paths, amount: Array) -> StepPayout:
        years = share_of_step * span
        paid = jnp.exp(-rate * years) * amount + years * start_inflow / (1 + rate * years / 2)
        return payout._replace(
            cash=payout.cash + chance * (paid - payout.cash),
            weight=payout.weight * (1 - chance),
            years=payout.years + chance * (years - payout.years),
        )

    deviation, start, end = move.before.deviation, move.start.level, move.end.level
    if (touched := _first_touch(node, move, states[0])) is not None:
        chance, share_of_step, amount = touched
        amount = jnp.maximum(amount, simulation.problem.credit.conversion_value(move.before.now))
        payout = stopped(chance, share_of_step, amount)._replace(forced=chance)

    if (barrier := barrier_of(simulation)) is not None:
        adjustment = simulation.problem.adjustment(node.t, move.start.adjustment)
        barrier = barrier if adjustment is None else barrier + adjustment
        chance, share_of_step = _crossing(start - barrier, end - barrier, deviation)
        now = state_at(simulation, node, move.start._replace(level=jnp.minimum(start, barrier)), in_step=True)
        amount = _default_value(simulation, node, now, values[0])
        if simulation.shape.is_continuous:  # At the last moment the holder puts, or converts for cash as well.
            if node.conversion_cash is not None:
                trigger = 0 if node.conversion_trigger is None else node.conversion_trigger
                converted = simulation.problem.credit.conversion_value(now) + node.conversion_cash
                amount = jnp.maximum(amount, converted * (node.convertible_in_step & (trigger <= jnp.exp(barrier))))
            for put, state in zip(node.puts, states[1], strict=True):
                amount += state * (barrier <= put.gate.at) * jnp.maximum(put.price - amount, 0)
        payout = stopped(chance, share_of_step, amount)
        payout = payout._replace(knocked_out=chance, forced=(1 - chance) * payout.forced)
    return payout


def _first_touch(node: Node, move: PathMove, states: Sequence) -> tuple[Paths, Paths, Array] | None:
    """The chance that a call forces conversion, how far into the step, and for what. The lowest level comes first."""
    first = None
    for call, state in zip(node.calls, states, strict=True):
        for touch, share in zip(call.touches, (state, 1.0), strict=False):
            distances = touch.start - move.start.level, touch.end - move.end.level
            chance, share_of_step = _crossing(*distances, move.before.deviation)
            own = chance * touch.is_live * share, share_of_step, touch.amount
            if first is not None:
                is_sooner = jnp.where(own[0] == first[0], own[2] < first[2], own[0] > first[0])
                own = jax.tree.map(functools.partial(jnp.where, is_sooner), own, first)
            first = own
    return first


def _default_value(simulation: Simulation, node: Node, now: MarketState, value: Paths) -> Array:
    conversion = jnp.where(node.convertible_in_step, simulation.problem.credit.conversion_value(now), 0)
    return default_value(simulation.problem, now, value, conversion)


def _inflow(simulation: Simulation, node: Node, local: LocalRates, value: Paths) -> tuple[Array, Array]:
    """The payments a year, and the rate that discounts them.

    The part of a recovery that is in proportion to the bond's value lowers the rate, so `value` need not be accurate.
    """

    def recovered(value: Paths) -> Array:
        return _default_value(simulation, node, local.now, value)

    if not depends_on(recovered, value):
        return node.flow + local.inflow + local.intensity * recovered(value), local.discounting
    value = lax.stop_gradient(value)
    paid, share = jax.jvp(recovered, (value,), (jnp.ones_like(value),))
    return node.flow + local.inflow + local.intensity * (
        paid - share * value
    ), local.discounting - local.intensity * share


def _crossing(start: Paths, end: Paths, deviation: Array) -> tuple[Paths, Paths]:
    """The chance that a Brownian bridge between two distances reaches zero, and about how far into the step it does."""
    start, end = jnp.maximum(start, 0) / deviation, end / deviation
    chance, way = jnp.exp(-jnp.minimum(2 * start * jnp.maximum(end, 0), 200)), start + jnp.abs(end)
    return chance, 2 * start / (way + jnp.sqrt(way**2 + 8 / jnp.pi))

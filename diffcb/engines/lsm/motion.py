"""One step of the paths, and what the bond pays during it. Default is never sampled: survival weights each path."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from diffcb.contract.schedule import ex_dividend
from diffcb.credit.base import Scene
from diffcb.engines.case import depends_on
from diffcb.engines.lsm.course import Course, Node
from diffcb.rates.base import decayed

Paths = Float[Array, " paths"]

_REACH = 40.0
"""The log of the stock stays this near today's, so that no model sees zero or infinity."""

_MOST_DEFAULTS_A_STEP = 4.0


class Point(NamedTuple):
    level: Paths  # the log of parity
    lift: Paths | None  # how much of that is due to resets
    factor: Paths | None


class Local(NamedTuple):
    """The rates that hold at a point."""

    scene: Scene
    intensity: Array
    growth: Array  # of the stock
    discounting: Array  # with default


class Move(NamedTuple):
    start: Point
    end: Point  # before any dividend
    before: Local
    after: Local
    shocks: tuple[Paths, Paths | None]  # the stock's and the factor's


class Payout(NamedTuple):
    """The value as the step starts is `cash` + `weight` × the value as it ends."""

    cash: Paths
    weight: Paths
    survival: Array  # the chance of no default by hazard
    knocked_out: ArrayLike  # the chance of reaching the default barrier
    forced: ArrayLike  # or a level that forces conversion
    years: Array  # until either, or the step's end


def scene_at(course: Course, node: Node, point: Point, in_step: bool = False) -> Scene:
    case, lift = course.case, 0.0 if point.lift is None else point.lift
    stock = jnp.exp(point.level - lift) / case.today().parity(1.0)
    scene = case.scene(node.t + node.span / 2, stock, span=node.span) if in_step else case.scene(node.t, stock)
    if point.lift is not None:
        scene = scene._replace(conversion_ratio=scene.conversion_ratio * jnp.exp(lift))
    if case.factor_drives_stock:
        scene = scene._replace(short_rate=_short_rate(course, node, point), discount=_discount(course, node, point))
    return scene


def _short_rate(course: Course, node: Node, point: Point) -> Paths:
    return course.case.factor_model.short_rate(node.shift, point.factor)  # type: ignore[union-attr, arg-type]


def _discount(course: Course, node: Node, point: Point) -> Paths:
    assert course.grid is not None and node.discounts is not None and point.factor is not None
    place = (point.factor - course.grid[0]) / (course.grid[1] - course.grid[0])
    cell, logs = jnp.clip(jnp.floor(place), 0, len(course.grid) - 2).astype(int), jnp.log(node.discounts)
    return jnp.exp(logs[cell] + (jnp.clip(place, -len(logs), 2 * len(logs)) - cell) * (logs[cell + 1] - logs[cell]))


def local_at(course: Course, node: Node, point: Point) -> Local:
    case, scene = course.case, scene_at(course, node, point, in_step=True)
    intensity = jnp.minimum(case.credit.intensity(scene), _MOST_DEFAULTS_A_STEP / node.span)
    growth = scene.short_rate - case.carry + case.credit.growth(scene, intensity)
    rate = scene.short_rate if point.factor is None else _short_rate(course, node, point)
    return Local(scene, intensity, growth, rate + intensity + case.credit.extra_discount(scene))


def deviation_of(course: Course, node: Node) -> Float[Array, ""]:
    return course.case.market.volatility * jnp.sqrt(node.span)


def level_after(course: Course, node: Node, start: Point, growth: Array, shock: Paths) -> Paths:
    deviation = deviation_of(course, node)
    level = start.level + (growth * node.span - deviation**2 / 2) + deviation * shock
    return jnp.clip(level, course.spot - _REACH, course.spot + _REACH)


def advance(course: Course, node: Node, start: Point, shocks: Sequence[Paths]) -> Move:
    """Heun's scheme, which is exact for the stock where the rate and the hazard do not depend on the path."""
    before, model, factor, factor_shock = local_at(course, node, start), course.case.factor_model, None, None
    if model is not None and start.factor is not None:
        factor_shock = model.correlation * shocks[0] + jnp.sqrt(1 - model.correlation**2 + 1e-12) * shocks[1]
        # Integrating the reversion keeps the step stable however fast it is.
        speed = -jax.jvp(model.drift, (jnp.asarray(model.start(), float),), (jnp.ones(()),))[1]
        factor = start.factor + model.drift(start.factor) * decayed(speed, node.span)
        diffusion = model.diffusion((start.factor + factor) / 2)
        factor += diffusion * jnp.sqrt(decayed(2 * speed, node.span)) * factor_shock
    guess = Point(level_after(course, node, start, before.growth, shocks[0]), start.lift, factor)
    after = local_at(course, node, guess)
    end = guess._replace(level=level_after(course, node, start, (before.growth + after.growth) / 2, shocks[0]))
    return Move(start, end, before, after, (shocks[0], factor_shock))


def after_dividend(course: Course, node: Node, point: Point) -> Point:
    if not course.shape.has_dividends:
        return point
    scene = scene_at(course, node, point)
    stock = ex_dividend(scene.state, node.kept_fraction, node.cash_dividend)
    return point._replace(level=jnp.log(jnp.maximum(scene.parity(stock), jnp.exp(course.spot - _REACH))))


def barrier_of(course: Course) -> Float[Array, ""] | None:
    """The default barrier as a level, before any reset."""
    today = course.case.today()
    barrier = course.case.credit.barrier_level(today)
    return None if barrier is None else jnp.log(today.parity(barrier))


def payout_of(
    course: Course, node: Node, move: Move, values: tuple[Paths, Paths], states: tuple[Sequence, Sequence]
) -> Payout:
    """`values` estimate the bond at the step's two ends. `states` are the shares of paths with each call and put on."""
    span = node.span
    (start_inflow, start_rate), (end_inflow, end_rate) = (
        _inflow(course, node, local, value) for local, value in zip((move.before, move.after), values, strict=True)
    )
    rate = (start_rate + end_rate) / 2
    weight = jnp.exp(-rate * span)
    cash = decayed(rate, span) * (start_inflow + weight * end_inflow) / (1 + weight) + weight * node.coupon
    survival = jnp.exp(-(move.before.intensity + move.after.intensity) / 2 * span)
    payout = Payout(cash, weight, survival, 0.0, 0.0, span)

    def stopped(chance: Paths, share_of_step: Paths, amount: Array) -> Payout:
        years = share_of_step * span
        paid = jnp.exp(-rate * years) * amount + years * start_inflow / (1 + rate * years / 2)
        return payout._replace(
            cash=payout.cash + chance * (paid - payout.cash),
            weight=payout.weight * (1 - chance),
            years=payout.years + chance * (years - payout.years),
        )

    deviation, start, end = deviation_of(course, node), move.start.level, move.end.level
    for call, state in zip(node.calls, states[0], strict=True):
        for touch, share in zip(call.touches, (state, 1.0), strict=False):
            chance, share_of_step = _crossing(touch.start - start, touch.end - end, deviation)
            chance *= touch.is_live * share
            amount = jnp.maximum(touch.amount, course.case.credit.conversion_value(move.before.scene))
            payout = stopped(chance, share_of_step, amount)._replace(forced=1 - (1 - payout.forced) * (1 - chance))

    if (barrier := barrier_of(course)) is not None:
        barrier = barrier if move.start.lift is None else barrier + move.start.lift
        chance, share_of_step = _crossing(start - barrier, end - barrier, deviation)
        scene = scene_at(course, node, move.start._replace(level=jnp.minimum(start, barrier)), in_step=True)
        amount = _default_value(course, node, scene, values[0])
        if course.shape.is_continuous:  # A holder who can put does so at the last moment.
            for put, state in zip(node.puts, states[1], strict=True):
                amount += state * (barrier <= put.gate.at) * jnp.maximum(put.price - amount, 0)
        payout = stopped(chance, share_of_step, amount)
        payout = payout._replace(knocked_out=chance, forced=(1 - chance) * payout.forced)
    return payout


def _default_value(course: Course, node: Node, scene: Scene, value: Paths) -> Array:
    credit = course.case.credit
    return credit.default_value(scene, value, jnp.where(node.convertible_in_step, credit.conversion_value(scene), 0))


def _inflow(course: Course, node: Node, local: Local, value: Paths) -> tuple[Array, Array]:
    """The payments a year, and the rate that discounts them.

    The part of a recovery that is in proportion to the bond's value lowers the rate, so `value` need not be accurate.
    """

    def recovered(value: Paths) -> Array:
        return _default_value(course, node, local.scene, value)

    if not depends_on(recovered, value):
        return node.flow + local.intensity * recovered(value), local.discounting
    value = lax.stop_gradient(value)
    paid, share = jax.jvp(recovered, (value,), (jnp.ones_like(value),))
    return node.flow + local.intensity * (paid - share * value), local.discounting - local.intensity * share


def _crossing(start: Paths, end: Paths, deviation: Array) -> tuple[Paths, Paths]:
    """The chance that a Brownian bridge between two distances reaches zero, and about how far into the step it does."""
    start, end = jnp.maximum(start, 0) / deviation, end / deviation
    chance, way = jnp.exp(-jnp.minimum(2 * start * jnp.maximum(end, 0), 200)), start + jnp.abs(end)
    return chance, 2 * start / (way + jnp.sqrt(way**2 + 8 / jnp.pi))

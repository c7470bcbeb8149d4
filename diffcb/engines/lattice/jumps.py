"""Reads values where the state jumps to, between nodes and between layers of the conversion ratio."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from diffcb.contract.clauses.base import RATIO
from diffcb.engines.lattice.plan import Plan, Shape
from diffcb.numerics.interpolation import entries, lagrange_weights, local_weights, piece_of
from diffcb.problem.dynamics import default_value, dynamics_at
from diffcb.problem.events import Dividends, jump_at, most_adjustment
from diffcb.problem.pricing import PricingProblem, depends_on
from diffcb.problem.schedule import Schedule

stored = lax.optimization_barrier

_EVEN_UP_TO = 1.0
"""Layers are even in the adjustment up to about here, and then in its log."""

_EVEN_FROM_FLOOR = 0.5
"""Where a reset has a floor, the value changes most near it, so the layers crowd there instead."""

_FEW, _MANY = 6, 8
_MOST_ADJUSTMENT = {_FEW: 2.5, _MANY: 1.9}
"""By the number of layers. Beyond it the ratio is taken to stop rising."""

_PAST_FLOOR = np.expm1(np.linspace(0, 0.5, 4))
"""Dividends can raise the ratio past a reset's floor, where the value has a kink. So a second set of layers starts on
the last of the first, and reaches this much further."""


def ratio_layers(problem: PricingProblem, shape: Shape) -> int:
    """One, unless the ratio depends on the path and something besides parity tells the stock from it.

    None at all, if its mean serves instead.
    """
    if not (shape.has_resets or _is_protected(problem, shape)):
        return 1

    def models(one: PricingProblem, adjustment: Array) -> tuple:
        now = one.market_state(0.0, one.market.spot, adjustment=adjustment)
        return dynamics_at(one, now), default_value(one, now, jnp.ones(()), jnp.ones(()))

    def dividend(one: PricingProblem, adjustment: Array) -> tuple:
        unit = jnp.ones(())
        jump = jump_at(one, (unit, unit), Dividends(unit, unit), unit, adjustment)
        return jump.state, jump.paid

    if shape.has_reset_floor and _is_protected(problem, shape):
        return _FEW + len(_PAST_FLOOR) - 1
    if depends_on(lambda moved: jax.vmap(models, (0, None))(problem, moved), 0.0):
        return _MANY
    if shape.has_reset_floor:
        return _FEW
    if shape.has_dividends and depends_on(lambda moved: jax.vmap(dividend, (0, None))(problem, moved), 0.0):
        return _FEW if shape.has_resets else 0 if RATIO in shape.forgets else _MANY
    return 1


def _is_protected(problem: PricingProblem, shape: Shape) -> bool:
    return shape.has_dividends and "ratio_growth" in problem.parts


def adjustments_of(problem: PricingProblem, plan: Plan, shape: Shape, layers: int) -> Float[Array, " layers"]:
    """One bond's layers."""
    count = layers if layers in _MOST_ADJUSTMENT else _FEW
    most = jnp.asarray(_MOST_ADJUSTMENT[count])
    if shape.has_reset_floor or not _is_protected(problem, shape):
        resets = jax.tree.map(jnp.append, plan.dated_resets, plan.reset_windows)
        allowed = jnp.where(resets.start <= resets.end, most_adjustment(problem, resets.index), 0)
        most = jnp.clip(allowed.max(), 0.01, most)
    scale = _scale(most, shape.has_reset_floor)
    found = scale * jnp.expm1(jnp.log1p(most / scale) * np.linspace(0, 1, count))
    return found if count == layers else jnp.append(found, most + _EVEN_UP_TO * _PAST_FLOOR[1:])


class MeanAdjustment(NamedTuple):
    """What earlier dividends have added to the log of the ratio, on average over the paths that reach each state.

    A cash dividend adds in inverse proportion to the stock, whose log is a Brownian bridge from today's.
    """

    at_spot: Float[Array, " steps"]  # as each step ends
    power: Float[Array, " steps"]  # how far along the bridge they fell, on average

    @classmethod
    def of(cls, problem: PricingProblem, schedule: Schedule) -> "MeanAdjustment":
        (spot, volatility), t = problem.state_today(), schedule.times[1:]
        each: Any = jump_at(problem, (t, t), schedule.dividends, spot, jnp.zeros(())).adjustment
        total, first, second = (jnp.append(0, jnp.cumsum(each * t**order)[:-1]) for order in range(3))
        power = first / (total + 1e-12) / t
        variance = volatility**2 * (first - second / t) / (total + 1e-12)
        return cls(total * jnp.exp(jnp.minimum(variance / 2, 10)), power)

    def at(self, step: Array | int, over_spot: Array) -> Array:
        mean = self.at_spot[step] * jnp.exp(-self.power[step] * jnp.log(over_spot))
        return jnp.minimum(mean, _MOST_ADJUSTMENT[_MANY])


def may_outgrow_layers(problem: PricingProblem, schedule: Schedule) -> Bool[Array, ""]:
    """Whether the stock may well fall as low as its dividends, near which a protected ratio grows without limit."""
    spot, volatility = problem.state_today()
    deviation = volatility * jnp.sqrt(problem.maturity)
    return schedule.dividends.cash.sum() > spot * jnp.exp(-deviation - deviation**2 / 2)


def _scale(most: Array, has_floor: bool) -> Array | float:
    """Layers are even in log(1 + adjustment / scale)."""
    return -most - _EVEN_FROM_FLOOR if has_floor else _EVEN_UP_TO


class JumpStencil(NamedTuple):
    """For each node and layer of the ratio."""

    first: Int[Array, "#nodes #ratios 1 bonds"]  # of the four nodes around it
    weights: list[Float[Array, "#nodes #ratios 1 bonds"]]  # of those
    layer_weights: Float[Array, "ratios #nodes #ratios 1 bonds"] | None  # None if each layer stays in itself
    mixes_first: bool  # whether `layer_weights` are by the node that is reached, not the one that is left

    def read(self, values: Float[Array, "nodes layers factor bonds"], ratios: int) -> Array:
        _, layers, factor, bonds = values.shape
        values = values.reshape(len(values), ratios, -1, bonds)

        def between_nodes(values: Array) -> Array:
            return _weighed(self.weights, values, self.first)

        if self.layer_weights is None:
            found = between_nodes(values)
        elif self.mixes_first:
            found = between_nodes(stored(sum(w * values[:, k, None] for k, w in enumerate(self.layer_weights))))
        else:
            found = sum(w * between_nodes(values[:, k, None]) for k, w in enumerate(self.layer_weights))  # type: ignore[assignment]
        return found.reshape(-1, layers, factor, bonds)


def _weighed(weights: list[Array], values: Array, first: Array) -> Array:
    """Stored, since a loop that gathers is not vectorised."""
    return stored(sum(weight * entries(values[k:], first) for k, weight in enumerate(weights)))


def stencil_of(
    states: Float[Array, "nodes 1 1 bonds"],
    lowest: Int[Array, "*bonds"] | int,
    layers: Float[Array, "ratios bonds"] | None,
    has_floor: bool,
    state: Float[Array, "#nodes #ratios 1 bonds"],
    adjustment: Float[Array, "#nodes ratios 1 bonds"] | None,
    mixes_first: bool = False,
) -> JumpStencil:
    """By a cubic between the nodes, and by a line beyond them."""
    knots, point = lax.stop_gradient(states), stored(lax.stop_gradient(state))
    first = stored(jnp.clip(piece_of(point, knots) - 1, lowest, len(states) - 4))

    def weights_at(point: Array) -> list[Array]:
        under, over = (point - near[0]) / (near[1] - near[0]), (point - near[2]) / (near[3] - near[2])
        lines: Any = (1 - under, under, 0, 0), (0, 0, 1 - over, over)
        each = zip(lagrange_weights(point, near), *lines, strict=True)
        return [jnp.where(under < 0, low, jnp.where(over > 1, high, cubic)) for cubic, low, high in each]

    unit = stored(1 / (point + knots[0]))  # so that no product overflows
    near = [stored(entries(knots[k:], first) * unit) for k in range(4)]
    weights, slopes = jax.tree.map(stored, jax.jvp(weights_at, (point * unit,), (unit,)))
    # The nodes move so smoothly that moving the point against them gives the same derivatives, for far less.
    moved = stored(state - lax.stop_gradient(state) - _weighed(weights, states - knots, first))
    weights = [weight + slope * moved for weight, slope in zip(weights, slopes, strict=True)]
    if layers is None or adjustment is None:
        return JumpStencil(first, weights, None, False)
    return JumpStencil(first, weights, stored(_layer_weights(layers, has_floor, adjustment)), mixes_first)


def _layer_weights(
    layers: Float[Array, "ratios bonds"], has_floor: bool, adjustment: Array
) -> Float[Array, "ratios ..."]:
    def even(layers: Array, has_floor: bool, adjustment: Array) -> Array:
        within = jnp.where(adjustment > layers[-1] + 1e-9, layers[-1], adjustment)
        scale = _scale(layers[-1], has_floor)
        place = (len(layers) - 1) * jnp.log1p(within / scale) / jnp.log1p(layers[-1] / scale)
        return local_weights(stored(place), len(layers))

    if len(layers) in _MOST_ADJUSTMENT:
        return even(layers, has_floor, adjustment)
    floor = layers[_FEW - 1]
    past = jnp.where(adjustment > floor + 1e-9, adjustment - floor, 0)
    below, above = even(layers[:_FEW], True, adjustment), even(layers[_FEW - 1 :] - floor, False, past)
    return jnp.concatenate([below[:-1], below[-1:] + above[:1] - 1, above[1:]])

"""The tree of a Gaussian factor, fitted by forward induction so that it reprices the curve at every step."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from diffcb.numerics.roots import newton
from diffcb.rates.base import ShortRateModel

LARGEST_EXPONENT = 30.0
"""Rates and hazards are capped at this much a step, by when nothing is left of a payment."""

_DEVIATIONS = 5
_NEWTON_STEPS = 8


class RateTree(NamedTuple):
    """Today's row is the middle one. Branches are down, level and up."""

    rates: Float[Array, "steps rows"]
    discounts: Float[Array, "nodes rows"]  # the price of 1 paid at the last node
    is_reached: Bool[Array, "steps rows"]
    targets: Int[Array, "2 3 rows"]  # from even steps, and from odd ones
    chances: Float[Array, "3 rows"]
    lean: Float[Array, ""]  # correlation × the factor's deviation / the distance from down to up

    def next_rows(self, step: Array, values: Float[Array, "rows ..."]) -> Float[Array, "3 rows ..."]:
        return values[self.targets[step % 2]]


def rate_tree(model: ShortRateModel, log_discounts: Float[Array, " nodes"], span: Float[Array, ""]) -> RateTree:
    steps = len(log_discounts) - 1
    factors, targets, chances, lean = (_binomial if model.is_binomial else _trinomial)(model, steps, span)
    rows = factors.shape[1]

    def forwards(prices: Array, at: tuple[Array, Array]) -> tuple[Array, Any]:
        """`prices` are Arrow–Debreu's, scaled to add up to 1."""
        step, forward = at

        def rates_at(shift: Array) -> Array:
            return jnp.clip(
                model.short_rate(shift, factors[step % 2]), -LARGEST_EXPONENT / span, LARGEST_EXPONENT / span
            )

        def miss(shift: Array) -> Array:
            return jnp.log((prices * jnp.exp((forward - rates_at(shift)) * span)).sum())

        shift = newton(miss, model.shift_for(forward), _NEWTON_STEPS)
        rates = rates_at(shift) * jnp.where(jnp.abs(miss(shift)) < jnp.finfo(shift.dtype).eps ** 0.5, 1, jnp.nan)
        carried = prices * jnp.exp((forward - rates) * span)
        return jnp.zeros(rows).at[targets[step % 2]].add(chances * carried), (rates, prices > 1e-12)

    start = jnp.zeros(rows).at[rows // 2].set(1)
    _, (rates, is_reached) = lax.scan(forwards, start, (jnp.arange(steps), -jnp.diff(log_discounts) / span))

    def backwards(later: Array, at: tuple[Array, Array]) -> tuple[Array, Array]:
        now = jnp.exp(-at[1] * span) * (chances * later[targets[at[0] % 2]]).sum(0)
        return now, now

    _, discounts = lax.scan(backwards, jnp.ones(rows), (jnp.arange(steps), rates), reverse=True)
    discounts = jnp.concatenate([discounts, jnp.ones((1, rows))])
    return RateTree(rates, discounts, is_reached, targets, chances, model.correlation * jnp.asarray(lean))


def _trinomial(model: ShortRateModel, steps: int, span: Array) -> tuple[Array, Array, Array, float]:
    """Hull and White's (1994), which turns inwards at row ceil(0.184 / (reversion × step))."""
    half = min(steps, math.ceil(_DEVIATIONS * math.sqrt(steps / 3)) + 2)
    rows = np.arange(-half, half + 1)
    pull = jnp.minimum(model.reversion() * span, 1)
    edge = lax.stop_gradient(jnp.ceil(0.184 / jnp.maximum(pull, 1e-9) - 1e-9))
    row = jnp.clip(rows, -edge, edge)
    level = jnp.clip(row, 1 - edge, edge - 1)
    miss = row * (1 - pull) - level
    chances = jnp.stack([1 / 6 + (miss**2 - miss) / 2, 2 / 3 - miss**2, 1 / 6 + (miss**2 + miss) / 2])
    targets = jnp.clip(level.astype(jnp.int32) + np.array([[-1], [0], [1]]) + half, 0, 2 * half)
    factor = row * model.volatility * jnp.sqrt(3 * span)
    return jnp.stack([factor, factor]), jnp.stack([targets, targets]), chances, 1 / math.sqrt(12)


def _binomial(model: ShortRateModel, steps: int, span: Array) -> tuple[Array, Array, Array, float]:
    """Black, Derman and Toy's. At odd steps every row stands one deviation higher."""
    half = min(steps // 2 + 1, math.ceil(_DEVIATIONS * math.sqrt(steps) / 2) + 2)
    rows = np.arange(-half, half + 1)
    factors = (2 * rows + np.array([[0], [1]])) * model.volatility * jnp.sqrt(span)
    targets = np.clip(rows + half + np.array([[-1, 0, 0], [0, 0, 1]])[..., None], 0, 2 * half)
    chances = np.array([[0.5], [0], [0.5]]) * np.ones(len(rows))
    return factors, jnp.asarray(targets), jnp.asarray(chances), 0.5

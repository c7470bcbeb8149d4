"""Finite differences for ½σ²S² ∂²/∂S² + growth × S ∂/∂S on uneven nodes."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from diffcb.engines.lattice.cells import either_side
from diffcb.numerics.tridiagonal import Operator

_LEAN = 0.4
"""How far a weight may go negative, against the upwind one. Central differences without diffusion would need 0.5."""


def differences(
    states: Float[Array, "nodes 1 1 bonds"],
    lowest: Int[Array, ""] | int,
    longest_step: Float[Array, " bonds"],
    both_ends: bool,
) -> Callable[[Array, Array], Operator]:
    """The operator as a function of growth and volatility, which is cheap enough to call at every step.

    It is exact for S and for log S. Where growth far outruns diffusion it leans upwind, and the ends have no gamma.
    """
    rises = jnp.diff(states, axis=0) / states[:-1]
    down, up = either_side(jnp.log1p(rises))
    fall, rise = either_side(rises / (1 + rises))[0], either_side(rises)[1]
    scale = 1 / (down * (rise - up) + up * (down - fall))
    per_variance, per_growth = rise * scale / 2, (rise - up) * scale
    per_fall, per_rise = 1 / fall, 1 / rise
    place = jnp.arange(len(states))[:, None, None, None]
    is_first, is_last = place <= lowest, place == len(states) - 1
    # An end whose weight is negative must not cancel the pivot that elimination starts from.
    least = -2.5 / longest_step

    def operator(growth: Array, volatility: Array) -> Operator:
        upwind = -growth * per_fall
        lower = _at_least(
            volatility**2 * per_variance - growth * per_growth, jnp.where(upwind > 0, 1 - _LEAN, _LEAN) * upwind
        )
        lower = jnp.where(is_first, 0, jnp.where(is_last, _at_least(upwind, least) if both_ends else upwind, lower))
        upper = jnp.where(is_last | (place < lowest), 0, (growth + lower * fall) * per_rise)
        upper = jnp.where(is_first, _at_least(upper, least), upper)
        return Operator(lower, upper, jnp.zeros(()))

    return operator


def _at_least(values: Array, least: Array) -> Array:
    return jnp.where(values < least, least, values)

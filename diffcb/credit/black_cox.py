"""Closed forms for a lognormal firm with a barrier (Black and Cox). Amounts are in units of the discounted debt."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

Numbers = Float[Array, "..."]


class Boundary(NamedTuple):
    """The log of the barrier over the discounted debt, which moves evenly from one value to the other."""

    now: Numbers
    at_maturity: Numbers


@jax.jit
def equity(distance: Numbers, deviation: Numbers, boundary: Boundary) -> tuple[Numbers, Numbers]:
    """A down-and-out call on the firm struck at the debt, and its derivative in `distance`.

    `distance` is the log of the firm over the barrier, and `deviation` that of the firm's log until maturity.
    """
    strike = jnp.where(boundary.at_maturity > 0, boundary.at_maturity, 0)  # no survivor ends below the barrier
    firm, mirrored, unit = boundary.now + distance, boundary.now - distance, 1 / deviation
    power = 1 - 2 * (boundary.now - boundary.at_maturity) * unit**2
    d, image_d = ((boundary.now - strike + side * distance) * unit - deviation / 2 for side in (1, -1))
    # The image's weight can overflow where its probability underflows, but their product is one density.
    density = _density(d)
    image_density = density * jnp.exp(-2 * distance * (strike - boundary.at_maturity) * unit**2)
    weight, scale = jnp.exp(jnp.minimum(power * distance, 50)), jnp.exp(strike)

    assets = _weighted_normal(d + deviation, jnp.exp(firm), scale * density)
    image_assets = _weighted_normal(image_d + deviation, weight * jnp.exp(mirrored), scale * image_density)
    image = image_assets - _weighted_normal(image_d, weight, image_density)
    value = assets - _weighted_normal(d, 1, density) - image
    return value, assets + image_assets - power * image + (scale - 1) * (density + image_density) * unit


def passage_chance(distance: Numbers, drift: Numbers, deviation: Numbers, margin: ArrayLike = 0.0) -> Numbers:
    """The chance that a Brownian motion which starts `distance` above a barrier touches it, or ends within `margin`.

    `drift` and `deviation` are those of its whole move.
    """
    d, image_d = (margin - distance - drift) / deviation, (drift - distance - margin) / deviation
    density, weight = _density(d), jnp.exp(jnp.minimum(-2 * distance * drift / deviation**2, 50))
    image_density = density * jnp.exp(-2 * distance * margin / deviation**2)
    return _weighted_normal(d, 1, density) + _weighted_normal(image_d, weight, image_density)


def _density(d: Numbers) -> Numbers:
    return jnp.exp(-0.5 * (d**2 + math.log(2 * math.pi)))


def _weighted_normal(d: Numbers, weight: ArrayLike, weighted_density: Numbers) -> Numbers:
    """weight × N(d), given weight × N'(d). The weight is read only where d is positive."""
    tail = weighted_density * _mills_ratio(jnp.where(d > 0, d, -d))
    # Fused with its three neighbours, its derivative would be too long a loop to vectorise.
    return lax.optimization_barrier(jnp.where(d > 0, weight - tail, tail))


@jax.custom_jvp
@jax.jit
def _mills_ratio(d: Numbers) -> Numbers:
    """N(−d) / N'(d) for d ≥ 0. One polynomial costs a fraction of `erfcx`, which evaluates several."""
    total, x = jnp.zeros_like(d), (_MILLS_SCALE - d) / (_MILLS_SCALE + d)
    for coefficient in _mills_coefficients():
        total = total * x + coefficient
    # Ending on a division keeps the compiler from copying the polynomial into everything that uses it.
    return total / (_MILLS_SCALE + d)


_mills_ratio.defjvps(lambda tangent, ratio, d: tangent * (d * ratio - 1))
_MILLS_SCALE, _MILLS_DEGREE = 5.0, 21


@functools.cache
def _mills_coefficients() -> list[float]:
    """Highest power first."""
    from scipy.special import erfcx

    def exact(x: Any) -> Any:
        d = _MILLS_SCALE * (1 - x) / (1 + x)
        return math.sqrt(math.pi / 2) * erfcx(d / math.sqrt(2)) * (_MILLS_SCALE + d)

    return np.polynomial.chebyshev.cheb2poly(np.polynomial.chebyshev.chebinterpolate(exact, _MILLS_DEGREE))[
        ::-1
    ].tolist()

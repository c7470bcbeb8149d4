"""Black's formula, for whole grids at each time step."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

# Hart (1968), approximation 5666: the normal tail over exp(−x²/2), good to 1e-15 of the whole. XLA's `erf` is not
# vectorised, and takes ten times as long.
_ABOVE = (
    0.0352624965998911,
    0.700383064443688,
    6.37396220353165,
    33.912866078383,
    112.079291497871,
    221.213596169931,
    220.206867912376,
)
_BELOW = (
    0.0883883476483184,
    1.75566716318264,
    16.064177579207,
    86.7807322029461,
    296.564248779674,
    637.333633378831,
    793.826512519948,
    440.413735824752,
)


@jax.custom_jvp
def expected_maximum(forward: Array, strike: Array, deviation: Array) -> Array:
    """The mean of the larger of `strike` and a lognormal amount, whose mean is `forward`. All are positive."""
    in_forward, in_strike, _ = _slopes(forward, strike, deviation)
    return forward * in_forward + strike * in_strike


@expected_maximum.defjvp
def _expected_maximum_jvp(at: tuple, moved: tuple) -> tuple[Array, Array]:
    in_forward, in_strike, in_deviation = lax.optimization_barrier(_slopes(*at))
    value = at[0] * in_forward + at[1] * in_strike
    return value, in_forward * moved[0] + in_strike * moved[1] + in_deviation * moved[2]


def _slopes(forward: Array, strike: Array, deviation: Array) -> tuple[Array, Array, Array]:
    distance = lax.optimization_barrier(jnp.log(forward / strike)) / deviation
    (in_forward, density), (in_strike, _) = _normal(deviation / 2 + distance), _normal(deviation / 2 - distance)
    return in_forward, in_strike, forward * density


def _normal(x: Array) -> tuple[Array, Array]:
    """The distribution function and the density."""
    size = jnp.where(x < 0, -x, x)
    size = jnp.where(size < 12, size, 12)
    above, below = (functools.reduce(lambda total, term: total * size + term, terms) for terms in (_ABOVE, _BELOW))
    bell = jnp.exp(-(size**2) / 2)
    tail = bell * above / below
    return jnp.where(x < 0, tail, 1 - tail), bell / math.sqrt(2 * math.pi)

"""Each node stands for the cell around it, so that a kink or a jump between nodes leaves no sawtooth."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from diffcb.numerics.sweeps import Rows
from diffcb.problem.decision import positive_share


def either_side(gaps: Array) -> tuple[Array, Array]:
    """The gap below each node and the gap above it. An end's one gap serves for both."""
    return jnp.concatenate([gaps[:1], gaps]), jnp.concatenate([gaps, gaps[-1:]])


def across_cell(values: Rows) -> Rows:
    """How much values rise across each node's cell."""
    if jnp.ndim(values) < 4 or len(values) == 1:
        return jnp.zeros(())
    # Where each node is many times the last, a cell centred on it would reach below zero, and take in a remote kink.
    inner = jnp.minimum((values[2:] - values[:-2]) / 2, jnp.abs(values[1:-1]))
    return lax.pad(inner, jnp.zeros((), inner.dtype), [(1, 1, 0)] + [(0, 0, 0)] * (inner.ndim - 1))


def share_past(parity: Rows, level: Array, direction: int) -> Rows:
    gain, width = direction * (parity - level), lax.stop_gradient(across_cell(parity))
    return lax.optimization_barrier(positive_share(gain, width))


def share_above(parity: Rows, level: Array) -> Rows:
    """Under a hat two cells wide. A jump's error then does not depend on where it falls, and so extrapolates away."""
    logs = jnp.log(parity)
    place = jnp.clip((logs - jnp.log(level)) / lax.stop_gradient(jnp.asarray(jnp.gradient(logs, axis=0))), -1, 1)
    return 0.5 + place * (1 - jnp.abs(place) / 2)


def rate_share_above(parity: Rows, level: Array) -> Rows:
    """For a rate, under a hat that reaches just to each neighbour. Close nodes differ, so it is no good for values."""
    past, (down, up) = jnp.log(parity / level), either_side(lax.stop_gradient(jnp.diff(jnp.log(parity), axis=0)))
    lower, upper = down * (1 - jnp.clip(1 - past / down, 0, 1) ** 2), up * jnp.clip(1 + past / up, 0, 1) ** 2
    return (lower + upper) / (down + up)

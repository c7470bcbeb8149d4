"""Arithmetic on a layer: values at nodes that are equally spaced in the log of the stock, along the last axis.

A long tree keeps only the nodes that have a chance of being reached. Beyond them a value is linear in the stock.
"""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from diffcb.engines.tree.schemes import Three

_DEVIATIONS = 5.2
_MARGIN = 2


def width(steps: int, stride: int) -> int:
    """How many nodes to keep in a layer: whole vectors of them. The middle one is the first of the upper half."""
    half = min(2 * steps // stride, math.ceil(_DEVIATIONS * math.sqrt(steps) / stride)) + 5
    return 16 * math.ceil(half / 8)


def _extended(values: Float[Array, "rows nodes"], spacing: Array) -> Float[Array, "rows nodes+4"]:
    beyond = jnp.arange(1, _MARGIN + 1) * spacing
    first, last = values[:, :1], values[:, -1:]
    below = first + (values[:, 1:2] - first) * (jnp.expm1(-beyond[::-1]) / jnp.expm1(spacing))
    above = last + (values[:, -2:-1] - last) * (jnp.expm1(beyond) / jnp.expm1(-spacing))
    # Left to itself, XLA builds this once for each slice that is taken from it.
    return lax.optimization_barrier(jnp.concatenate([below, values, above], axis=1))


def stencil(offset: Int[Array, ""], weights: Three) -> Float[Array, "5"]:
    """Three weights around a node that is at most one away, as five around the node itself."""
    places = jnp.arange(-_MARGIN, _MARGIN + 1)
    return sum(jnp.where(places == offset + branch - 1, weight, 0) for branch, weight in enumerate(weights))  # type: ignore[return-value]


def weighted_alike(values: Float[Array, "rows nodes"], weights: Float[Array, "5"], spacing: Array) -> Array:
    """The sum over each node's branches, when all nodes branch alike."""
    nodes, wide = values.shape[1], _extended(values, spacing)
    return sum(weights[place] * wide[:, place : place + nodes] for place in range(len(weights)))  # type: ignore[return-value]


def weighted(
    values: Float[Array, "rows nodes"], offset: Int[Array, "rows nodes"], weights: Three, spacing: Array
) -> Array:
    """The sum over each node's branches, the middle one of which is `offset` nodes away."""
    nodes, wide = values.shape[1], _extended(values, spacing)
    wanted = jnp.broadcast_to(jnp.arange(nodes) + offset, values.shape)
    middle = jnp.clip(wanted, -1, nodes)
    total = sum(
        weight * jnp.take_along_axis(wide, middle + _MARGIN + branch - 1, axis=1, mode="promise_in_bounds")
        for branch, weight in enumerate(weights)
    )
    # A stair can lead far above the last node, and the shares there are worth as much as the chance is small.
    shares = (wide[:, -2:-1] - wide[:, -3:-2]) / -jnp.expm1(-spacing)
    growth = weights[0] * jnp.exp(-spacing) + weights[1] + weights[2] * jnp.exp(spacing)
    return total + shares * growth * (jnp.exp(jnp.maximum(wanted - middle, 0) * spacing) - 1)


def interpolated(values: Float[Array, "rows nodes"], ratio: Float[Array, " points"], spacing: Array) -> Array:
    """The values where the stock is `ratio` times the middle node's, by a cubic in the stock."""
    half = values.shape[1] // 2
    lowest, highest = jnp.exp(-half * spacing), jnp.exp((half - 1) * spacing)
    inside = jnp.clip(ratio, lowest, highest)
    first = jnp.clip(jnp.floor(jnp.log(inside) / spacing).astype(jnp.int32) - 1, -half, half - 4)
    x, knots = inside * jnp.exp(-first * spacing), [jnp.exp(knot * spacing) for knot in range(4)]
    total = sum(
        values[:, first + half + i] * math.prod((x - knots[j]) / (knots[i] - knots[j]) for j in range(4) if j != i)
        for i in range(4)
    )
    low_slope = (values[:, 1:2] - values[:, :1]) / (lowest * jnp.expm1(spacing))
    high_slope = (values[:, -2:-1] - values[:, -1:]) / (highest * jnp.expm1(-spacing))
    return total + (ratio - inside) * jnp.where(ratio < inside, low_slope, high_slope)

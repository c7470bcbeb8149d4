"""Interpolation that is differentiable in its knots, too."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float


def linear(x: ArrayLike, knots: Float[Array, " knots"], values: Sequence[Array] | Array) -> Array:
    """Flat outside the knots, which may repeat. A sum of ramps, since for a few knots that beats a search."""
    per_gap, total = 1 / jnp.maximum(jnp.diff(knots), 1e-12), values[0]
    for k in range(len(knots) - 1):
        total += (values[k + 1] - values[k]) * jnp.clip((x - knots[k]) * per_gap[k], 0, 1)
    return total


def bilinear(
    y: ArrayLike,
    x: ArrayLike,
    rows: Float[Array, " rows"],
    columns: Float[Array, " columns"],
    table: Float[Array, "rows columns"],
) -> Array:
    """Flat outside the table. It is quick where many `x` share one `y`."""
    passed = jnp.clip((jnp.asarray(y)[..., None] - rows[:-1]) / jnp.maximum(jnp.diff(rows), 1e-12), 0, 1)
    row = table[0] + passed @ jnp.diff(table, axis=0)
    return linear(x, columns, jnp.moveaxis(row, -1, 0))


def lagrange_weights(x: ArrayLike, knots: Sequence[Array] | Array) -> list[Array]:
    """The weight of each knot's value in the polynomial through them all."""
    count = len(knots)
    return [
        jnp.asarray(math.prod((x - knots[j]) / (knots[k] - knots[j]) for j in range(count) if j != k))
        for k in range(count)
    ]


def local_weights(position: Array, count: int, points: int = 4) -> Float[Array, "count ..."]:
    """The weight of each of the knots 0 to `count` − 1, in the polynomial through the `points` nearest `position`."""
    points = min(points, count)
    first = jnp.clip(jnp.floor(lax.stop_gradient(position)) - (points - 1) // 2, 0, count - points)
    place = jnp.arange(count).reshape(-1, *[1] * jnp.ndim(position)) - first
    return jnp.select([place == k for k in range(points)], lagrange_weights(position - first, jnp.arange(points)), 0.0)

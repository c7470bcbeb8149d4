"""Interpolation that is differentiable in its knots, too."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int


def linear(x: ArrayLike, knots: Float[Array, " knots"], values: Float[Array, "knots ..."]) -> Array:
    """Flat outside the knots, which may repeat. Pieces are counted, since for a few that beats a search."""
    slopes = jnp.diff(values, axis=0) / jnp.maximum(jnp.diff(knots), 1e-12).reshape(-1, *[1] * (values.ndim - 1))
    x, flat = lax.optimization_barrier(jnp.asarray(x)), jnp.zeros_like(values[:1])
    starts = values[:-1] - slopes * knots[:-1].reshape(-1, *[1] * (values.ndim - 1))
    piece = lax.optimization_barrier(sum((x >= knot).astype(jnp.int32) for knot in knots))

    def of_piece(*rows: Array) -> Array:
        table, depth = jnp.concatenate(rows), max(jnp.ndim(x), values.ndim - 1)
        table = jnp.expand_dims(table, range(1, depth + 2 - table.ndim))
        return lax.optimization_barrier(entries(table, jnp.array(piece, ndmin=depth + 1))[0])

    return of_piece(values[:1], starts, values[-1:]) + x * of_piece(flat, slopes, flat)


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


def piece_of(x: Float[Array, "points ..."], knots: Float[Array, "knots ..."]) -> Int[Array, "points ..."]:
    """The last knot below each `x`, or 0. By bisection, in a third of the time of `searchsorted`."""
    found, left = jnp.zeros(x.shape, jnp.int32), len(knots)
    while left > 1:
        half = left // 2
        found = lax.optimization_barrier(jnp.where(entries(knots[half:], found) < x, found + half, found))
        left -= half
    return found


def entries(values: Array, places: Int[Array, "points ..."]) -> Array:
    """Along the first axis. The others broadcast. Unsigned places need no test for counting from the end."""
    return jnp.take_along_axis(values, places.astype(jnp.uint32), axis=0, mode="promise_in_bounds")


def lagrange_weights(x: ArrayLike, knots: Sequence[Array] | Array) -> list[Array]:
    """The weight of each knot's value in the polynomial through them all."""
    count = len(knots)
    return [
        jnp.asarray(math.prod(x - knots[j] for j in others) / math.prod(knots[k] - knots[j] for j in others))
        for k, others in enumerate(set(range(count)) - {k} for k in range(count))
    ]


def jet_through(knots: Float[Array, "knots n"], values: Float[Array, "knots n"], x: Float[Array, " n"]) -> Array:
    """The value and first two derivatives at `x` of the polynomial through all the points, by Neville's scheme."""
    gaps, orders = x - knots, jnp.arange(3.0)[:, None, None]

    def widen(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        jets, far = carry[0], jnp.roll(carry[1], -1, axis=0)
        following = jnp.roll(jets, -1, axis=1)
        return (gaps * following - far * jets + orders * jnp.roll(following - jets, 1, axis=0)) / (gaps - far), far

    return lax.fori_loop(1, len(knots), widen, (values * (orders == 0), gaps))[0][:, 0]


def local_weights(position: Array, count: int, points: int = 4) -> Float[Array, "count ..."]:
    """The weight of each of the knots 0 to `count` − 1, in the polynomial through the `points` nearest `position`."""
    points = min(points, count)
    first = jnp.clip(jnp.floor(lax.stop_gradient(position)) - (points - 1) // 2, 0, count - points)
    place = jnp.arange(count).reshape(-1, *[1] * jnp.ndim(position)) - first
    return jnp.select([place == k for k in range(points)], lagrange_weights(position - first, jnp.arange(points)), 0.0)

"""The regression: cubic splines in the log of parity, one for each regressor that multiplies them.

What is fitted is (value − parity) / (100 + parity), which is bounded and about equally noisy everywhere. Penalties make
an empty stretch continue its neighbours, and make a regressor that is constant or collinear fall back on the pooled
fit.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from diffcb.engines.lsm.motion import Paths

CELLS = 25
_SIZE = CELLS + 3
_CUTOFF = 0.4
# Each penalty weighs as much as this many paths.
_BEND, _REGRESSOR_BEND, _REGRESSOR_SLOPE, _REGRESSOR_SIZE = 0.05, 0.05, 0.01, 1e-3


class Spline(NamedTuple):
    knots: Float[Array, " knots"]
    cubics: Float[Array, "regressors 4 cells"]  # in the share of the way across each cell


class Estimate(NamedTuple):
    value: Paths
    slope: Paths  # in the log of parity
    bend: Paths  # parity² × the second derivative in parity


class SplineAt:
    """A spline at each path's level, ready for any regressors."""

    def __init__(self, spline: Spline, level: Paths) -> None:
        cell, self._way, width = _place(spline.knots, level)
        self._width = jnp.where(_is_within(spline.knots, level), width, jnp.inf)
        self._cubics = [[_take(terms, cell) for terms in cubic] for cubic in spline.cubics]
        self._parity = jnp.exp(level)

    def estimate(self, regressors: Sequence[ArrayLike]) -> Estimate:
        a, b, c, d = self._combined(regressors)
        t, parity = self._way, self._parity
        fitted = a + t * (b + t * (c + t * d))
        first, second = (b + t * (2 * c + 3 * t * d)) / self._width, (2 * c + 6 * t * d) / self._width**2
        return Estimate(
            value=parity + (100 + parity) * fitted,
            slope=parity * (1 + fitted) + (100 + parity) * first,
            bend=2 * parity * first + (100 + parity) * (second - first),
        )

    def change(self, regressors: Sequence[ArrayLike]) -> Paths:
        """The change in the value for these changes in the regressors."""
        return self.estimate(regressors).value - self._parity

    def _combined(self, regressors: Sequence[ArrayLike]) -> list:
        pairs = [pair for pair in zip(regressors, self._cubics, strict=True) if pair[0] is not None]
        return [sum(regressor * cubic[power] for regressor, cubic in pairs) for power in range(4)]


def _take(table: Array, cell: Array) -> Array:
    return table.at[cell].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _is_within(knots: Array, level: Paths) -> Array:
    return (knots[0] <= level) & (level <= knots[-1])


def _place(knots: Array, level: Paths) -> tuple[Array, Paths, Paths]:
    """Each path's cell, its share of the way across, and the cell's width. Beyond the knots the fit is flat."""
    cell = (level >= knots[1:-1, None]).sum(axis=0, dtype=jnp.int32)
    width = _take(jnp.diff(knots), cell)  # type: ignore[arg-type]
    return cell, jnp.clip((level - _take(knots, cell)) / width, 0, 1), width  # type: ignore[arg-type, return-value]


def knots_between(
    low: Array, high: Array, centres: Float[Array, " centres"], scales: Array, weights: Array
) -> Float[Array, " knots"]:
    """Knots that crowd within `scales` of each centre, and thin out in proportion to the distance beyond."""

    def rank(level: Array) -> Array:
        away = (level[..., None] - centres) / scales
        return (weights * jnp.sign(away) * jnp.log(jnp.abs(away) + jnp.sqrt(away**2 + 1))).sum(axis=-1)

    wanted = jnp.linspace(rank(low), rank(high), CELLS + 1)

    def halve(index: Array, knots: Array) -> Array:
        return knots + jnp.sign(wanted - rank(knots)) * (high - low) * 0.5 ** (index + 2.0)

    knots = lax.fori_loop(0, 14, halve, jnp.full(CELLS + 1, (low + high) / 2))
    return knots + 2e-4 * (high - low) * (jnp.arange(CELLS + 1) - CELLS / 2)


def regress(knots: Array, blur: Array, level: Paths, regressors: Sequence[ArrayLike], values: Paths) -> Spline:
    """The first regressor is 1. Near each knot, detail much finer than `blur` is taken for noise."""
    cell, way, _ = _place(knots, level)
    parity, count = jnp.exp(level), len(regressors)
    columns = [_is_within(knots, level) * regressor * jnp.ones_like(way) for regressor in regressors]
    rows, others = np.triu_indices(count)
    products = [columns[row] * columns[other] for row, other in zip(rows, others, strict=True)]
    products += [column * (values - parity) / (100 + parity) for column in columns]
    powers = jnp.stack([way**power for power in range(7)], axis=1)
    terms = jnp.stack(products, axis=1)[:, :, None] * powers[:, None, :]
    moments = jax.ops.segment_sum(terms, cell, CELLS, mode="promise_in_bounds")

    pair = np.zeros((count, count), dtype=int)
    pair[rows, others] = pair[others, rows] = np.arange(len(rows))
    basis, centres = _basis(knots)
    hankel = jnp.stack([moments[:, : len(rows), power : power + 4] for power in range(4)], axis=2)
    gram = jnp.einsum("cap,cbq,cipq->iab", basis, basis, hankel)[pair].transpose(2, 3, 0, 1)
    sides = jnp.einsum("cap,cip->ai", basis, moments[:, len(rows) :, :4])

    paths = moments[:, 0, 0]
    ripples = _ripples(knots, blur, basis, paths)[:, :, None, None] * np.eye(count)
    solution = _solve_banded(gram + ripples + _penalties(centres, paths, count), sides)
    return Spline(knots, jnp.einsum("cap,ai->ipc", basis, solution))


def _solve_banded(gram: Float[Array, "size size regressors regressors"], right: Array) -> Array:
    """By blocks of four B-splines, which touch only their neighbours.

    A dense solve is large enough for LAPACK to start threads, which on a busy machine cost more than all the rest.
    """
    blocks, width = np.arange(_SIZE // 4), 4 * right.shape[1]
    gram = gram.transpose(0, 2, 1, 3).reshape(len(blocks), width, len(blocks), width)
    # Rounding may leave a collinear regressor less than no weight.
    ridge = 16 * jnp.finfo(gram.dtype).eps * np.diag(np.arange(width) % right.shape[1] > 0)
    uppers = gram[blocks, :, (blocks + 1) % len(blocks)]

    def eliminate(taken: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        diagonal, upper, side = row
        diagonal *= 1 + ridge
        factor = jax.scipy.linalg.cho_factor(diagonal - taken[:, :-1])
        solved = jax.scipy.linalg.cho_solve(factor, jnp.column_stack([upper, side - taken[:, -1]]))
        return upper.T @ solved, solved

    def substitute(later: Array, solved: Array) -> tuple[Array, Array]:
        return (solved[:, -1] - solved[:, :-1] @ later,) * 2

    rows = (gram[blocks, :, blocks], uppers, right.reshape(-1, width))
    solved = lax.scan(eliminate, jnp.zeros((width, width + 1)), rows)[1]
    return lax.scan(substitute, jnp.zeros(width), solved, reverse=True)[1].reshape(right.shape)


def _basis(knots: Array) -> tuple[Float[Array, "cells size 4"], Float[Array, " size"]]:
    """The B-splines over each cell, as cubics, by de Boor's recursion; and where each B-spline is centred."""
    beyond, widths = jnp.arange(1.0, 4), jnp.diff(knots)
    every = jnp.concatenate([knots[0] - widths[0] * beyond[::-1], knots, knots[-1] + widths[-1] * beyond])
    near = (every[np.arange(CELLS)[:, None] + np.arange(8)] - knots[:-1, None]) / widths[:, None]
    basis = jnp.zeros((CELLS, 1, 4)).at[:, :, 0].set(1)
    for degree in (1, 2, 3):
        left, right = near[:, 4 - degree : 4, None], near[:, 4 : 4 + degree, None]
        rising = (jnp.roll(basis, 1, axis=2) - left * basis) / (right - left)
        basis = jnp.pad(rising, ((0, 0), (1, 0), (0, 0))) + jnp.pad(basis - rising, ((0, 0), (0, 1), (0, 0)))
    places = np.eye(_SIZE)[np.arange(CELLS)[:, None] + np.arange(4)]
    return jnp.einsum("cka,ckp->cap", places, basis), (every[1:-3] + every[2:-2] + every[3:-1]) / 3


def _ripples(knots: Array, blur: Array, basis: Array, paths: Float[Array, " cells"]) -> Float[Array, "size size"]:
    """A penalty on the fourth derivative, which halves a wave of 2π × `_CUTOFF` × `blur` and spares longer ones."""
    widths = jnp.diff(knots)
    thirds = 6 * basis[:, :, 3] / widths[:, None] ** 3
    width = (widths[1:] + widths[:-1]) / 2
    # Its size goes as the eighth power of this, and in float32 a larger one would round the paths' own weight away.
    reach = jnp.minimum(_CUTOFF * blur[1:-1], (4 if knots.dtype == jnp.float64 else 1.5) * width)
    fourths = jnp.diff(thirds, axis=0) * (reach**4 / width)[:, None]
    return fourths.T @ (fourths * (1 + (paths[1:] + paths[:-1]) / 2)[:, None])


def _penalties(centres: Array, paths: Array, count: int) -> Float[Array, "size size regressors regressors"]:
    gaps, steps = jnp.diff(centres)[:, None], np.diff(np.eye(_SIZE), axis=0)
    bends = jnp.diff(steps / gaps, axis=0) * jnp.minimum(gaps[1:], gaps[:-1])
    bend, first = bends.T @ bends, np.diag(np.arange(count) == 0)
    # Paths on one level leave the slope to rounding errors.
    slope = jnp.where(paths.max() > 0.9 * paths.sum(), _REGRESSOR_SLOPE, 1e-6)
    pooled = _BEND * bend + slope * steps.T @ steps + 1e-9 * np.eye(_SIZE)
    other = _REGRESSOR_BEND * bend + _REGRESSOR_SLOPE * steps.T @ steps + _REGRESSOR_SIZE * np.eye(_SIZE)
    return pooled[:, :, None, None] * first + other[:, :, None, None] * (np.eye(count) - first)

"""Tridiagonal systems along the first axis, with bounds on the solution. All other axes are independent systems."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Float

Rows = Float[Array, "rows ..."]


class Operator(NamedTuple):
    """v ↦ lower (v₋ − v) + upper (v₊ − v) − decay v. `lower` is 0 in the first row, and `upper` in the last."""

    lower: Rows
    upper: Rows
    decay: Rows

    def __call__(self, v: Rows) -> Rows:
        return self.lower * (below(v) - v) + self.upper * (above(v) - v) - self.decay * v

    def times(self, factor: Array) -> "Operator":
        return Operator(*(factor * part for part in self))

    def transposed(self) -> "Operator":
        lower, upper = below(self.upper), above(self.lower)
        return Operator(lower, upper, self.decay + self.lower + self.upper - lower - upper)

    @property
    def diagonal(self) -> Rows:
        """Of 1 − this operator."""
        return 1 + self.lower + self.upper + self.decay


def below(v: Rows) -> Rows:
    """Each row's predecessor, and zero before the first."""
    return lax.pad(v, jnp.zeros((), v.dtype), [(1, -1, 0)] + [(0, 0, 0)] * (v.ndim - 1))


def above(v: Rows) -> Rows:
    return lax.pad(v, jnp.zeros((), v.dtype), [(-1, 1, 0)] + [(0, 0, 0)] * (v.ndim - 1))


Bounds = tuple[Rows, Rows] | None
Solver = Callable[[Rows, Bounds], Rows]


def solver(operator: Operator, shape: tuple[int, ...], *, both_ends: bool = False) -> Solver:
    """Factorise once, and return a function that solves v − operator(v) = rhs within a floor and a cap.

    The bounds are applied during back-substitution (Brennan and Schwartz), and the floor wins. That is exact where they
    bind at the last rows, from which it starts, and too low beside a floor elsewhere. With `both_ends` it starts from
    the first row too, and the larger solution stands.
    """
    operator = Operator(*(jnp.broadcast_to(part, shape) for part in operator))
    fixed = lax.stop_gradient(operator)
    directions = (False, True) if both_ends else (True,)
    pivots = [_sweep(_pivot, not from_top, fixed.decay, *_directed(fixed, from_top)) for from_top in directions]

    def solve(rhs: Rows, bounds: Bounds = None) -> Rows:
        spread = jax.tree.map(lambda array: jnp.broadcast_to(array, shape), (rhs, bounds))
        return _solve(directions, operator, pivots, *spread)

    return solve


def _directed(operator: Operator, from_top: bool) -> tuple[Rows, Rows]:
    """The weights of the row that is eliminated before each row, and of the one after it."""
    return (operator.lower, operator.upper) if from_top else (operator.upper, operator.lower)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(directions: tuple[bool, ...], operator: Operator, pivots: list[Rows], rhs: Rows, bounds: Bounds) -> Rows:
    def starting(from_top: bool, pivots: Rows) -> Rows:
        inward, outward = _directed(operator, from_top)
        eliminated = _sweep(_eliminate, not from_top, rhs, inward, pivots)
        if bounds is None:
            return _sweep(_substitute, from_top, eliminated, outward, pivots)
        return _sweep(_substitute_within, from_top, eliminated, outward, pivots, *bounds)

    return functools.reduce(jnp.maximum, map(starting, directions, pivots))


@_solve.defjvp
def _solve_jvp(directions: tuple[bool, ...], primals: tuple, tangents: tuple) -> tuple[Rows, Rows]:
    """Differentiate the solution, not the sweeps: a tangent is one more solve, with the first direction's pivots."""
    (operator, (pivots, *_), _, bounds), from_top = primals, directions[0]
    moved_operator, _, moved_rhs, moved_bounds = tangents
    v = _solve(directions, *primals)
    push, is_free = moved_rhs + moved_operator(v), jnp.ones((len(v), *[1] * (v.ndim - 1)), bool)
    if bounds is not None:
        # A row on a bound is cut from its neighbours and keeps its own right-hand side. The masks are stored, since
        # each tangent would otherwise read both bounds again, and this loop's time goes on reading.
        is_free, is_low = lax.optimization_barrier(((v > bounds[0]) & (v < bounds[1]), v <= bounds[0]))
        push = jnp.where(is_free, push, jnp.where(is_low, moved_bounds[0], moved_bounds[1]))
    inward, outward = _directed(lax.stop_gradient(operator), from_top)
    earlier, later = (below, above) if from_top else (above, below)

    def product(w: Rows) -> Rows:
        return w - jnp.where(is_free, operator(w), 0)

    def forwards(_: Callable, b: Rows) -> Rows:
        b = _sweep(_eliminate_free, not from_top, b, inward, pivots, is_free)
        return _sweep(_substitute_free, from_top, b, outward, pivots, is_free)

    def backwards(_: Callable, b: Rows) -> Rows:
        b = _sweep(_recur, not from_top, b, earlier(jnp.where(is_free, outward * pivots, 0)))
        return jnp.where(is_free, pivots, 1) * _sweep(
            _recur, from_top, b, later(jnp.where(is_free, inward * pivots, 0))
        )

    return v, lax.custom_linear_solve(product, push, forwards, backwards)


Row = Callable[[int], Array]
"""Gives a rule the current row of its nth array; `last` gives the row before."""


def _pivot(row: Row, last: Row) -> Array:
    decay, inward, outward = row(0), row(1), row(2)
    return 1 / (1 + decay + inward + outward - inward * last(2) * last(0))


def _eliminate(row: Row, last: Row) -> Array:
    rhs, weight, pivot = row(0), row(1), row(2)
    return (rhs + weight * last(0)) * pivot


def _substitute(row: Row, last: Row) -> Array:
    value, weight, pivot = row(0), row(1), row(2)
    return value + weight * pivot * last(0)


def _substitute_within(row: Row, last: Row) -> Array:
    value, floor, cap = _substitute(row, last), row(3), row(4)
    # Comparisons, since `maximum` and `minimum` pay for handling NaN.
    value = jnp.where(value > cap, cap, value)
    return jnp.where(value < floor, floor, value)


def _eliminate_free(row: Row, last: Row) -> Array:
    return jnp.where(row(3), _eliminate(row, last), row(0))


def _substitute_free(row: Row, last: Row) -> Array:
    return jnp.where(row(3), _substitute(row, last), row(0))


def _recur(row: Row, last: Row) -> Array:
    return row(0) + row(1) * last(0)


def _sweep(rule: Callable, reverse: bool, rows: Rows, *others: Rows) -> Rows:
    """Replace each row by what `rule` makes of it, of the others' rows, and of the rows before."""
    swept = _loop(rule, reverse, rows, *others)
    if jax.__version_info__ < (0, 11) and jax.default_backend() == "cpu":
        # Compile the loop as one kernel, as later versions do unasked. Otherwise each row pays for several launches.
        return set_xla_metadata(swept, xla_cpu_small_call="true", inlineable="false")
    return swept


@functools.partial(jax.jit, static_argnums=(0, 1))
def _loop(rule: Callable, reverse: bool, rows: Rows, *others: Rows) -> Rows:
    count = len(rows)

    def row(array: Rows, index: Array) -> Array:
        return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)

    def update(done: Array, out: Rows) -> Rows:
        index = count - 1 - done if reverse else done
        # The first row reads itself in place of a predecessor, with a weight of zero.
        before, arrays = jnp.minimum(index + 1, count - 1) if reverse else jnp.maximum(index - 1, 0), (out, *others)
        new = rule(lambda n: row(arrays[n], index), lambda n: row(arrays[n], before))
        return lax.dynamic_update_index_in_dim(out, new, index, 0, allow_negative_indices=False)

    return lax.fori_loop(0, count, update, rows)

"""Tridiagonal systems along the first axis, with bounds on the solution. All other axes are independent systems."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from diffcb.numerics.sweeps import Bounded, Linear, Rational, Row, Rows, Rule, sweep


class Operator(NamedTuple):
    """v ↦ lower (v₋ − v) + upper (v₊ − v) − decay v. `lower` is 0 in the first row, and `upper` in the last."""

    lower: Rows
    upper: Rows
    decay: Rows

    def __call__(self, v: Rows) -> Rows:
        return self.lower * (below(v) - v) + self.upper * (above(v) - v) - self.decay * v

    def times(self, factor: Array) -> "Operator":
        return Operator(*(factor * part for part in self))

    def if_free(self, rhs: Rows, v: Rows) -> Rows:
        """What each row of v − operator(v) = rhs would make it, with its neighbours as they are."""
        return (rhs + self.lower * below(v) + self.upper * above(v)) / self.diagonal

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
    pivots = [sweep(_PIVOT, not from_top, fixed.decay, *_directed(fixed, from_top)) for from_top in directions]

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
        eliminated = sweep(_ELIMINATE, not from_top, rhs, inward, pivots)
        if bounds is None:
            return sweep(_SUBSTITUTE, from_top, eliminated, outward, pivots)
        return sweep(_SUBSTITUTE_WITHIN, from_top, eliminated, outward, pivots, *bounds)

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
        b = sweep(_ELIMINATE_FREE, not from_top, b, inward, pivots, is_free)
        return sweep(_SUBSTITUTE_FREE, from_top, b, outward, pivots, is_free)

    def backwards(_: Callable, b: Rows) -> Rows:
        b = sweep(_RECUR, not from_top, b, earlier(jnp.where(is_free, outward * pivots, 0)))
        return jnp.where(is_free, pivots, 1) * sweep(_RECUR, from_top, b, later(jnp.where(is_free, inward * pivots, 0)))

    return v, lax.custom_linear_solve(product, push, forwards, backwards)


def _pivot(row: Row, last: Row) -> Array:
    decay, inward, outward = row(0), row(1), row(2)
    return 1 / (1 + decay + inward + outward - inward * last(2) * last(0))


def _pivot_function(row: Row, last: Row) -> Rational:
    alone = 1 / (1 + row(0) + row(1) + row(2))
    bend = row(1) * last(2) * alone
    return Rational(alone, bend * alone, bend)


def _elimination(row: Row) -> Linear:
    rhs, weight, pivot = row(0), row(1), row(2)
    return Linear(rhs * pivot, weight * pivot)


def _substitution(row: Row) -> Linear:
    value, weight, pivot = row(0), row(1), row(2)
    return Linear(value, weight * pivot)


def _rule(function: Callable[[Row], Linear | Bounded]) -> Rule:
    return Rule(lambda row, last: function(row)(last(0)), lambda row, _: function(row))


def _where_free(function: Callable[[Row], Linear]) -> Rule:
    """A row that is not free keeps its value."""
    return Rule(
        lambda row, last: jnp.where(row(3), function(row)(last(0)), row(0)),
        lambda row, _: Linear(jnp.where(row(3), function(row).offset, row(0)), row(3) * function(row).slope),
    )


_PIVOT = Rule(_pivot, _pivot_function)
_ELIMINATE, _ELIMINATE_FREE = _rule(_elimination), _where_free(_elimination)
_SUBSTITUTE, _SUBSTITUTE_FREE = _rule(_substitution), _where_free(_substitution)
_SUBSTITUTE_WITHIN = _rule(lambda row: Bounded(*_substitution(row), row(3), row(4)))
_RECUR = _rule(lambda row: Linear(row(0), row(1)))

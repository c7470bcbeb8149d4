"""Tridiagonal systems along the first axis, with bounds on the solution. All other axes are independent systems."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from diffcb.numerics.sweeps import Affine, Bounded, Rational, RowReader, Rows, Rule, sweep, within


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


def stored_apart(v: Rows) -> Rows:
    """Computed once, and not over an input, in a loop that XLA would not vectorise. The added axis sees to that."""
    return lax.optimization_barrier(v[None])[0]


Bounds = tuple[Rows, Rows] | None
Solver = Callable[[Rows, Bounds], Rows]


def solver(operator: Operator, shape: tuple[int, ...], *, both_ends: bool = False) -> Solver:
    """Factorise once, and return a function that solves v − operator(v) = rhs within a floor and a cap.

    The bounds are applied during back-substitution (Brennan and Schwartz), and the floor wins. That is exact where they
    bind at the last rows, from which it starts, and too low beside a floor elsewhere. With `both_ends` it starts from
    the first row too, and the larger solution stands.
    """
    directions = (False, True) if both_ends else (True,)
    pivots = [pivots_of(operator, from_top) for from_top in directions]
    return lambda rhs, bounds: _solve(directions, operator, pivots, jnp.broadcast_to(rhs, shape), bounds)


def pivots_of(operator: Operator, from_top: bool) -> Rows:
    """The reciprocals of the diagonal after elimination. Systems with the same operator share them.

    Our rules ignore their derivative. But JAX 0.10 forgets those rules when it differentiates a loop's gradient.
    """
    return sweep(_PIVOT, not from_top, operator.diagonal, *_directed(operator, from_top))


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


@functools.partial(_solve.defjvp, symbolic_zeros=True)
def _solve_jvp(directions: tuple[bool, ...], primals: tuple, tangents: tuple) -> tuple[Rows, Rows]:
    """Differentiate the solution, not the sweeps: a tangent is one more solve, with the same pivots if they serve."""
    (operator, (pivots, *_), _, bounds), v = primals, _solve(directions, *primals)
    return v, _tangent(v, directions, operator, pivots, bounds, tangents)


def _tangent(
    v: Rows, directions: tuple[bool, ...], operator: Operator, pivots: Rows, bounds: Bounds, tangents: tuple
) -> Rows:
    from_top, (moved_operator, _, moved_rhs, moved_bounds) = directions[0], tangents
    is_free: Any = True
    if bounds is not None:
        is_free = (v > bounds[0]) & (v < bounds[1])
        # Pivots are wrong past a bound row. That matters if both ends bind, or if a band of bound rows may move.
        if len(directions) > 1 or _moves(moved_bounds):
            pivots = pivots_of(operator.times(stored_apart(is_free.astype(v.dtype))), from_top)
        # A row on a bound gets a pivot of zero. That cuts it from its neighbours, and is cheaper to read than a mask.
        pivots = stored_apart(jnp.where(is_free, pivots, 0))
    push = pivots * (_dense(moved_rhs) + _dense(moved_operator)(v))
    if bounds is not None and _moves(moved_bounds):
        push += sum(
            stored_apart(on_bound.astype(v.dtype)) * lax.optimization_barrier(moved)
            for on_bound, moved in zip((v <= bounds[0], (v > bounds[0]) & ~is_free), moved_bounds, strict=True)
            if _moves(moved)
        )
    inward, outward = _directed(lax.stop_gradient(operator), from_top)
    earlier, later = (below, above) if from_top else (above, below)

    def product(w: Rows) -> Rows:
        return jnp.where(is_free, pivots * (w - operator(w)), w)

    def forwards(_: Callable, b: Rows) -> Rows:
        return sweep(_SUBSTITUTE, from_top, sweep(_SUBSTITUTE, not from_top, b, inward, pivots), outward, pivots)

    def backwards(_: Callable, b: Rows) -> Rows:
        return sweep(
            _RECUR, from_top, sweep(_RECUR, not from_top, b, earlier(outward * pivots)), later(inward * pivots)
        )

    return lax.custom_linear_solve(product, push, forwards, backwards)


@jax.custom_jvp
def clipped(values: Rows, floor: Rows, cap: Rows) -> Rows:
    """All have one shape, and the floor wins. It is stored, so that what reads it need not read the bounds too."""
    return lax.optimization_barrier(within(values, floor, cap))


@functools.partial(clipped.defjvp, symbolic_zeros=True)
def _clipped_jvp(primals: tuple, tangents: tuple) -> tuple[Rows, Rows]:
    (values, floor, cap), result = primals, clipped(*primals)
    moved = _dense(tangents[0]) * lax.optimization_barrier((result == values).astype(values.dtype))
    if _moves(tangents[1:]):
        is_low, (moved_floor, moved_cap) = jnp.minimum(values, cap) < floor, _dense(tangents[1:])
        moved = jnp.where(result == values, moved, jnp.where(is_low, moved_floor, moved_cap))
    # Stored, or the step's last solve would overwrite what it reads, and XLA would not vectorise that.
    return result, lax.optimization_barrier(moved)


def _moves(tangents: Any) -> bool:
    """The bounds seldom do, and XLA would read them all the same, to choose between two zeros."""
    return not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents))


def _dense(tangents: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf if _moves(leaf) else jnp.zeros(leaf.shape, leaf.dtype), tangents)


def _pivot(row: RowReader, last: RowReader) -> Array:
    diagonal, inward = row(0), row(1)
    return 1 / (diagonal - inward * last(2) * last(0))


def _pivot_function(row: RowReader, last: RowReader) -> Rational:
    alone = 1 / row(0)
    bend = row(1) * last(2) * alone
    return Rational(alone, bend * alone, bend)


def _elimination(row: RowReader) -> Affine:
    rhs, weight, pivot = row(0), row(1), row(2)
    return Affine(rhs * pivot, weight * pivot)


def _substitution(row: RowReader) -> Affine:
    value, weight, pivot = row(0), row(1), row(2)
    return Affine(value, weight * pivot)


def _rule(function: Callable[[RowReader], Affine | Bounded]) -> Rule:
    return Rule(lambda row, last: function(row)(last(0)), lambda row, _: function(row))


_PIVOT = Rule(_pivot, _pivot_function)
_ELIMINATE = _rule(_elimination)
_SUBSTITUTE = _rule(_substitution)
_SUBSTITUTE_WITHIN = _rule(lambda row: Bounded(*_substitution(row), row(3), row(4)))
_RECUR = _rule(lambda row: Affine(row(0), row(1)))

"""Tridiagonal systems whose solution leaves a floor smoothly, at a point between two rows.

Near that point the excess over the floor is a parabola. If it is `rise` one row from its foot, and the foot is θ of the
way from the last free row to the next, then the free row has rise × θ², and it should see rise × (1 − θ)² in the next,
where the parabola goes on. A plain projection shows it zero. That puts a sawtooth in the solution as the foot moves,
and an error of first order in its derivatives.
"""

import functools

import jax
import jax.numpy as jnp
from jax import lax

from diffcb.numerics import tridiagonal
from diffcb.numerics.sweeps import Bounded, RowReader, Rows, sweep, within
from diffcb.numerics.tridiagonal import Operator, Solver, above, stored_apart


def smooth_solver(operator: Operator, shape: tuple[int, ...], rise: Rows) -> Solver:
    """Like `tridiagonal.solver`, for a floor that binds at the last rows. `rise` is positive."""
    pivots = tridiagonal.pivots_of(operator, from_top=True)
    return lambda rhs, bounds: _solve(operator, pivots, jnp.broadcast_to(rhs, shape), bounds, rise)[0]


@jax.custom_jvp
def _solve(operator: Operator, pivots: Rows, rhs: Rows, bounds: tuple[Rows, Rows], rise: Rows) -> tuple[Rows, Rows]:
    """The solution, and each row's θ if it were the last free one. The sweep finds which one is."""
    floor, cap = bounds
    eliminated = sweep(tridiagonal._ELIMINATE, False, rhs, operator.lower, pivots)
    # θ² = excess + weight × (1 − θ)². A step's stages share what is stored.
    weight = lax.optimization_barrier(within(operator.upper * pivots, 1e-9, 1))
    excess = (eliminated + lax.optimization_barrier(operator.upper * (pivots * above(floor)) - floor)) * (1 / rise)
    reach = weight + within(excess, -weight, 1)
    theta = stored_apart(reach / (weight + jnp.sqrt(weight**2 + (1 - weight) * reach)))
    return sweep(_SUBSTITUTE_RAISED, True, eliminated, operator.upper, pivots, floor, cap, rise, theta), theta


def _raised_substitution(row: RowReader) -> Bounded:
    floor, cap, rise, theta = row(3), row(4), row(5), row(6)
    return Bounded(*tridiagonal._substitution(row), within(floor + rise * theta**2, floor, cap), cap)


_SUBSTITUTE_RAISED = tridiagonal._rule(_raised_substitution)


@functools.partial(_solve.defjvp, symbolic_zeros=True)
def _solve_jvp(primals: tuple, tangents: tuple) -> tuple[tuple[Rows, Rows], tuple[Rows, Rows]]:
    """The last free row has one more term, upper × (√rise − √excess)², which is linearised with the rest."""
    operator, pivots, _, (floor, cap), rise = primals
    moved, _, moved_rhs, moved_bounds, moved_rise = tangents
    v, each = _solve(*primals)
    is_last = (each > 0) & (above(v - floor) <= 0)
    theta = _root(jnp.where(is_last, (v - floor) / rise, 1), stored_apart(jnp.where(is_last, each, 1)))
    stiffness = operator.upper * (1 - theta) / theta
    pivots *= theta / (theta + pivots * (operator.upper * (1 - theta)))

    moved_rhs, moved_upper, moved_rise = tridiagonal._dense((moved_rhs, moved.upper, moved_rise))
    moved_rhs += (1 - theta) * ((1 - theta) * rise * moved_upper + operator.upper * moved_rise)
    if tridiagonal._moves(moved_bounds[0]):
        moved_rhs += stiffness * moved_bounds[0]
    stiffened = operator._replace(decay=operator.decay + stiffness)
    moved_v = tridiagonal._tangent(v, (True,), stiffened, pivots, (floor, cap), (moved, None, moved_rhs, moved_bounds))
    return (v, each), (moved_v, jnp.zeros_like(each))


@jax.custom_jvp
def _root(square: Rows, known: Rows) -> Rows:
    """A square root that is known already. Only higher derivatives read the square."""
    return known


_root.defjvps(lambda moved, root, *_: moved / (2 * root), None)

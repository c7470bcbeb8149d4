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
from diffcb.numerics.sweeps import Rows, sweep
from diffcb.numerics.tridiagonal import Bounds, Operator, Solver, above


def smooth_solver(operator: Operator, shape: tuple[int, ...], rise: Rows) -> Solver:
    """Like `tridiagonal.solver`, for a floor that binds at the last rows. `rise` is positive."""
    operator = Operator(*(jnp.broadcast_to(part, shape) for part in operator))
    fixed = lax.stop_gradient(operator)
    pivots = sweep(tridiagonal._PIVOT, False, fixed.decay, fixed.lower, fixed.upper)

    def solve(rhs: Rows, bounds: Bounds) -> Rows:
        return _solve(operator, pivots, *jax.tree.map(lambda rows: jnp.broadcast_to(rows, shape), (rhs, bounds, rise)))

    return solve


@jax.custom_jvp
def _solve(operator: Operator, pivots: Rows, rhs: Rows, bounds: tuple[Rows, Rows], rise: Rows) -> Rows:
    floor, cap = bounds
    eliminated, weight = sweep(tridiagonal._ELIMINATE, False, rhs, operator.lower, pivots), operator.upper * pivots
    # Were each row the last free one, θ² = excess + weight × (1 − θ)². The sweep finds which one is.
    excess, weight = (eliminated + weight * above(floor) - floor) / rise, jnp.clip(weight, 1e-9, 1)
    excess = jnp.clip(excess, -weight, 1)
    theta = (weight + excess) / (weight + jnp.sqrt(weight**2 + (1 - weight) * (weight + excess)))
    raised = jnp.maximum(jnp.minimum(floor + rise * theta**2, cap), floor)
    return sweep(tridiagonal._SUBSTITUTE_WITHIN, True, eliminated, operator.upper, pivots, raised, cap)


@functools.partial(_solve.defjvp, symbolic_zeros=True)
def _solve_jvp(primals: tuple, tangents: tuple) -> tuple[Rows, Rows]:
    """The last free row has one more term, upper × (√rise − √excess)², which is linearised with the rest."""
    operator, pivots, _, (floor, cap), rise = primals
    moved, _, moved_rhs, moved_bounds, moved_rise = tangents
    v = _solve(*primals)
    excess = v - floor
    is_last = (excess > 0) & (excess < rise) & (v < cap) & (above(excess) <= 0)
    theta = lax.optimization_barrier(jnp.sqrt(jnp.where(is_last, excess / rise, 1)))
    stiffness = operator.upper * (1 - theta) / theta
    pivots *= theta / (theta + pivots * operator.upper * (1 - theta))

    moved_rhs, moved_upper, moved_rise = tridiagonal._dense((moved_rhs, moved.upper, moved_rise))
    moved_rhs += (1 - theta) * ((1 - theta) * rise * moved_upper + operator.upper * moved_rise)
    if tridiagonal._moves(moved_bounds[0]):
        moved_rhs += stiffness * moved_bounds[0]
    stiffened = operator._replace(decay=operator.decay + stiffness)
    return v, tridiagonal._tangent(v, True, stiffened, pivots, (floor, cap), (moved, None, moved_rhs, moved_bounds))

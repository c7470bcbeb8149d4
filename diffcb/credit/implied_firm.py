"""The firm behind a stock: the value and volatility at which its equity has the stock's value and volatility."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from diffcb.credit.black_cox import Boundary, Numbers, equity
from diffcb.numerics.roots import Bracket

STEEPEST = 2.0
"""The most that equity may gain when the firm gains 1.

Only a barrier that is above the discounted debt, or falls against it, takes that slope past 1. As the stock falls the
slope rises, and soon after it passes 2 no firm fits. Holding it there continues the solution down to a stock of zero.
"""

_MOST_ITERATIONS = 400
_BOLD_ITERATIONS = 8


class FirmInputs(NamedTuple):
    """What is known at a node. Amounts are in units of the discounted debt."""

    equity: Numbers
    volatility: Numbers  # the stock's
    years: Numbers
    boundary: Boundary
    covariance: Numbers  # until maturity, of the firm's shocks with those of 1 / the discount factor
    rate_variance: Numbers  # of the log discount factor, until maturity


class Firm(NamedTuple):
    distance: Numbers  # the log of its value over the barrier
    volatility: Numbers


def implied_firm(observed: FirmInputs) -> Firm:
    """Differentiable to any order, by the implicit function theorem. NaN where the solve fails."""
    return Firm(*map(jnp.exp, _solved(observed)))


def equity_slope(observed: FirmInputs, firm: Firm) -> Numbers:
    """What equity gains when the firm gains 1. Above `STEEPEST`, the firm does not give the stock's volatility."""
    return _equity(observed, firm)[1] * jnp.exp(-firm.distance - observed.boundary.now)


def _equity(observed: FirmInputs, firm: Firm) -> tuple[Numbers, Numbers]:
    variance = firm.volatility * (firm.volatility * observed.years + 2 * observed.covariance) + observed.rate_variance
    # Otherwise the compiler repeats this formula, and its derivatives, in each loop that uses them.
    return lax.optimization_barrier(equity(firm.distance, jnp.sqrt(variance), observed.boundary))


def _misses(observed: FirmInputs, log_distance: Numbers, log_volatility: Numbers) -> tuple[Numbers, Numbers]:
    """The logs of the equity and of its volatility, over those observed."""
    firm = Firm(jnp.exp(log_distance), jnp.exp(log_volatility))
    (value, slope), log_equity = _equity(observed, firm), jnp.log(observed.equity)
    slope = jnp.minimum(slope, STEEPEST * jnp.exp(firm.distance + observed.boundary.now))
    return _log(value) - log_equity, _log(slope) + log_volatility - (log_equity + jnp.log(observed.volatility))


def _log(x: Numbers) -> Numbers:
    return jnp.log(jnp.maximum(x, 1e-30))


def _jacobian(observed: FirmInputs, logs: Any) -> tuple[Any, Any]:
    """The misses, and each one's derivatives in the two logs."""
    misses, linear = jax.linearize(lambda *at: _misses(observed, *at), *logs)
    one, zero = jnp.ones_like(logs[0]), jnp.zeros_like(logs[0])
    return misses, tuple(zip(linear(one, zero), linear(zero, one), strict=True))


@jax.custom_jvp
@jax.jit
def _solved(observed: FirmInputs) -> tuple[Numbers, Numbers]:
    """The logs of distance and volatility. The volatility moves whenever the distance nearly fits equity."""
    observed = jax.tree.unflatten(jax.tree.structure(observed), jnp.broadcast_arrays(*jax.tree.leaves(observed)))
    value, boundary = observed.equity, observed.boundary
    tolerance = float(jnp.finfo(value.dtype).eps) ** 0.45
    # With the barrier at the discounted debt, creditors run no risk. That firm is exact there, and elsewhere a start.
    top, end = jnp.maximum(boundary.now, 0), jnp.maximum(boundary.at_maturity, 0)
    distance = jnp.log(jnp.log1p(value * jnp.exp(-top)) + (top - boundary.now))
    volatility = jnp.log(observed.volatility * value / (value + jnp.exp(top)))
    furthest = jnp.log(jnp.exp(distance) + end) + 0.01

    def iterate(state: tuple) -> tuple:
        count, is_done, (inner, outer) = state
        (gap, miss), ((a, b), (c, d)) = _jacobian(observed, (inner.at, outer.at))
        step, lean = gap / a, b / a
        miss, slope = miss - c * step, d - c * lean  # as they would be with no gap
        doubt = jnp.abs(gap) + jnp.abs(c * step)
        is_sure = (doubt < 0.01 * jnp.minimum(jnp.abs(miss), 1)) | (jnp.abs(gap) < tolerance)
        moves = is_sure | ((count < _BOLD_ITERATIONS) & (jnp.abs(gap) < 0.5))
        moved = outer.stepped(miss, slope, is_sure, tolerance)
        restarted = Bracket.between(furthest - 50, inner.at - step - lean * (moved.at - outer.at), furthest)
        following = _either(moves, (restarted, moved), (inner.stepped(gap, a, True, 0), outer))
        is_found = is_sure & (jnp.minimum(jnp.abs(miss), outer.high - outer.low) < tolerance)
        return count + 1, is_done | is_found, _either(is_done, (inner, outer), following)

    inner = Bracket.between(furthest - 50, distance, furthest)
    outer = Bracket.between(volatility - jnp.log(2 * STEEPEST) - end, volatility, jnp.log(2 * observed.volatility))
    start = jnp.zeros((), int), (boundary.now == 0) & (boundary.at_maturity == 0), (inner, outer)
    _, is_done, (inner, outer) = lax.while_loop(
        lambda state: (state[0] < _MOST_ITERATIONS) & ~state[1].all(), iterate, start
    )
    return jnp.where(is_done, inner.at, jnp.nan), outer.at


@_solved.defjvp
def _solved_jvp(primals: tuple[FirmInputs], tangents: tuple[FirmInputs]) -> tuple[Any, Any]:
    logs = _solved(*primals)
    (a, b), (c, d) = _jacobian(*primals, logs)[1]
    gap, miss = jax.jvp(lambda observed: _misses(observed, *logs), primals, tangents)[1]
    scale = 1 / (a * d - b * c)
    return logs, (scale * (b * miss - d * gap), scale * (c * gap - a * miss))


def _either(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda *both: jnp.where(condition, *both), first, second)

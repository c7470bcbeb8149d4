"""Half steps in the rate's direction, on either side of each step in the state's (Strang splitting).

The mixed derivative is explicit in both. Each half passes through the solve in the rate once more than the value does,
which keeps the step of second order, and stable however finely the rate's nodes lie.
"""

import jax.numpy as jnp
from jax import lax

from diffcb.engines.lattice.grid import Step, StockGrid, Values
from diffcb.numerics.tridiagonal import Operator, solver

_STABLE_CORRELATION = 0.6  # Beyond this, a von Neumann analysis asks for more smoothing of the mixed derivative,
_MOST_SMOOTHING = 8  # and for so many times the rate's own diffusion at a correlation of one.


def implicit_half(grid: StockGrid, step: Step, values: Values) -> Values:
    if grid.mesh.factor is None:
        return values
    values = _solved(_half_generator(grid, step), values)
    if not grid.problem.factor_drives_stock:
        return values
    return values + _solved(_smoothing(grid, step), _half_mixed(grid, step, values))


def explicit_half(grid: StockGrid, step: Step, values: Values) -> Values:
    if grid.mesh.factor is None:
        return values
    change = jnp.swapaxes(_half_generator(grid, step)(jnp.swapaxes(values, 0, 2)), 0, 2)
    return values + change + (_half_mixed(grid, step, values) if grid.problem.factor_drives_stock else 0)


def _solved(operator: Operator, values: Values) -> Values:
    turned = jnp.swapaxes(values, 0, 2)
    return jnp.swapaxes(solver(operator, turned.shape)(turned, None), 0, 2)


def _half_span(grid: StockGrid, step: Step) -> Values:
    return (grid.schedule.times[step + 1] - grid.schedule.times[step]) / 2


def _correlation(grid: StockGrid) -> Values:
    return grid.across(lambda problem, _: problem.rates.correlation)()


def _half_generator(grid: StockGrid, step: Step) -> Operator:
    assert grid.mesh.factor is not None
    return Operator(*(part[:, None, None] for part in grid.mesh.factor.generator)).times(_half_span(grid, step))


def _smoothing(grid: StockGrid, step: Step) -> Operator:
    factor, half = grid.mesh.factor, _half_generator(grid, step)
    assert factor is not None
    excess = jnp.maximum(_correlation(grid) ** 2 - _STABLE_CORRELATION**2, 0) / (1 - _STABLE_CORRELATION**2)
    spread = (factor.diffusion / (factor.grid[1] - factor.grid[0]))[:, None, None] ** 2 / 2
    added = _MOST_SMOOTHING * excess * spread * _half_span(grid, step)
    return half._replace(lower=half.lower + added.at[0].set(0), upper=half.upper + added.at[-1].set(0))


def _half_mixed(grid: StockGrid, step: Step, values: Values) -> Values:
    factor, states = grid.mesh.factor, grid.states
    assert factor is not None
    volatility = jnp.broadcast_to(grid.coefficients(step).volatility, (*grid.size[:2], 1, grid.size[-1]))[1:-1]
    covariance = _correlation(grid) * factor.diffusion
    in_state = (values[2:] - values[:-2]) * (states[1:-1] / (states[2:] - states[:-2]))
    mixed = (
        (in_state[:, :, 2:] - in_state[:, :, :-2])
        * (covariance[1:-1] / (factor.grid[2:] - factor.grid[:-2]))
        * volatility
    )
    padding = [(1, 1, 0), (0, 0, 0), (1, 1, 0), (0, 0, 0)]
    return lax.pad(_half_span(grid, step) * mixed, jnp.zeros((), mixed.dtype), padding)

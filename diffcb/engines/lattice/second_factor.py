"""Half steps in the rate's direction, on either side of each step in the state's (Strang splitting)."""

import jax.numpy as jnp
from jax import lax

from diffcb.engines.lattice.grid import Step, StockGrid, Values
from diffcb.numerics.tridiagonal import Operator, solver


def implicit_half(grid: StockGrid, step: Step, values: Values) -> Values:
    if grid.mesh.factor is None:
        return values
    turned = jnp.swapaxes(_with_correlation(grid, step, values), 0, 2)
    return jnp.swapaxes(solver(_half_generator(grid, step), turned.shape)(turned, None), 0, 2)


def explicit_half(grid: StockGrid, step: Step, values: Values) -> Values:
    if grid.mesh.factor is None:
        return values
    change = jnp.swapaxes(_half_generator(grid, step)(jnp.swapaxes(values, 0, 2)), 0, 2)
    return _with_correlation(grid, step, values + change)


def _half_span(grid: StockGrid, step: Step) -> Values:
    return (grid.schedule.times[step + 1] - grid.schedule.times[step]) / 2


def _half_generator(grid: StockGrid, step: Step) -> Operator:
    assert grid.mesh.factor is not None
    return Operator(*(part[:, None, None] for part in grid.mesh.factor.generator)).times(_half_span(grid, step))


def _with_correlation(grid: StockGrid, step: Step, values: Values) -> Values:
    """The mixed derivative is explicit, which the implicit step in the state keeps stable."""
    factor, states = grid.mesh.factor, grid.states
    if factor is None or not grid.problem.factor_drives_stock:
        return values
    volatility = jnp.broadcast_to(grid.coefficients(step).volatility, (*grid.size[:2], 1, grid.size[-1]))[1:-1]
    covariance = grid.across(lambda problem, _: problem.rates.correlation)() * factor.diffusion
    in_state = (values[2:] - values[:-2]) * (states[1:-1] / (states[2:] - states[:-2]))
    mixed = (
        (in_state[:, :, 2:] - in_state[:, :, :-2])
        * (covariance[1:-1] / (factor.grid[2:] - factor.grid[:-2]))
        * volatility
    )
    padding = [(1, 1, 0), (0, 0, 0), (1, 1, 0), (0, 0, 0)]
    return values + lax.pad(_half_span(grid, step) * mixed, jnp.zeros((), mixed.dtype), padding)

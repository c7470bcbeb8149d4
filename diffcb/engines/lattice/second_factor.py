"""Half steps in the rate's direction, on either side of each step in the state's (Strang splitting)."""

import jax.numpy as jnp
from jax import lax

from diffcb.engines.lattice.problem import Problem, Step, Values
from diffcb.engines.tridiagonal import Operator, solver


def implicit_half(problem: Problem, step: Step, values: Values) -> Values:
    if problem.setting.factor is None:
        return values
    turned = jnp.swapaxes(_with_correlation(problem, step, values), 0, 2)
    return jnp.swapaxes(solver(_half_generator(problem, step), turned.shape)(turned, None), 0, 2)


def explicit_half(problem: Problem, step: Step, values: Values) -> Values:
    if problem.setting.factor is None:
        return values
    change = jnp.swapaxes(_half_generator(problem, step)(jnp.swapaxes(values, 0, 2)), 0, 2)
    return _with_correlation(problem, step, values + change)


def _half_span(problem: Problem, step: Step) -> Values:
    return (problem.schedule.times[step + 1] - problem.schedule.times[step]) / 2


def _half_generator(problem: Problem, step: Step) -> Operator:
    assert problem.setting.factor is not None
    return Operator(*(part[:, None, None] for part in problem.setting.factor.generator)).times(
        _half_span(problem, step)
    )


def _with_correlation(problem: Problem, step: Step, values: Values) -> Values:
    """The mixed derivative is explicit, which the implicit step in the state keeps stable."""
    factor, states = problem.setting.factor, problem.states
    if factor is None or not problem.case.factor_drives_stock:
        return values
    covariance = problem.across(lambda case, _: case.rates.correlation * case.state_today()[1])() * factor.diffusion
    in_state = (values[2:] - values[:-2]) * (states[1:-1] / (states[2:] - states[:-2]))
    mixed = (in_state[:, :, 2:] - in_state[:, :, :-2]) * (covariance[1:-1] / (factor.grid[2:] - factor.grid[:-2]))
    padding = [(1, 1, 0), (0, 0, 0), (1, 1, 0), (0, 0, 0)]
    return values + lax.pad(_half_span(problem, step) * mixed, jnp.zeros((), mixed.dtype), padding)

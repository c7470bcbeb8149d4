"""One bond's short-rate factor on a grid, fitted so that the grid reprices today's curve."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from diffcb.contract.dates import ONE_DAY
from diffcb.numerics.roots import newton
from diffcb.numerics.tridiagonal import Operator, solver
from diffcb.problem.pricing import PricingProblem

_NEWTON_STEPS = 6


class Factor(NamedTuple):
    grid: Float[Array, " nodes"]
    start: Float[Array, " nodes"]  # weights that interpolate at today's value
    tomorrow: Float[Array, " nodes"]  # and at its mean a day later
    generator: Operator
    diffusion: Float[Array, " nodes"]
    shifts: Float[Array, " steps"]
    rates: Float[Array, "steps nodes"]
    discounts: Float[Array, "steps+1 nodes"]  # the price of 1 at the last time


def fit_factor(problem: PricingProblem, times: Float[ArrayLike, " times"], nodes: int) -> Factor:
    """A step back in time is half a step of implicit Euler, the discounting, and half a step of explicit Euler."""
    model, times = problem.factor_model, jnp.asarray(times)
    assert model is not None
    low, high = lax.stop_gradient(model.reach(times[-1]))
    grid, gap = jnp.linspace(low, high, nodes), (high - low) / (nodes - 1)
    diffusion, drift = model.diffusion(grid), model.drift(grid)
    spread, carried = (diffusion / gap) ** 2 / 2, drift / gap
    lower = (spread - carried / 2).at[0].set(0).at[-1].set(-carried[-1])
    upper = (spread + carried / 2).at[-1].set(0).at[0].set(carried[0])
    generator = Operator(lower, upper, jnp.zeros(nodes))
    today = jnp.asarray(model.start(), float)
    start, tomorrow = (_cubic_weights((x - low) / gap, nodes) for x in (today, today + model.drift(today) * ONE_DAY))
    spans, targets = jnp.diff(times), problem.log_discount(times)

    def forwards(prices: Array, step: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        span, before, after = step
        half = generator.transposed().times(span / 2)
        prices = prices + half(prices)

        def discounted(shift: Array) -> Array:
            return prices * jnp.exp(-span * model.short_rate(shift, grid))

        guess = model.shift_for((before - after) / span)
        shift = newton(lambda shift: jnp.log(discounted(shift).sum()) - after, guess, _NEWTON_STEPS)
        return solver(half, (nodes,))(discounted(shift), None), shift

    shifts = lax.scan(forwards, start, (spans, targets[:-1], targets[1:]))[1]
    rates = model.short_rate(shifts[:, None], grid)

    def backwards(value: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        span, rate = step
        half = generator.times(span / 2)
        value = solver(half, (nodes,))(value, None) * jnp.exp(-span * rate)
        value = value + half(value)
        return value, value

    discounts = lax.scan(backwards, jnp.ones(nodes), (spans, rates), reverse=True)[1]
    discounts = jnp.maximum(jnp.concatenate([discounts, jnp.ones((1, nodes))]), 1e-12)
    return Factor(grid, start, tomorrow, generator, diffusion, shifts, rates, discounts)


def _cubic_weights(position: Float[Array, ""], nodes: int) -> Float[Array, " nodes"]:
    first = jnp.clip(jnp.floor(lax.stop_gradient(position)) - 1, 0, nodes - 4)
    x, place = position - first, jnp.arange(nodes) - first
    weights = [-(x - 1) * (x - 2) * (x - 3) / 6, x * (x - 2) * (x - 3) / 2, -x * (x - 1) * (x - 3) / 2]
    return jnp.select([place == k for k in range(4)], [*weights, x * (x - 1) * (x - 2) / 6], 0.0)

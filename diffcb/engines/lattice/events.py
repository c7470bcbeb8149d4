"""What happens at a node: decisions, closes and dividends."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from diffcb.engines.lattice.boundaries import reaches
from diffcb.engines.lattice.grid import Grid, Shares, Step, Values
from diffcb.engines.lattice.layers import BETWEEN, MET, RELEASED, layered
from diffcb.exercise.base import ExercisePolicy
from diffcb.problem.decision import Chance, Decision, Offer, decide, positive_share, sharply
from diffcb.problem.schedule import Offers, Rights, ex_dividend


def across_cell(values: Values) -> Values:
    """How much values rise across each node's cell."""
    if jnp.ndim(values) < 4 or len(values) == 1:
        return jnp.zeros(())
    # Where each node is many times the last, a cell centred on it would reach below zero, and take in a remote kink.
    inner = jnp.minimum((values[2:] - values[:-2]) / 2, jnp.abs(values[1:-1]))
    return lax.pad(inner, jnp.zeros((), inner.dtype), [(1, 1, 0)] + [(0, 0, 0)] * (inner.ndim - 1))


def share_past(parity: Values, level: Array, direction: int) -> Values:
    return positive_share(direction * (parity - level), lax.stop_gradient(across_cell(parity)))


def chances_of(grid: Grid) -> tuple[Chance, Chance]:
    """The policy's two chances, for arrays with bonds last."""

    def mapped(name: str) -> Chance:
        if getattr(type(grid.problem.exercise), name) is getattr(ExercisePolicy, name):
            return sharply
        across = jax.vmap(lambda problem, gain: getattr(problem.exercise, name)(gain), (0, -1), -1)
        return lambda gain: across(grid.problem, gain)

    return mapped("holder_chance"), mapped("issuer_chance")


def decision_on_grid(
    hold: Values,
    rights: Rights,
    shares: Shares,
    is_open: Array | bool,
    chances: tuple[Chance, Chance],
    *,
    is_instant: bool,
) -> Decision:
    """At an instant a trigger cuts its cell in two. Over a step it is a boundary, and its node is wholly past it."""
    met = share_past if is_instant else reaches

    def offers(given: Offers, direction: int) -> list[Offer]:
        fractions = [is_open * met(shares.parity, trigger, direction) for trigger in given.trigger]
        return [Offer(price, share, across_cell(price)) for price, share in zip(given.price, fractions, strict=True)]

    return decide(
        hold,
        conversion=Offer(shares.conversion, is_open & rights.convertible, across_cell(shares.conversion)),
        calls=offers(rights.calls, 1),
        puts=offers(rights.puts, -1),
        holder_chance=chances[0],
        issuer_chance=chances[1],
        # A kink on a date is smoothed over a fixed width. Within a step the width is part of where the boundary is.
        slope=across_cell(lax.stop_gradient(hold) if is_instant else hold),
    )


def before_close(grid: Grid, step: Step, values: Values) -> Values:
    """Values by the layer before a close at the step's end, from those by the layer after it."""
    parity, memories = grid.shares(step, 1).parity, grid.shape.memories
    for index, (memory, machine) in enumerate(zip(memories, layered(memories), strict=True)):
        if memory.days:
            trigger, release = grid.setting.memory_levels[index]
            short = values[:, machine.following[:, BETWEEN]]
            after = short + share_past(parity, trigger, memory.direction) * (
                values[:, machine.following[:, MET]] - short
            )
            if memory.releases:
                after += share_past(parity, release, -memory.direction) * (
                    values[:, machine.following[:, RELEASED]] - short
                )
            values = jnp.where(grid.setting.watches[step + 1, index], after, values)
    return values


def goes_ex_dividend(grid: Grid, step: Step) -> Array:
    return (grid.schedule.cash_dividend[step] > 0) | (grid.schedule.kept_fraction[step] < 1)


def before_dividend(grid: Grid, step: Step, values: Values) -> Values:
    """Read each node's value off the price that it drops to: by a cubic, and below the grid by a line."""
    states = grid.states[:, 0, 0]
    dropped = ex_dividend(states, grid.schedule.kept_fraction[step], grid.schedule.cash_dividend[step])
    cell = jax.vmap(jnp.searchsorted, -1, -1)(lax.stop_gradient(states), lax.stop_gradient(dropped))
    first = jnp.clip(cell - 2, 0, len(states) - 4)
    stencil = first + np.arange(4)[:, None, None]
    points: Float[Array, "4 nodes bonds"] = jax.vmap(lambda index: jnp.take_along_axis(states, index, axis=0))(stencil)
    line = (dropped - states[0]) / (states[1] - states[0])
    result = jnp.zeros_like(values)
    for k in range(4):
        weight = jnp.prod(
            jnp.stack([(dropped - points[j]) / (points[k] - points[j]) for j in range(4) if j != k]), axis=0
        )
        weight = jnp.where(dropped < states[0], (1 - line, line, 0, 0)[k], weight)
        result += weight[:, None, None] * jnp.take_along_axis(values, stencil[k][:, None, None], axis=0)
    return result

"""Resets on dates, and those that come at random while the stock is low."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from diffcb.engines.lattice.cells import rate_share_above, share_above
from diffcb.engines.lattice.layers import layer_count
from diffcb.engines.lattice.plan import ResetTimes, Shape
from diffcb.engines.lattice.ratios import RatioLayers
from diffcb.problem.decision import FAR
from diffcb.problem.events import WIPED_OUT, most_adjustment, reset_rise, reset_target
from diffcb.problem.pricing import PricingProblem
from diffcb.problem.schedule import moved_outwards


class JumpDestination(NamedTuple):
    """Where a jump leads. Shapes here are for one bond."""

    state: Float[Array, "#nodes #ratios 1"]
    adjustment: Float[Array, "#nodes #ratios 1"] | None = None


class RandomJump(NamedTuple):
    start: Float[Array, ""]
    end: Float[Array, ""]
    intensity: Float[Array, "#nodes #layers 1"]
    destination: JumpDestination


def random_jumps(
    problem: PricingProblem, windows: ResetTimes, shape: Shape, t: Array, states: Array, layers: RatioLayers | None
) -> list[RandomJump]:
    """Only the floors, and a volatility that changes, depend on `t`."""
    jumps, amounts = [], problem.bond.resets
    for reset in map(ResetTimes._make, zip(*windows, strict=True)):
        rate = jnp.where(
            reset.trials > 0, reset.trials * amounts.probability[reset.index], amounts.intensity[reset.index]
        )
        level, target = jnp.log(problem.today().parity(states)), reset_target(problem, reset.index)
        if layers is None:  # Every path that is reset lands on one point.
            destination = JumpDestination((states[0] * jnp.exp(target - level[0]))[None, None, None])
        else:
            destination = _destination(problem, reset, t, states, layers)
        highest = jnp.minimum(_trigger(problem, reset, t), jnp.exp(target))
        rate = (rate * _is_listed(problem, states) * (1 - rate_share_above(jnp.exp(level), highest)))[:, None, None]
        if layers is not None:  # A jump to where the path stands would lag behind it, so a layer at the floor has none.
            has_room = layers.adjustments < most_adjustment(problem, reset.index, t) - 1e-6
            rate *= jnp.repeat(has_room, layer_count(shape.memories))[:, None]
        jumps.append(RandomJump(reset.start, reset.end, rate, destination))
    if "wipe_out" in problem.parts:
        rate = jnp.reshape(problem.amended("wipe_out", None), (1, 1, 1))
        jumps.append(RandomJump(jnp.zeros(()), jnp.asarray(FAR), rate, JumpDestination(jnp.zeros((1, 1, 1)))))
    return jumps


def dated_reset(
    problem: PricingProblem, reset: ResetTimes, states: Array, layers: RatioLayers | None
) -> tuple[Float[Array, "nodes 1 1"], JumpDestination]:
    """Its chance at each node, and where it leads."""
    t = jnp.where(reset.is_live, reset.start, 0)
    below = 1 - share_above(problem.today().parity(states), _trigger(problem, reset, t))
    chance = problem.bond.resets.probability[reset.index] * _is_listed(problem, states) * below
    return chance[:, None, None], _destination(problem, reset, t, states, layers)


def _is_listed(problem: PricingProblem, states: Array) -> Array | bool:
    """No reset makes failed shares worth anything."""
    return problem.today().parity(states) > 2 * WIPED_OUT if "wipe_out" in problem.parts else True


def _trigger(problem: PricingProblem, reset: ResetTimes, t: Array) -> Array:
    """As a parity."""
    trigger = moved_outwards(problem, 100 * problem.bond.resets.trigger[reset.index], -reset.overshoot, t)
    return jnp.where(reset.is_triggered, trigger, FAR)


def _destination(
    problem: PricingProblem, reset: ResetTimes, t: Array, states: Array, layers: RatioLayers | None
) -> JumpDestination:
    """On average over each cell, since it has a kink where the floor starts to bind."""
    level, adjustment = jnp.log(problem.today().parity(states)), jnp.zeros(1) if layers is None else layers.adjustments
    cell = lax.stop_gradient(jnp.asarray(jnp.gradient(level)))
    rise = reset_rise(problem, reset.index, t, level[:, None], adjustment, cell[:, None])
    return JumpDestination((states[:, None] * jnp.exp(rise))[..., None], (adjustment + rise)[..., None])

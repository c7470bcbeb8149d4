"""The decision at a node, as the exercise policy makes it from an estimate of the value of holding on."""

import functools
from collections.abc import Sequence
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from diffcb.engines.lsm.motion import Paths, PathState, local_at, state_at
from diffcb.engines.lsm.simulation import Node, Simulation
from diffcb.exercise.base import ExercisePolicy
from diffcb.problem import events
from diffcb.problem.calls import called_value
from diffcb.problem.decision import Chance, Decision, Offer, decide
from diffcb.problem.dynamics import default_value

_RAMP = 0.01
"""With `smoothing` at 1, the points of gain over which a sharp choice goes from never to always."""

_MARGIN = 1e-7


class ExerciseChoice(NamedTuple):
    """The value before it is `cash` + `weight` × the value of holding on."""

    cash: Paths
    weight: Paths
    converted: Paths
    put: Paths
    called: Paths

    @property
    def ended(self) -> Paths:
        return self.converted + self.put + self.called


def final_payment(simulation: Simulation, node: Node, point: PathState) -> Array:
    now = state_at(simulation, node, point)
    return events.final_payment(simulation.problem, now, simulation.schedule.final_payment).total


def choose(
    simulation: Simulation,
    node: Node,
    point: PathState,
    hold: Paths,
    calls: Sequence[ArrayLike],
    puts: Sequence[ArrayLike],
) -> ExerciseChoice:
    """`hold` is an estimate. `calls` and `puts` are the shares for which each slot is open.

    An error in the estimate moves the result only at second order, because `weight` is the slope of the value in it.
    """
    offers = offers_at(simulation, node, point, calls, puts)
    conversion, is_mixed = offers[0], not simulation.problem.exercise.is_sharp and not simulation.shape.is_continuous
    width = _RAMP * simulation.smoothing
    if not is_mixed:
        is_free = _waiting_is_free(simulation, node, point)
        hold = jnp.where(is_free, jnp.maximum(hold, conversion.amount + _MARGIN), hold)
        # A call that forces conversion pays the same whatever the estimate, so rounding must not put it off.
        for call in offers[1]:
            is_forced = (call.amount <= conversion.amount) & (jnp.multiply(call.share, conversion.share) > 0.999)
            hold = jnp.where(is_forced, jnp.maximum(hold, conversion.amount + width + _MARGIN), hold)
    hold = jnp.where(node.is_last, final_payment(simulation, node, point), hold)

    def decided(hold: Paths) -> Decision:
        return decision_of(simulation, hold, offers, jnp.where(node.is_last, 0, width))

    if is_mixed:
        decision, slopes = jax.jvp(decided, (hold,), (jnp.ones_like(hold),))
        weight = slopes.value
    else:
        decision = decided(hold)
        weight = decision.held
    cash = decision.value - jnp.where(node.is_last, 0, weight) * hold
    return ExerciseChoice(cash, jnp.where(node.is_last, 0, weight), decision.converted, decision.put, decision.called)


def offers_at(
    simulation: Simulation, node: Node, point: PathState, calls: Sequence[ArrayLike], puts: Sequence[ArrayLike]
) -> tuple[Offer, list[Offer], list[Offer]]:
    problem, now = simulation.problem, state_at(simulation, node, point)
    terms = [jax.tree.map(itemgetter(place), node.called) for place in range(len(node.calls))]
    amounts = [
        (call.price, 0.0) if own is None else called_value(problem, now, own)
        for call, own in zip(node.calls, terms, strict=True)
    ]
    conversion = problem.credit.conversion_value(now) + (0 if node.conversion_cash is None else node.conversion_cash)
    is_open = 1.0 if point.is_open is None else point.is_open
    return (
        Offer(conversion, is_open * (node.decides & node.convertible)),
        [
            Offer(amount, node.decides * share, 0.0, in_shares)
            for (amount, in_shares), share in zip(amounts, calls, strict=True)
        ],
        [
            Offer(jnp.maximum(put.price, 0), (node.decides & put.monitoring.is_live) * share)
            for put, share in zip(node.puts, puts, strict=True)
        ],
    )


def decision_of(
    simulation: Simulation, hold: Array, offers: tuple[Offer, list[Offer], list[Offer]], width: ArrayLike
) -> Decision:
    policy = simulation.problem.exercise

    def chance(name: str) -> Chance:
        if not policy.is_sharp and not simulation.shape.is_continuous:
            return getattr(policy, name)
        sharp = functools.partial(getattr(type(policy) if policy.is_sharp else ExercisePolicy, name), policy)
        # The ramp lies wholly on the side of gain, so no date leaks exercise at a loss. At an optimal boundary the
        # choice has no first-order effect on the price, and its derivative would be only noise.
        return lambda gain: sharp(gain) * lax.stop_gradient(jnp.clip(gain / (width + _MARGIN / 10), 0, 1))

    return decide(
        hold,
        conversion=offers[0],
        calls=offers[1],
        puts=offers[2],
        holder_chance=chance("holder_chance"),
        issuer_chance=chance("issuer_chance"),
    )


def _waiting_is_free(simulation: Simulation, node: Node, point: PathState) -> Array:
    """Where converting at the next decision is worth as much as converting now, so that only noise could advise it."""
    credit, local = simulation.problem.credit, local_at(simulation, node, point)
    conversion, parity = credit.conversion_value(local.now), jnp.exp(point.level)
    recovered = local.intensity * default_value(simulation.problem, local.now, conversion, conversion)
    fails = simulation.problem.amended("wipe_out", 0.0)
    loss = (local.discounting + fails - local.growth) * conversion - recovered - local.inflow
    rounding = jnp.finfo(parity.dtype).eps ** 0.75 * parity
    return node.can_wait & (jnp.abs(conversion - parity) <= 10 * rounding) & (loss <= rounding)

"""Values that are carried back with the price and stop where it stops: a spread's tracked part, and the endings."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffcb.credit.base import SplitSpreadModel
from diffcb.engines.base import ENDINGS
from diffcb.engines.lattice.boundaries import pinned
from diffcb.engines.lattice.events import decision_on_grid
from diffcb.engines.lattice.problem import Problem, Step, Values
from diffcb.engines.lattice.step import STAGE, Frame, Stepped, across_layers
from diffcb.engines.tridiagonal import Operator, solver
from diffcb.exercise.decision import Decision, sharply

ENDING_NAMES = (*(f"probability_{ending}" for ending in ENDINGS), "expected_life")
Endings = Float[Array, "endings nodes layers factor bonds"]

_INDIFFERENCE = 1e-7
"""A holder who would gain less than this by converting holds on."""


class Rider(NamedTuple):
    """A linear equation under the price's own operator."""

    decay: Values
    inflow: Values
    if_stopped: Values  # its value where the bond ends, times the chance that it does
    if_forced: Values
    if_defaulted: Values


def stops_in(problem: Problem, step: Step, stepped: Stepped) -> Decision:
    """Where the bond ends during a step. Shares of cells keep that continuous, so that autodiff is unbiased."""
    rights, is_open = problem.rights_in(step)(0), not problem.shape.is_discrete
    hold = stepped.if_held + _INDIFFERENCE
    return decision_on_grid(hold, rights, problem.gauges(step, 0), is_open, (sharply, sharply), is_instant=False)


def ride_back(problem: Problem, frame: Frame, held: Values, rider: Rider, values: Values) -> Values:
    free = frame.operator._replace(decay=rider.decay).times(frame.span)
    lower, upper = held * free.lower, held * free.upper
    solve = solver(pinned(Operator(lower, upper, free.diagonal - 1 - lower - upper), frame.is_pinned), problem.size)

    def fixed(rhs: Values) -> Values:
        rhs = rhs if frame.forced is None else jnp.where(frame.forced.nodes, rider.if_forced, rhs)
        return solve(rhs if frame.defaulted is None else jnp.where(frame.defaulted, rider.if_defaulted, rhs), None)

    def stage(start: Values) -> Values:
        return across_layers(
            problem, frame, fixed, held * (start + frame.span * rider.inflow) + free.diagonal * rider.if_stopped
        )

    return stage(values + (1 - STAGE) / STAGE * (stage(values) - values))


def tracked_back(problem: Problem, frame: Frame, step: Step, stops: Decision, tracked: Values) -> Values:
    credit, zero = problem.case.credit, jnp.zeros(())
    assert isinstance(credit, SplitSpreadModel)
    rider = Rider(
        decay=frame.local.short_rate if credit.tracks_cash else zero,
        inflow=problem.schedule.flow[step] if credit.tracks_cash else zero,
        if_stopped=stops.tracked(credit, zero),
        if_forced=credit.tracked_at("conversion", stops.value),
        if_defaulted=zero,
    )
    return ride_back(problem, frame, stops.held, rider, tracked)


def only(name: str) -> Float[Array, "endings 1 1 1 1"]:
    return jnp.array([float(name == other) for other in ENDING_NAMES]).reshape(-1, 1, 1, 1, 1)


def endings_after(decision: Decision, if_held: Endings) -> Endings:
    chances = {"conversion": decision.converted, "call": decision.called, "put": decision.put}
    return decision.held * if_held + sum(only(f"probability_{name}") * chance for name, chance in chances.items())


def endings_back(problem: Problem, frame: Frame, stops: Decision, endings: Endings) -> Endings:
    intensity, defaults = frame.local.intensity, only("probability_default")
    inflow, if_stopped = defaults * intensity + only("expected_life"), endings_after(stops, jnp.zeros(()))

    def one(values: Values, *terms: Values) -> Values:
        return ride_back(problem, frame, stops.held, Rider(intensity, *terms), values)

    return jax.vmap(one)(endings, inflow, if_stopped, only("probability_conversion"), defaults)

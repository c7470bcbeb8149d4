"""Values that are carried back with the price and stop where it stops: a spread's tracked part, and the endings."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffcb.credit.base import SplitSpreadModel
from diffcb.engines.base import ENDINGS
from diffcb.engines.lattice.boundaries import pinned
from diffcb.engines.lattice.events import decision_on_grid
from diffcb.engines.lattice.grid import StockGrid, Values, taken
from diffcb.engines.lattice.mesh import Step
from diffcb.engines.lattice.step import Equations, StepValues, across_layers, two_stages
from diffcb.numerics.tridiagonal import Operator, solver
from diffcb.problem.decision import Decision, sharply

ENDING_NAMES = (*(f"probability_{ending}" for ending in ENDINGS), "expected_life")
Endings = Float[Array, "endings nodes layers factor bonds"]

_INDIFFERENCE = 1e-7
"""A holder who would gain less than this by converting holds on."""


class LinearClaim(NamedTuple):
    """A linear equation under the price's own operator."""

    decay: Values
    inflow: Values
    if_stopped: Values  # its value where the bond ends, times the chance that it does
    if_forced: Values
    if_defaulted: Values


def stops_in(grid: StockGrid, step: Step, stepped: StepValues) -> Decision:
    """Where the bond ends during a step. Shares of cells keep that continuous, so that autodiff is unbiased."""
    rights, is_open = grid.rights_in(step)(0), not grid.shape.is_discrete
    hold = stepped.if_held + _INDIFFERENCE
    shares, called = grid.shares(step, 0), taken(grid.mesh.calls_at_ends[0], step)
    return decision_on_grid(hold, rights, shares, is_open, (sharply, sharply), is_instant=False, called=called)


def claim_back(grid: StockGrid, equations: Equations, held: Values, claim: LinearClaim, values: Values) -> Values:
    free = equations.operator._replace(decay=claim.decay + equations.leaving).times(equations.span)
    lower, upper = held * free.lower, held * free.upper
    solve = solver(pinned(Operator(lower, upper, free.diagonal - 1 - lower - upper), equations.is_pinned), grid.size)

    def fixed(rhs: Values) -> Values:
        rhs = rhs if equations.forced is None else jnp.where(equations.forced.nodes, claim.if_forced, rhs)
        return solve(
            rhs if equations.defaulted is None else jnp.where(equations.defaulted, claim.if_defaulted, rhs), None
        )

    def stage(start: Values, part: float) -> Values:
        return across_layers(
            grid, equations, fixed, held * (start + equations.span * claim.inflow) + free.diagonal * claim.if_stopped
        )

    return two_stages(grid, equations, stage, values)[0]


def tracked_back(grid: StockGrid, equations: Equations, step: Step, stops: Decision, tracked: Values) -> Values:
    credit, zero = grid.problem.credit, jnp.zeros(())
    assert isinstance(credit, SplitSpreadModel)
    flow, ends = equations.payments or (0.0, [])
    inflow = grid.schedule.flow[step] + flow if credit.tracks_cash else zero
    for end in ends:
        put, converted = credit.tracked_at("put", end.amount), credit.tracked_at("conversion", end.amount)
        inflow += end.intensity * jnp.where(end.in_cash, put, converted)
    claim = LinearClaim(
        decay=equations.coefficients.short_rate if credit.tracks_cash else zero,
        inflow=inflow,
        if_stopped=stops.tracked(credit, zero),
        if_forced=credit.tracked_at("conversion", stops.value),
        if_defaulted=zero,
    )
    return claim_back(grid, equations, stops.held, claim, tracked)


def only(name: str) -> Float[Array, "endings 1 1 1 1"]:
    return jnp.array([float(name == other) for other in ENDING_NAMES]).reshape(-1, 1, 1, 1, 1)


def endings_after(decision: Decision, if_held: Endings) -> Endings:
    chances = {"conversion": decision.converted, "call": decision.called, "put": decision.put}
    return decision.held * if_held + sum(only(f"probability_{name}") * chance for name, chance in chances.items())


def endings_back(grid: StockGrid, equations: Equations, stops: Decision, endings: Endings) -> Endings:
    intensity, defaults = equations.coefficients.intensity, only("probability_default")
    inflow, if_stopped = defaults * intensity + only("expected_life"), endings_after(stops, jnp.zeros(()))
    for end in equations.payments.ends if equations.payments else ():
        inflow += end.intensity * jnp.where(end.in_cash, only("probability_put"), only("probability_conversion"))

    def one(values: Values, *terms: Values) -> Values:
        return claim_back(grid, equations, stops.held, LinearClaim(intensity, *terms), values)

    return jax.vmap(one)(endings, inflow, if_stopped, only("probability_conversion"), defaults)

"""Values that are carried back with the price and stop where it stops: a spread's tracked part, and the endings."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffcb.credit.base import SplitSpreadModel
from diffcb.engines.base import ENDINGS
from diffcb.engines.lattice.boundaries import pinned
from diffcb.engines.lattice.events import decision_on_grid
from diffcb.engines.lattice.grid import StockGrid, Values
from diffcb.engines.lattice.mesh import Mesh, Step
from diffcb.engines.lattice.step import Equations, StepValues, across_layers, two_stages
from diffcb.numerics.tridiagonal import Operator, solver
from diffcb.problem.decision import Decision, sharply

ENDING_NAMES = (*(f"probability_{ending}" for ending in ENDINGS), "expected_life")
Endings = Float[Array, "endings nodes layers factor bonds"]

_INDIFFERENCE = 1e-7
"""A holder who would gain less than this by converting holds on."""

_LEAST_PULL = 0.01
"""In a very short step a boundary's pull would switch on at once as it passed a node."""


class LinearClaim(NamedTuple):
    """A linear equation under the price's own operator."""

    decay: Values
    inflow: Values
    stops: list[tuple[Decision, Values]]  # each with the claim's value where it ends the bond, times the chance of that
    if_forced: Values
    if_defaulted: Values


def stops_in(grid: StockGrid, step: Step, stepped: StepValues, part: float) -> Decision:
    """Where the bond ends during a stage. Shares of cells keep that continuous, so that autodiff is unbiased."""
    rights, is_open = grid.rights_in(step)(part), not grid.shape.is_discrete
    hold = stepped.if_held(part) + _INDIFFERENCE
    return decision_on_grid(hold, rights, grid.shares(step, part), is_open, (sharply, sharply), is_instant=False)


def claim_back(grid: StockGrid, equations: Equations, claim: LinearClaim, values: Values) -> Values:
    """Each stage has its own stops, or else both have the same, which is only first-order where they move."""
    free = equations.operator._replace(decay=claim.decay + equations.leaving).times(equations.span)
    # A node whose cell is partly held is that share of a spacing from the boundary, and is drawn towards it.
    pull = jnp.minimum(free.lower, free.upper) / free.diagonal + _LEAST_PULL
    if (forced := equations.forced) and equations.forced_at_end:
        lift = equations.forced_at_end[0] * (forced.near(values, -1) - claim.if_forced)

    def stage_under(stop: Decision, if_stopped: Values) -> Callable[[Values, float], Values]:
        total = stop.held + pull * (1 - stop.held)
        held, stopped = stop.held / total, pull / total * free.diagonal * if_stopped
        lower, upper = held * free.lower, held * free.upper
        operator = pinned(Operator(lower, upper, free.diagonal - 1 - lower - upper), equations.is_pinned)
        solve = solver(operator, grid.size)
        return lambda start, part: across_layers(
            grid,
            equations,
            lambda rhs: solve(fixed(rhs, part), None),
            held * (start + equations.span * claim.inflow) + stopped,
            claim.if_forced,
        )

    def fixed(rhs: Values, part: float) -> Values:
        rhs = rhs if forced is None else jnp.where(forced.nodes, claim.if_forced + part * lift, rhs)
        return rhs if equations.defaulted is None else jnp.where(equations.defaulted, claim.if_defaulted, rhs)

    def stage(start: Values, part: float) -> Values:
        return stages[0 if part else -1](start, part)

    stages = [stage_under(*stop) for stop in claim.stops]
    return two_stages(grid, equations, stage, values, lambda _: claim.if_forced)[0][1]


def spread_charge(grid: StockGrid, values: Values, tracked: Values) -> Values:
    """What a split spread takes from the value a year."""

    def rate(problem: Any, _: Mesh, values: Values, tracked: Values) -> Values:
        charged = functools.partial(problem.credit.charge, values, tracked)
        return -jax.jvp(charged, (0.0,), (1.0,))[1][0] * (problem.credit.spread + problem.credit_shift)

    return grid.across(rate)(values, tracked)


def tracked_back(grid: StockGrid, equations: Equations, step: Step, stops: list[Decision], tracked: Values) -> Values:
    credit, zero = grid.problem.credit, jnp.zeros(())
    assert isinstance(credit, SplitSpreadModel)
    flow, ends = equations.payments or (0.0, [])
    inflow = grid.schedule.flow[step] + flow if credit.tracks_cash else zero
    for end in ends:
        put, converted = credit.tracked_at("put", end.amount), credit.tracked_at("conversion", end.amount)
        inflow += end.intensity * jnp.where(end.in_cash, put, converted)
    risky_rate = equations.coefficients.short_rate + credit.spread + grid.problem.credit_shift
    claim = LinearClaim(
        decay=risky_rate if credit.tracks_cash else zero,
        inflow=inflow,
        stops=[(stop, stop.tracked(credit, zero)) for stop in stops],
        if_forced=credit.tracked_at("conversion", stops[-1].value),
        if_defaulted=zero,
    )
    return claim_back(grid, equations, claim, tracked)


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

    def one(values: Values, inflow: Values, if_stopped: Values, *if_ended: Values) -> Values:
        return claim_back(grid, equations, LinearClaim(intensity, inflow, [(stops, if_stopped)], *if_ended), values)

    return jax.vmap(one)(endings, inflow, if_stopped, only("probability_conversion"), defaults)

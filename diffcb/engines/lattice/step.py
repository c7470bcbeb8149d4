"""One step back in time, by two-stage SDIRK, under the rights that are exercised continuously."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from diffcb.engines.lattice.boundaries import (
    CallBoundary,
    Mask,
    Shortfall,
    at_step_end,
    best_offer,
    bounds_of,
    continued,
    forced_conversion,
    forced_level,
    pinned,
    reaching,
    short_of_kink,
    short_of_trigger,
)
from diffcb.engines.lattice.grid import Coefficients, Shares, StockGrid, Values
from diffcb.engines.lattice.jumps import JumpStencil
from diffcb.engines.lattice.layers import MET, RELEASED
from diffcb.engines.lattice.mesh import Step
from diffcb.engines.lattice.nodes import reaches, triggers_stray
from diffcb.numerics.contact import smooth_solver
from diffcb.numerics.tridiagonal import Bounds, Operator, Solver, clipped, solver
from diffcb.problem.decision import FAR
from diffcb.problem.dynamics import Payments
from diffcb.problem.schedule import Rights

STAGE = 1 - 0.5**0.5
"""Each stage is implicit Euler over this share of the step, so both use one factorisation."""


class Equations(NamedTuple):
    """A step's equations before discounting, shared by the value and by whatever is carried along with it."""

    coefficients: Coefficients
    span: Values  # of one stage
    operator: Operator
    forced: CallBoundary | None
    forced_at_end: tuple[Values, Values] | None
    defaulted: Mask | None
    payments: Payments | None
    jumps: list[tuple[Values, JumpStencil]]  # each with its intensity
    switches: list[tuple[Mask, Callable[[Values], Values]]]  # nodes that take another layer's values, and those values

    @property
    def leaving(self) -> Values | float:
        """The rate at which paths leave a node, other than by default."""
        return sum(intensity for intensity, _ in self.jumps) + (self.payments.intensity if self.payments else 0)

    @property
    def is_pinned(self) -> Mask | None:
        masks = [mask for mask, _ in self.switches] + [self.defaulted, self.forced and self.forced.nodes]
        found = None
        for mask in masks:
            found = found if mask is None else mask if found is None else found | mask
        return found

    def converted(self, solved: Values, if_forced: Values) -> Values:
        """In a solve, forced nodes stand at the boundary's value. Other layers and jumps must read their own."""
        return solved if self.forced is None else jnp.where(self.forced.nodes, if_forced, solved)


def equations_of(grid: StockGrid, step: Step) -> Equations:
    times, shape, coefficients = grid.schedule.times, grid.shape, grid.coefficients(step)
    span = lax.optimization_barrier(STAGE * (times[step + 1] - times[step]))
    operator, shares, forced, at_end = coefficients.operator, grid.shares(step, 0.5), None, None
    if not (shape.is_discrete or grid.calls_vary) and shape.call_slots:
        earliest = grid.shares(step, 0)
        forced = forced_conversion(forced_level(grid, grid.rights_in(step)(0), earliest), earliest.conversion)
        operator, at_end = reaching(operator, forced, earliest.conversion), at_step_end(grid, step, forced)

    switches: list[tuple[Mask, Any]] = []
    for index, (memory, machine) in enumerate(grid.memories):
        if not memory.days:
            is_on, (trigger, release) = machine.is_on[:, None, None], grid.mesh.memory_levels[index]
            crosses = jnp.where(
                is_on,
                reaches(shares.parity, release, -memory.direction),
                reaches(shares.parity, trigger, memory.direction),
            )
            other = jnp.where(machine.is_on, machine.following[:, RELEASED], machine.following[:, MET])
            switches.append((crosses & grid.mesh.watches[step + 1, index], lambda v, other=other: v[:, other]))
    barrier, jumps = grid.mesh.barrier, grid.jumps(step)
    defaulted = None if barrier is None else reaches(grid.states, barrier, -1)
    return Equations(coefficients, span, operator, forced, at_end, defaulted, grid.payments(step), jumps, switches)


def two_stages(
    grid: StockGrid,
    equations: Equations,
    stage: Callable[[Values, float], Values],
    start: Values,
    if_forced: Callable[[float], Values],
) -> dict[float, tuple[Values, Values]]:
    """Each stage's right-hand side and solution, by its part of the step. The last is for the step's start.

    `stage` solves for such a part. What random jumps bring is on its right-hand side, so it is first guessed.
    """

    def arrivals(values: Values) -> list[Values]:
        return [stencil.read(values, grid.ratios) for _, stencil in equations.jumps]

    def guess(rhs: Values, part: float) -> Values:
        return equations.converted(stage(rhs, part), if_forced(part))

    def inflow(found: list[Values]) -> Values:
        return equations.span * sum(rate * value for (rate, _), value in zip(equations.jumps, found, strict=True))

    given, first, second = start, arrivals(start), []
    if equations.jumps:
        second = arrivals(guess(start + inflow(first), 1 - STAGE))
        given += inflow(second)
    solved = stage(given, 1 - STAGE)
    restart = start + (1 - STAGE) / STAGE * (solved - start)
    if equations.jumps:
        last = [old + (new - old) / STAGE for old, new in zip(first, second, strict=True)]
        if "wipe_out" in grid.problem.parts:  # Default may follow at once, and no line through two values says so.
            last = arrivals(guess(restart + inflow(last), 0))
        restart += inflow(last)
    return {1 - STAGE: (given, solved), 0: (restart, stage(restart, 0))}


class StepValues(NamedTuple):
    values: Values
    if_held: Callable[[float], Values]  # each node's value in a stage, if held there with its neighbours as they are


def step_back(grid: StockGrid, equations: Equations, step: Step, values: Values, charge: Values | None) -> StepValues:
    """A `charge` is taken from the value at so much a year."""
    shape, coefficients, span = grid.shape, equations.coefficients, equations.span
    paid, share = grid.default_terms(step, values)
    decay = coefficients.short_rate + coefficients.spread + coefficients.intensity * (1 - share) + equations.leaving
    stored = lax.optimization_barrier  # Or each would be computed again at every node, and for every derivative.
    inflow = stored(span * grid.schedule.flow[step]) + stored(span * coefficients.intensity) * stored(paid)
    if equations.payments is not None:
        inflow += span * equations.payments.inflow
    if charge is not None:
        inflow -= span * charge
    rights, is_pinned = grid.rights_in(step), equations.is_pinned

    def bounds(part: float) -> Bounds:
        if shape.is_discrete:
            return None
        floor, cap = bounds_of(rights(part), grid.shares(step, part), shape.has_put_window)
        return (stored(floor), stored(cap)) if grid.calls_vary else (floor, cap)

    is_passed: Mask | None = None
    start = values if (ends := bounds(1)) is None else clipped(*jnp.broadcast_arrays(values, *ends))
    if equations.forced and equations.forced_at_end:
        if grid.boundary_drifts:
            is_passed, start, on_boundary = continued(grid, step, equations.forced, start)
        else:
            free_share, converted = equations.forced_at_end
            on_boundary = converted + free_share * (equations.forced.near(start, -1) - converted)
        lift = on_boundary - equations.forced.level

    def at_barrier(part: float) -> Values:
        """The holder sees it coming, and converts just before it for any cash that default would not pay."""
        if shape.is_discrete or rights(part).conversion_cash is None:
            return paid
        return jnp.maximum(paid, bounds_of(rights(part), grid.shares(step, part), has_puts=False)[0])

    def fixed(rhs: Values, part: float) -> Values:
        if equations.defaulted is not None:
            rhs = jnp.where(equations.defaulted, at_barrier(part), rhs)
        if (forced := equations.forced) is not None:
            rhs = jnp.where(forced.nodes, stored(forced.level + part * lift) if part else forced.level, rhs)
        return rhs

    def free(limits: Bounds, part: float) -> Bounds:
        if limits is None or is_pinned is None:
            return limits
        is_unbounded = (is_pinned | is_passed) if part and is_passed is not None else is_pinned
        return jnp.where(is_unbounded, -FAR, limits[0]), jnp.where(is_unbounded, FAR, limits[1])

    operator = pinned(equations.operator._replace(decay=decay), is_pinned, span)
    solve = _solver_of(grid, operator)

    def shares(part: float) -> Values:
        return grid.shares(step, part).conversion

    def stage(start: Values, part: float) -> Values:
        limits, own = free(bounds(part), part), solve
        if grid.calls_vary and (shortfalls := _short_of_calls(grid, rights(part), grid.shares(step, part))):
            own = _up_to_calls(grid, solve, operator, shortfalls)
        return across_layers(grid, equations, lambda rhs: own(fixed(rhs, part), limits), start + inflow, shares(part))

    stages = two_stages(grid, equations, stage, start, shares)
    values = stages[0][1]
    if equations.forced is not None:
        # They stand at the boundary's level. A sum leaves most derivatives as they are, where a choice would not.
        values += jnp.where(equations.forced.nodes, shares(0) - equations.forced.level, 0)
    return StepValues(values, lambda part: operator.if_free(stages[part][0] + inflow, stages[part][1]))


def _solver_of(grid: StockGrid, operator: Operator) -> Solver:
    def best(operator: Operator) -> Solver:
        if grid.rise is not None:
            return smooth_solver(operator, grid.size, grid.rise)
        return solver(operator, grid.size, both_ends=grid.shape.has_put_window)

    if not (grid.pins_calls and grid.shape.call_slots) or grid.shape.is_discrete:
        return best(operator)
    guess = solver(operator, grid.size)

    def twice(rhs: Values, bounds: Bounds) -> Values:
        """A sweep is too high on its way into a cap, but finds the called nodes, so solve again with them fixed."""
        assert bounds is not None
        first, cap = lax.stop_gradient(guess(rhs, bounds)), bounds[1]
        is_called = (first >= cap) & (operator.if_free(rhs, first) > cap)
        is_called = lax.optimization_barrier(lax.stop_gradient(is_called.astype(float))) > 0
        return best(pinned(operator, is_called))(jnp.where(is_called, cap, rhs), bounds)

    return twice


def _short_of_calls(grid: StockGrid, rights: Rights, shares: Shares) -> list[Shortfall]:
    """The levels between nodes at which the issuer may begin to call."""
    found = [short_of_trigger(rights.calls, shares.parity)] if triggers_stray(grid.problem, grid.shape) else []
    if grid.shape.has_kinked_call:
        found.append(short_of_kink(best_offer(rights.calls, shares.parity, 1), shares.parity))
    return found


def _up_to_calls(grid: StockGrid, solve: Solver, operator: Operator, shortfalls: list[Shortfall]) -> Solver:
    """Ending the last spacing on such a level draws the node below it towards its own called value."""

    def again(rhs: Values, bounds: Bounds) -> Values:
        first, decay = lax.stop_gradient(solve(rhs, bounds)), operator.decay
        for nearness, called in shortfalls:
            pull = jnp.where(first > called, nearness * operator.upper, 0)
            rhs, decay = rhs + pull * called, decay + pull
        return _solver_of(grid, operator._replace(decay=decay))(rhs, bounds)

    return again


def across_layers(
    grid: StockGrid, equations: Equations, solve: Callable[[Values], Values], rhs: Values, if_forced: Values
) -> Values:
    """Solve, where layers take their boundary values from one another."""
    if not equations.switches:
        return solve(rhs)

    def once(guess: Values) -> Values:
        given = rhs
        for crosses, other in equations.switches:
            given = jnp.where(crosses, other(equations.converted(guess, if_forced)), given)
        return solve(given)

    def round_trip(guess: Values) -> Values:
        return lax.fori_loop(0, len(equations.switches) + 1, lambda _, values: once(values), guess)

    first = round_trip(jnp.broadcast_to(rhs, grid.size))
    if not any(memory.releases and not memory.days for memory in grid.shape.memories):
        return first
    # With a release the layers feed each other. The error shrinks by one ratio a round, so sum that series (Aitken).
    second = round_trip(first)
    third = round_trip(second)
    earlier, later = second - first, third - second
    ratio = (earlier * later).sum((0, 1), keepdims=True) / ((earlier**2).sum((0, 1), keepdims=True) + 1e-20)
    ratio = lax.stop_gradient(jnp.clip(ratio, 0, 0.999))
    return round_trip(third + later * ratio / (1 - ratio))

"""From values on the grids to the price, its slope and its curvature at today's state."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from diffcb.contract.clauses.base import TESTS
from diffcb.engines.lattice.boundaries import forced_conversion, forced_level
from diffcb.engines.lattice.grid import Shares, StockGrid, Values, taken
from diffcb.engines.lattice.mesh import Mesh, Step
from diffcb.engines.lattice.nested import NestedGrids
from diffcb.engines.lattice.nodes import reaches, rounding
from diffcb.engines.lattice.plan import Shape
from diffcb.numerics.interpolation import jet_through
from diffcb.problem.calls import called_value
from diffcb.problem.decision import FAR, Decision, Offer, decide, sharply
from diffcb.problem.pricing import PricingProblem

_STENCIL = 6

Jet = Float[Array, "3 bonds"]
"""A value, and its first two derivatives in the state."""


class StockLine(NamedTuple):
    """The nodes of today's layer and rate. A kink is a node that no stencil may reach across."""

    states: Float[Array, "nodes bonds"]
    lowest: Step  # of those that are neither padding nor in default
    is_kink: Bool[Array, "nodes bonds"]
    is_boundary: Bool[Array, "nodes bonds"]  # the node that was moved onto the call boundary
    level: Float[Array, " bonds"]


def on_line(
    grid: StockGrid, layer: Int[Array, " bonds"], values: Values, is_today: bool = True
) -> Float[Array, "nodes bonds"]:
    values = jnp.broadcast_to(values, (len(values), *grid.size[1:]))
    if grid.size[1] > 1:
        values = jnp.take_along_axis(values, layer[None, None, None], axis=1)
    factor = grid.mesh.factor
    if factor is None:
        return values[:, 0, 0]
    return (values[:, 0] * (factor.start if is_today else factor.tomorrow)).sum(axis=1)


def _shares_on(grid: StockGrid, is_today: bool) -> Shares:
    return grid.shares(0, 0) if is_today else grid.shares_tomorrow()


def line_of(grid: StockGrid, layer: Int[Array, " bonds"], is_today: bool) -> StockLine:
    states, shape = grid.states[:, 0, 0], grid.shape
    is_kink = jnp.zeros(states.shape, bool)
    for level in grid.mesh.kinks:
        is_kink |= reaches(states, level, 1) & reaches(states, level, -1)
    if shape.is_discrete or not shape.call_slots:
        return StockLine(states, grid.lowest_alive, is_kink, jnp.zeros_like(is_kink), states[0])
    rights, shares = grid.rights_in(jnp.asarray(0))(0), _shares_on(grid, is_today)
    if grid.calls_vary or shape.has_call_without_conversion:
        parity = on_line(grid, layer, shares.parity)
        for trigger in rights.calls.trigger[:, 0, 0, 0]:
            is_kink |= reaches(parity, trigger, 1) & reaches(parity, trigger, -1)
    if grid.calls_vary:
        return StockLine(states, grid.lowest_alive, is_kink, jnp.zeros_like(is_kink), states[0])
    rights = rights if is_today else grid.rights_tomorrow()
    # A half step in the rate leaves the last free node a little off, which a stencil would magnify over a short gap.
    forced = forced_conversion(forced_level(grid, rights, shares), shares.conversion, 0.2 * bool(shape.factor_nodes))
    level, conversion = on_line(grid, layer, forced.level)[0], on_line(grid, layer, shares.conversion)
    is_forced = on_line(grid, layer, forced.nodes.astype(float)) > 0.5
    is_boundary = is_forced & ~jnp.roll(is_forced, 1, axis=0) & (jnp.arange(len(states))[:, None] > grid.lowest_alive)
    per_point = jnp.diff(states, axis=0, prepend=0) / jnp.where(is_boundary, jnp.diff(conversion, axis=0, prepend=0), 1)
    moved = jnp.where(is_boundary, states + jnp.where(is_boundary, level - conversion, 0) * per_point, states)
    return StockLine(moved, grid.lowest_alive, is_kink | is_boundary, is_boundary, level)


@jax.jit
def interpolate(line: StockLine, values: Float[Array, "nodes bonds"], spot: Float[Array, " bonds"]) -> Jet:
    """A polynomial through six nodes, all on the spot's side of any kink."""
    count, place = len(values), jnp.arange(len(values))[:, None]
    is_below = line.states <= spot
    lowest = jnp.where(line.is_kink & is_below, place, 0).max(axis=0)
    highest = jnp.where(line.is_kink & ~is_below, place, count - 1).min(axis=0)
    first = jnp.minimum(jnp.maximum(is_below.sum(axis=0) - _STENCIL // 2, lowest), highest - _STENCIL + 1)
    stencil = jnp.clip(first, line.lowest, count - _STENCIL) + jnp.arange(_STENCIL)[:, None]
    points, table = (jnp.take_along_axis(array, stencil, axis=0) for array in (line.states, values))
    return jet_through(points, table, spot)


def held_at_spot(grid: StockGrid, layer: Int[Array, " bonds"], values: Values, spot: Array, is_today: bool) -> Jet:
    """The value of holding on. Beyond the call boundary it is merely high enough for the call to be made."""
    line = line_of(grid, layer, is_today)
    values = jnp.where(line.is_boundary, line.level, on_line(grid, layer, values, is_today))
    jet = interpolate(line, values, spot)
    if grid.rise is not None:
        shares = on_line(grid, layer, _shares_on(grid, is_today).conversion)
        is_near, beside = _beside_conversion(line, values, shares, spot)
        jet = jnp.where(is_near, beside, jet)
    is_called = (line.is_boundary & (line.states <= spot)).any(axis=0)
    return jnp.where(is_called, jnp.stack([lax.stop_gradient(2 * jet[0]), 0 * spot, 0 * spot]), jet)


def _beside_conversion(line: StockLine, values: Array, shares: Array, spot: Array) -> tuple[Bool[Array, " bonds"], Jet]:
    """Whether the spot's stencil reaches where the holder converts, and the value if so.

    Gamma jumps there, but the root of the value's excess over the shares goes smoothly through zero.
    """
    excess, place = values - shares, jnp.arange(len(values))[:, None]
    first = jnp.where((excess > rounding() * shares) | (place < line.lowest), len(values), place).min(axis=0)
    beyond = (line.states <= spot).sum(axis=0) - first  # how many converted nodes the spot has passed
    is_near = ((place == first) & (excess >= -rounding() * shares)).any(axis=0) & (first >= line.lowest + 3)
    is_near &= ~(line.is_kink & (place >= first - _STENCIL) & (place <= first + _STENCIL // 2)).any(axis=0)
    is_near &= (beyond > -_STENCIL // 2) & (beyond < _STENCIL // 2)

    roots = jnp.sqrt(jnp.where((place >= line.lowest) & (place < first), excess, 1))
    last = jnp.where(is_near, first, line.lowest + 3) - jnp.arange(1, 4)[:, None]
    (x0, x1, x2), (y0, y1, y2) = (jnp.take_along_axis(array, last, axis=0) for array in (line.states, roots))
    slope = (y0 - y1) / (x0 - x1)
    bend = (slope - (y1 - y2) / (x1 - x2)) / (x0 - x2)
    continued = y0 + (line.states - x0) * (slope + bend * (line.states - x1))
    root, rise, curve = interpolate(line, jnp.where(place < first, roots, continued), spot)
    square = jnp.stack([root**2, 2 * root * rise, 2 * (rise**2 + root * curve)])
    return is_near, interpolate(line, shares, spot) + jnp.where((root > 0) & (beyond < 2), square, 0)


def spots_of(problem: PricingProblem, mesh: Mesh) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """One bond's state today, and tomorrow at the same stock price, which a scheduled change of the ratio moves."""
    spot = problem.state_today()[0]
    return spot, spot * problem.scheduled_rise(mesh.tomorrow) if "scheduled_ratio" in problem.parts else spot


def decided_at_spot(grids: NestedGrids, layer: Array, node: Step, spot: Array, hold: Jet) -> tuple[Jet, Decision]:
    """The decision at today's state is made at the point itself, so that a called or converted bond is exact.

    Given just the first row of `hold`, it gives just the value.
    """

    def one(
        problem: PricingProblem, mesh: Mesh, layer: Array, node: Step, spot: Array, hold: Array
    ) -> tuple[Array, Decision]:
        def decision(move: Array) -> tuple[Array, Decision]:
            held = hold[0] if len(hold) == 1 else hold[0] + move * (hold[1] + move * hold[2] / 2)
            made = _decision_at(problem, grids.shape, mesh, layer, node, spot + move, held)
            return made.value, made

        def with_slope(move: Array) -> tuple[tuple[Array, Array], Decision]:
            value, slope, made = jax.jvp(decision, (move,), (jnp.ones(()),), has_aux=True)
            return (value, slope), made

        if len(hold) == 1:
            value, made = decision(jnp.zeros(()))
            return value[None], made
        (value, slope), (_, curvature), made = jax.jvp(with_slope, (jnp.zeros(()),), (jnp.ones(()),), has_aux=True)
        return jnp.stack([value, slope, curvature]), made

    axes = (0, -1, 0, 0 if jnp.ndim(node) else None, 0, -1)
    return jax.vmap(one, axes, -1)(grids.problem, grids.fine, layer, node, spot, hold)


def _decision_at(
    problem: PricingProblem, shape: Shape, mesh: Mesh, layer: Array, node: Step, state: Array, hold: Array
) -> Decision:
    rights, now = taken(mesh.schedule.at_nodes, node), problem.market_state(mesh.schedule.times[node], state)
    parity, conversion = now.parity(problem.credit.stock(now)), problem.credit.conversion_value(now)
    memories = [(memory, jnp.asarray(machine.is_on)[layer]) for memory, machine in mesh.memories(shape)]

    def offers(kind: str, direction: int) -> list[Offer]:
        price, trigger, clause, _ = getattr(rights, kind)
        is_met, in_shares = reaches(parity, trigger, direction), jnp.zeros_like(price)
        for index, (memory, is_on) in enumerate(memories):
            level, release = mesh.memory_levels[index]
            if not memory.days:
                is_now = (is_on & ~reaches(parity, release, -direction)) | reaches(parity, level, direction)
                is_on = jnp.where(mesh.watches[1, index], is_now, is_on)
            is_met &= (memory.kind != kind) | (clause != memory.column) | is_on
        if direction > 0 and (called := taken(mesh.calls_at_nodes, node)) is not None:
            price, in_shares = called_value(problem, now, called)
        return list(map(Offer, jnp.where(is_met, price, direction * FAR), is_met, jnp.zeros_like(price), in_shares))

    may_convert, trigger, cash = rights.convertible, rights.conversion_trigger, rights.conversion_cash
    if trigger is not None:
        tested = [is_on for memory, is_on in memories if memory.kind == TESTS]
        may_convert &= tested[0] | (trigger < 0) if tested else reaches(parity, trigger, 1)
    return decide(
        hold,
        conversion=Offer(conversion + (0 if cash is None else cash), may_convert),
        calls=offers("calls", 1),
        puts=offers("puts", -1),
        holder_chance=problem.exercise.holder_chance if shape.is_discrete else sharply,
        issuer_chance=problem.exercise.issuer_chance if shape.is_discrete else sharply,
    )

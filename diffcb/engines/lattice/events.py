"""What happens at a node: decisions, closes, resets and dividends."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from diffcb.contract.clauses.base import TESTS
from diffcb.engines.lattice.boundaries import Mask, best_offer
from diffcb.engines.lattice.cells import across_cell, share_above, share_past
from diffcb.engines.lattice.grid import Shares, StockGrid, Values, taken
from diffcb.engines.lattice.layers import BETWEEN, MET, RELEASED
from diffcb.engines.lattice.mesh import Mesh, Step, state_in
from diffcb.engines.lattice.nodes import reaches
from diffcb.engines.lattice.resets import JumpDestination, dated_reset
from diffcb.exercise.base import ExercisePolicy
from diffcb.problem.decision import Chance, Decision, Offer, decide, sharply
from diffcb.problem.dynamics import default_value
from diffcb.problem.events import JUST_BEFORE, jump_at
from diffcb.problem.pricing import PricingProblem
from diffcb.problem.schedule import Offers, Rights
from diffcb.schema.fields import redefines


def chances_of(grid: StockGrid) -> tuple[Chance, Chance]:
    """The policy's two chances, for arrays with bonds last."""

    def mapped(name: str) -> Chance:
        if not redefines(grid.problem.exercise, ExercisePolicy, name):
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
        in_shares = [0.0] * len(fractions) if given.in_shares is None else given.in_shares
        return list(map(Offer, given.price, fractions, map(across_cell, given.price), in_shares))

    may_convert = is_open & rights.convertible
    if rights.conversion_trigger is not None:
        may_convert *= met(shares.parity, rights.conversion_trigger, 1)
    return decide(
        hold,
        conversion=Offer(shares.conversion, may_convert, across_cell(shares.conversion)),
        calls=offers(rights.calls, 1),
        puts=offers(rights.puts, -1),
        holder_chance=chances[0],
        issuer_chance=chances[1],
        # A kink on a date is smoothed over a fixed width. Within a step the width is part of where the boundary is.
        slope=across_cell(lax.stop_gradient(hold) if is_instant else hold),
        blur=_across_factor if is_instant and hold.shape[2] > 1 else None,
    )


def _across_factor(gain: Values) -> Values:
    rises = lax.stop_gradient(gain[:, :, 2:] - gain[:, :, :-2]) / 2
    return jnp.pad(rises, [(0, 0), (0, 0), (1, 1), (0, 0)])


def before_close(grid: StockGrid, step: Step, values: Values) -> Values:
    """Values by the layer before a close at the step's end, from those by the layer after it."""
    parity = grid.shares(step, 1).parity
    for index, (memory, machine) in enumerate(grid.memories):
        if memory.days:
            trigger, release = grid.mesh.memory_levels[index]
            short = values[:, machine.following[:, BETWEEN]]
            if memory.kind == TESTS:
                met = share_above(parity, trigger)
            else:  # Closes are so near one another that a wider share would blur the trigger.
                met = share_past(parity, trigger, memory.direction)
            after = short + met * (values[:, machine.following[:, MET]] - short)
            if memory.releases:
                after += share_past(parity, release, -memory.direction) * (
                    values[:, machine.following[:, RELEASED]] - short
                )
            values = jnp.where(grid.mesh.watches[step + 1, index], after, values)
    return values


def before_jump(grid: StockGrid, step: Step) -> tuple[Callable[[Values], Values], Values | None]:
    """How to read values off where a dividend or a change of the ratio leads, and the cash that it pays."""

    def one(problem: PricingProblem, mesh: Mesh) -> tuple[Array | None, ...]:
        t, dividends = mesh.schedule.times[step + 1], mesh.schedule.dividends_in(step)
        state, mean = mesh.states, mesh.mean_adjustment
        adjustment = mesh.adjustments if mean is None else mean.at(step, state / problem.state_today()[0])
        jump = functools.partial(jump_at, problem, (t - JUST_BEFORE, t), dividends, adjustment=adjustment)
        after, _, paid = jump(state)
        if mesh.adjustments is None or "ratio_growth" not in problem.parts:
            return None if after is state else after, None, paid
        # The adjustment is that of the path that lands on this node. One step from above finds where it came from.
        source = state + dividends.cash * jnp.exp(mesh.adjustments)
        landed = jump(source).state
        return after, jump(source + (state - landed) * source / jnp.maximum(landed, source)).adjustment, paid

    state, adjustment, paid = grid.pointwise(one)()
    stencil = None if state is None else grid.stencil(state, adjustment, mixes_first=True)
    paid = None if paid is None else grid.in_all_layers(paid)
    return lambda values: values if stencil is None else stencil.read(values, grid.ratios), paid


def through_barrier(grid: StockGrid, step: Step) -> tuple[Mask, Values, Mask]:
    """The nodes from which a dividend takes the stock past the barrier, their value, and whether it is a put's."""

    def one(problem: PricingProblem, mesh: Mesh) -> tuple[Array, Array]:
        now = state_in(problem, mesh, step, 1)
        now = now._replace(state=mesh.schedule.dividends_in(step).after(now.state))
        shares = jnp.where(mesh.schedule.at_nodes.convertible[step + 1], problem.credit.conversion_value(now), 0)
        return now.state <= jnp.asarray(mesh.barrier), default_value(problem, now, jnp.zeros(()), shares)

    defaults, paid = grid.across(one)()
    put = best_offer(grid.rights_in(step)(1).puts, grid.shares(step, 1).parity, -1)
    is_put = (put > paid) & (not grid.shape.is_discrete)
    return defaults, jnp.where(is_put, put, paid), is_put


def conversion_before_jump(grid: StockGrid, step: Step, hold: Values, falls: Bool[Array, " bonds"]) -> Decision:
    """A holder converts just before a dividend, if ever. That leaves a kink, like a right on a date."""
    rights = grid.rights_in(step)(1)
    rights = rights._replace(calls=taken(rights.calls, slice(0)), puts=taken(rights.puts, slice(0)))
    return decision_on_grid(hold, rights, grid.shares(step, 1), falls, (sharply, sharply), is_instant=True)


def before_resets(grid: StockGrid, is_due: Bool[Array, "resets bonds"]) -> Callable[[Values], Values]:
    """Values before the dated resets that are due, from those after them."""

    def one(problem: PricingProblem, mesh: Mesh, chosen: Array) -> tuple[Array, JumpDestination]:
        reset = taken(mesh.dated_resets, chosen.argmax())
        chance, destination = dated_reset(problem, reset, mesh.states[:, 0, 0], mesh.ratio_layers)
        return chance * chosen.any(), destination

    rank = is_due * is_due.cumsum(axis=0)
    found = (grid.across(one)(rank == turn) for turn in range(grid.shape.resets_at_once, 0, -1))
    resets = [(chance, grid.stencil(*destination)) for chance, destination in found]

    def before(values: Values) -> Values:
        for chance, stencil in resets:
            values += chance * (stencil.read(values, grid.ratios) - values)
        return values

    return before

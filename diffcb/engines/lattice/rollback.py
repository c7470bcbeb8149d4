"""The driver: from maturity back to today, on one grid."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from diffcb.contract.coupons.schedule import SAME_TIME
from diffcb.credit.base import SplitSpreadModel
from diffcb.engines.base import Wanted
from diffcb.engines.lattice import claims, events
from diffcb.engines.lattice.cells import across_cell
from diffcb.engines.lattice.grid import StockGrid, Values
from diffcb.engines.lattice.mesh import Mesh, Step, state_in
from diffcb.engines.lattice.second_factor import explicit_half, implicit_half
from diffcb.engines.lattice.step import STAGE, equations_of, step_back
from diffcb.problem.decision import Decision
from diffcb.problem.events import FinalPayment, final_payment
from diffcb.problem.pricing import PricingProblem


class NodeValues(NamedTuple):
    values: Values
    tracked: Values | None
    endings: claims.Endings | None

    def map(self, function: Callable[[Values], Values]) -> "NodeValues":
        """Apply a linear function of values to each."""
        tracked = None if self.tracked is None else function(self.tracked)
        return NodeValues(
            function(self.values), tracked, None if self.endings is None else jax.vmap(function)(self.endings)
        )


class RolledBack(NamedTuple):
    today: NodeValues  # before any decision that falls on today alone
    tomorrow: Values | None  # after its payments, and before its close and any reset
    observed: Any


def roll_back(grid: StockGrid, wanted: Wanted, observe: Callable[[Step, NodeValues], Any] | None = None) -> RolledBack:
    """`observe` sees each node's values after its decision, except today's. Its results are stacked."""
    last, has_calls = len(grid.schedule.coupon) - 1, grid.shape.has_dated_calls

    @jax.checkpoint
    def back(done: Step, carry: RolledBack) -> RolledBack:
        step, (carried, tomorrow, seen) = grid.steps - 1 - done, carry

        def decided(held: NodeValues) -> NodeValues:
            return _after(grid, decision_at(grid, step, held.values, has_calls), held)

        # Most nodes are quiet for every bond of a block.
        is_busy = grid.mesh.decides[step + 1].any() & (has_calls | (done > 0))
        carried = lax.cond(is_busy, decided, lambda held: held, carried)
        seen = None if observe is None else seen.at[step].set(observe(step, carried))
        carried = _before_resets(grid, step, carried).map(lambda v: events.before_close(grid, step, v))
        if tomorrow is not None:
            is_now = grid.mesh.tomorrow_node == step + 1
            latest = lax.stop_gradient(carried.values)
            tomorrow = lax.cond(is_now.any(), lambda old: jnp.where(is_now, latest, old), lambda old: old, tomorrow)
        carried = _before_payments(grid, step, carried)
        return RolledBack(_stepped(grid, step, carried), tomorrow, seen)

    start = _at_maturity(grid, wanted)
    if not has_calls:  # The loop's decisions leave them out, so it cannot make the last one.
        start = _after(grid, decision_at(grid, jnp.asarray(last), start.values, True), start)
    # Seeing that the values have a derivative from the start, JAX differentiates the step once and not twice.
    start = start._replace(values=start.values + 0 * grid.problem.rate_shift)
    tomorrow = jnp.zeros(grid.size) if wanted.greeks else None
    seen = None if observe is None else jnp.repeat(observe(last, start)[None], last + 1, axis=0)
    today, tomorrow, observed = lax.fori_loop(0, grid.steps, back, RolledBack(start, tomorrow, seen))
    if tomorrow is not None and grid.shape.dated_resets:  # With the stock held still, today's may as well wait a day.
        is_due = grid.mesh.dated_resets.start < grid.mesh.tomorrow - SAME_TIME
        tomorrow = lax.stop_gradient(events.before_resets(grid, is_due)(tomorrow))
    return RolledBack(today, tomorrow, observed)


def decision_at(grid: StockGrid, step: Step, hold: Values, has_calls: bool) -> Decision:
    """The decision as a step ends. A call that lasts through the next step has had its say already."""
    rights, is_open = grid.rights_at(step + 1), grid.mesh.decides[step + 1]
    if not has_calls:
        rights = rights._replace(calls=jax.tree.map(lambda array: array[:0], rights.calls))
    shares, chances = grid.shares_after(step), events.chances_of(grid)
    return events.decision_on_grid(hold, rights, shares, is_open, chances, is_instant=True)


def _at_maturity(grid: StockGrid, wanted: Wanted) -> NodeValues:
    def payment(problem: PricingProblem, mesh: Mesh, cell: Array, extra: Array) -> FinalPayment:
        # The mean over each cell, in case the payment has a kink.
        now = state_in(problem, mesh, len(mesh.schedule.coupon) - 1, 1)
        points = now.state * jnp.maximum(1 + cell * jnp.linspace(-15 / 32, 15 / 32, 16)[:, None, None, None], 0)
        paid = final_payment(problem, now._replace(state=points), mesh.schedule.final_payment + extra)
        return jax.tree.map(lambda amount: amount.mean(axis=0) if jnp.ndim(amount) == 4 else amount, paid)

    cell, credit = lax.stop_gradient(across_cell(grid.states) / grid.states), grid.problem.credit
    # The chance of being repaid in full is what one more point promised would be worth.
    paid, (repaid, _) = jax.jvp(lambda extra: grid.across(payment)(cell, extra), (0.0,), (1.0,))
    ending = claims.only("probability_conversion" if "final_shares" in grid.problem.parts else "probability_redemption")
    endings = ending * repaid + claims.only("probability_default") * (1 - repaid)
    return NodeValues(
        jnp.broadcast_to(paid.total, grid.size),
        jnp.broadcast_to(paid.tracked(credit), grid.size) if isinstance(credit, SplitSpreadModel) else None,
        endings * jnp.ones(grid.size) if wanted.endings else None,
    )


def _after(grid: StockGrid, decision: Decision, carried: NodeValues) -> NodeValues:
    credit, tracked = grid.problem.credit, carried.tracked
    return NodeValues(
        decision.value,
        decision.tracked(credit, tracked) if tracked is not None and isinstance(credit, SplitSpreadModel) else None,
        None if carried.endings is None else claims.endings_after(decision, carried.endings),
    )


def _before_resets(grid: StockGrid, step: Step, carried: NodeValues) -> NodeValues:
    if not grid.shape.dated_resets:
        return carried
    is_due = jnp.abs(grid.mesh.dated_resets.start - grid.schedule.times[step + 1]) <= SAME_TIME
    return lax.cond(is_due.any(), lambda after: after.map(events.before_resets(grid, is_due)), lambda v: v, carried)


def _before_payments(grid: StockGrid, step: Step, carried: NodeValues) -> NodeValues:
    carried = _with_cash(grid, carried, grid.schedule.coupon[step])
    if not grid.shape.has_dividends:
        return carried
    falls = (grid.mesh.jump_steps == step).any(axis=0)

    def before(after: NodeValues) -> NodeValues:
        read, paid = events.before_jump(grid, step)
        moved = after.map(lambda values: jnp.where(falls, read(values), values))
        moved = moved if grid.mesh.barrier is None else _past_barrier(grid, step, moved, falls)
        moved = moved if paid is None else _with_cash(grid, moved, paid)
        if grid.shape.is_discrete:
            return moved
        return _after(grid, events.conversion_before_jump(grid, step, moved.values, falls), moved)

    return lax.cond(falls.any(), before, lambda after: after, carried)


def _past_barrier(grid: StockGrid, step: Step, carried: NodeValues, falls: Array) -> NodeValues:
    (values, tracked, endings), (ends, amount, is_put) = carried, events.through_barrier(grid, step)
    if endings is not None:
        ending = jnp.where(is_put, claims.only("probability_put"), claims.only("probability_default"))
        endings = jnp.where(ends & falls, ending, endings)
    return NodeValues(jnp.where(ends & falls, amount, values), tracked, endings)


def _with_cash(grid: StockGrid, carried: NodeValues, cash: Values) -> NodeValues:
    is_tracked = carried.tracked is not None and grid.problem.credit.tracks_cash  # type: ignore[attr-defined]
    return NodeValues(carried.values + cash, carried.tracked + cash if is_tracked else carried.tracked, carried.endings)  # type: ignore[operator]


def _stepped(grid: StockGrid, step: Step, carried: NodeValues) -> NodeValues:
    equations = equations_of(grid, step)
    values, tracked, endings = carried.map(lambda v: implicit_half(grid, step, v))
    charge = None if tracked is None else claims.spread_charge(grid, values, tracked)
    stepped = step_back(grid, equations, step, values, charge)
    values = stepped.values
    if tracked is not None or endings is not None:
        stops = claims.stops_in(grid, step, stepped, 0)
        if tracked is not None and charge is not None:
            first = claims.stops_in(grid, step, stepped, 1 - STAGE)
            tracked = claims.tracked_back(grid, equations, step, [first, stops], tracked)
            # The solve took the charge as it stood, so add what the trapezoid rule makes of its change.
            years = grid.schedule.times[step + 1] - grid.schedule.times[step]
            values -= stops.held * years / 2 * (claims.spread_charge(grid, values, tracked) - charge)
        if endings is not None:
            fixed = lax.stop_gradient(equations._replace(switches=[]))._replace(switches=equations.switches)
            endings = claims.endings_back(grid, fixed, lax.stop_gradient(stops), lax.stop_gradient(endings))
    return NodeValues(values, tracked, endings).map(lambda v: explicit_half(grid, step, v))

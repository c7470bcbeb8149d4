"""The driver: from maturity back to today, on one grid."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from diffcb.credit.base import SplitSpreadModel
from diffcb.engines.base import Wanted
from diffcb.engines.case import Case
from diffcb.engines.lattice import events, riders
from diffcb.engines.lattice.problem import Problem, Setting, Step, Values, scene_in
from diffcb.engines.lattice.second_factor import explicit_half, implicit_half
from diffcb.engines.lattice.step import frame_of, step_back
from diffcb.exercise.decision import Decision


class Carried(NamedTuple):
    values: Values
    tracked: Values | None
    endings: riders.Endings | None

    def map(self, function: Callable[[Values], Values]) -> "Carried":
        """Apply a linear function of values to each."""
        tracked = None if self.tracked is None else function(self.tracked)
        return Carried(
            function(self.values), tracked, None if self.endings is None else jax.vmap(function)(self.endings)
        )


class Marched(NamedTuple):
    today: Carried  # before any decision that falls on today alone
    tomorrow: Values | None
    observed: Any


def march(problem: Problem, wanted: Wanted, observe: Callable[[Step, Carried], Any] | None = None) -> Marched:
    """`observe` sees each node's values after its decision, except today's. Its results are stacked."""
    last, has_calls = len(problem.schedule.coupon) - 1, problem.shape.has_dated_calls

    @jax.checkpoint
    def back(carry: tuple[Carried, Values | None], step: Step) -> tuple[tuple[Carried, Values | None], Any]:
        carried, tomorrow = carry
        # Most nodes are quiet for every bond of a block.
        is_busy = problem.setting.decides[step + 1].any() & (step < last)
        carried = lax.cond(is_busy, lambda held: _decided(problem, step, held, has_calls), lambda held: held, carried)
        seen = None if observe is None else observe(step, carried)
        if tomorrow is not None:
            is_now = problem.times.tomorrow == step + 1
            now = lax.stop_gradient(carried.values)
            tomorrow = lax.cond(is_now.any(), lambda old: jnp.where(is_now, now, old), lambda old: old, tomorrow)
        carried = _before_payments(problem, step, carried.map(lambda v: events.before_close(problem, step, v)))
        return (_stepped(problem, step, carried), tomorrow), seen

    start = _decided(problem, jnp.asarray(last), _at_maturity(problem, wanted), True)
    tomorrow = jnp.zeros(problem.size) if wanted.greeks else None
    (today, tomorrow), observed = lax.scan(back, (start, tomorrow), jnp.arange(last + 1), reverse=True)
    return Marched(today, tomorrow, observed)


def decision_at(problem: Problem, step: Step, hold: Values, has_calls: bool) -> Decision:
    """The decision as a step ends. A call that lasts through the next step has had its say already."""
    rights, is_open = problem.rights_at(step + 1), problem.setting.decides[step + 1]
    if not has_calls:
        rights = rights._replace(calls=jax.tree.map(lambda array: array[:0], rights.calls))
    gauges, chances = problem.gauges(step, 1), events.chances_of(problem)
    return events.decision_on_grid(hold, rights, gauges, is_open, chances, is_instant=True)


def _at_maturity(problem: Problem, wanted: Wanted) -> Carried:
    def payment(case: Case, setting: Setting, cell: Array, extra: Array) -> Array:
        # The mean over each cell, in case the model gives the payment a kink.
        scene = scene_in(case, setting, len(setting.schedule.coupon) - 1, 1)
        points = scene.state + cell * jnp.linspace(-15 / 32, 15 / 32, 16)[:, None, None, None]
        paid = case.credit.final_payment(
            scene._replace(state=jnp.maximum(points, 0)), setting.schedule.final_payment + extra
        )
        return paid.mean(axis=0) if jnp.ndim(paid) == 4 else paid

    cell = lax.stop_gradient(events.across_cell(problem.states))
    # The chance of being repaid in full is what one more point promised would be worth.
    values, repaid = jax.jvp(lambda extra: problem.across(payment)(cell, extra), (0.0,), (1.0,))
    values, credit = jnp.broadcast_to(values, problem.size), problem.case.credit
    endings = riders.only("probability_redemption") * repaid + riders.only("probability_default") * (1 - repaid)
    return Carried(
        values,
        credit.tracked_at("redemption", values) if isinstance(credit, SplitSpreadModel) else None,
        endings * jnp.ones(problem.size) if wanted.endings else None,
    )


def _decided(problem: Problem, step: Step, carried: Carried, has_calls: bool) -> Carried:
    decision, credit = decision_at(problem, step, carried.values, has_calls), problem.case.credit
    tracked = carried.tracked
    return Carried(
        decision.value,
        decision.tracked(credit, tracked) if tracked is not None and isinstance(credit, SplitSpreadModel) else None,
        None if carried.endings is None else riders.endings_after(decision, carried.endings),
    )


def _before_payments(problem: Problem, step: Step, carried: Carried) -> Carried:
    coupon, credit = problem.schedule.coupon[step], problem.case.credit
    carried = carried._replace(values=carried.values + coupon)
    if carried.tracked is not None and isinstance(credit, SplitSpreadModel) and credit.tracks_cash:
        carried = carried._replace(tracked=carried.tracked + coupon)
    if not problem.shape.has_dividends:
        return carried
    falls = (problem.times.timeline.dividend_step == step).any(axis=1)

    def before(after: Carried) -> Carried:
        return after.map(lambda values: jnp.where(falls, events.before_dividend(problem, step, values), values))

    return lax.cond(falls.any(), before, lambda after: after, carried)


def _stepped(problem: Problem, step: Step, carried: Carried) -> Carried:
    frame = frame_of(problem, step)
    values, tracked, endings = _charged(problem, step, carried.map(lambda v: implicit_half(problem, step, v)))
    stepped = step_back(problem, frame, step, values)
    if tracked is not None or endings is not None:
        stops = riders.stops_in(problem, step, stepped)
        tracked = None if tracked is None else riders.tracked_back(problem, frame, step, stops, tracked)
        if endings is not None:
            fixed = frame._replace(switches=[])
            fixed = lax.stop_gradient(fixed)._replace(switches=frame.switches)
            endings = riders.endings_back(problem, fixed, lax.stop_gradient(stops), lax.stop_gradient(endings))
    return _charged(problem, step, Carried(stepped.values, tracked, endings)).map(
        lambda v: explicit_half(problem, step, v)
    )


def _charged(problem: Problem, step: Step, carried: Carried) -> Carried:
    """Half a step's discounting at a split spread."""
    if carried.tracked is None:
        return carried

    def charge(case: Any, setting: Setting, values: Array, tracked: Array) -> tuple[Array, Array]:
        years = (setting.schedule.times[step + 1] - setting.schedule.times[step]) / 2
        return case.credit.charge(values, tracked, (case.credit.spread + case.credit_shift) * years)

    values, tracked = problem.across(charge)(carried.values, carried.tracked)
    return Carried(values, tracked, carried.endings)

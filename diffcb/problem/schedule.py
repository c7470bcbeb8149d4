"""A time grid with its amounts filled in: who may do what at each time, for how much. It is pure JAX, for one bond."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from diffcb.contract.clauses.base import Redemption
from diffcb.contract.coupons.schedule import SAME_TIME
from diffcb.problem.decision import FAR
from diffcb.problem.events import JUST_BEFORE, Dividends
from diffcb.problem.pricing import PricingProblem
from diffcb.problem.time_grid import LiveRights, Slots, TimeGrid

_COUNT_YEARS = 0.1
"""About how long a count of closes takes."""


class Offers(NamedTuple):
    """Calls or puts. An empty slot has a price at which nobody would exercise."""

    price: Float[Array, "times slots"]  # with accrued interest
    trigger: Float[Array, "times slots"]  # as a parity; always met if the clause has none
    clause: Int[Array, "times slots"]  # a column of the `ClauseTimes`, or -1
    in_shares: Float[Array, "times slots"] | None = None  # as in `Offer`, once a call is valued at each state


class Rights(NamedTuple):
    convertible: Bool[Array, " times"]
    calls: Offers
    puts: Offers
    conversion_trigger: Float[Array, " times"] | None  # the parity that the holder must wait for
    conversion_cash: Float[Array, " times"] | None  # paid with the shares


class Schedule(NamedTuple):
    times: Float[Array, " nodes"]
    is_decision: Bool[Array, " nodes"]
    at_nodes: Rights
    flow: Float[Array, " steps"]  # a continuous coupon, a year
    accrued_start: Float[Array, " steps"]
    at_starts: Rights  # those that last through each step, as it starts
    accrued_end: Float[Array, " steps"]
    at_ends: Rights
    dividends: Dividends  # as each step ends
    coupon: Float[Array, " steps"]  # paid as the step ends; the last coupon is in `final_payment` instead
    final_payment: Float[Array, ""]

    def dividends_in(self, step: int | Array) -> Dividends:
        return jax.tree.map(lambda array: array[step], self.dividends)


def promised_payments(problem: PricingProblem, time_grid: TimeGrid) -> tuple[Array, Array, Array]:
    """Each step's continuous coupon, the coupon as it ends, and the final payment, which includes the last of those."""
    bond, times, yearly = problem.bond, jnp.asarray(time_grid.times), 100 * problem.coupon_rates[time_grid.coupon_step]
    due = yearly * time_grid.paid
    final = bond.redemption + jnp.where(bond.redemption_includes_coupon, 0, due[-1])
    final = problem.amended("payment", problem.amended("redemption", final, due[-1]), times[-1], problem.log_discount)
    coupon = problem.amended("payment", due, times[1:], problem.log_discount)
    return jnp.where(time_grid.pays_continuously, yearly, 0), coupon, final


def schedule_of(problem: PricingProblem, time_grid: TimeGrid) -> Schedule:
    times, yearly = jnp.asarray(time_grid.times), 100 * problem.coupon_rates[time_grid.coupon_step]
    accrued_start, accrued_end = yearly * time_grid.accrual_start, yearly * time_grid.accrual_end
    flow, coupon, final_payment = promised_payments(problem, time_grid)
    last_coupon = jnp.where(times > times[-1] - SAME_TIME, coupon[-1], 0)
    accrued = jnp.append(accrued_start, accrued_end[-1])
    moments = jnp.stack([times[:-1], times[1:] - JUST_BEFORE]), jnp.stack([accrued_start, accrued_end])
    in_steps = jax.vmap(lambda t, accrued: _rights(problem, time_grid.in_steps, t, accrued, 0.0))(*moments)
    return Schedule(
        times=times,
        coupon=coupon.at[-1].set(0),
        flow=flow,
        final_payment=final_payment,
        accrued_start=accrued_start,
        accrued_end=accrued_end,
        dividends=Dividends.of(problem, jnp.arange(len(coupon))[:, None] == time_grid.dividend_step),
        is_decision=jnp.asarray(time_grid.is_decision),
        at_nodes=_rights(problem, time_grid.at_nodes, times, accrued, last_coupon),
        at_starts=jax.tree.map(lambda both: both[0], in_steps),
        at_ends=jax.tree.map(lambda both: both[1], in_steps),
    )


def _rights(problem: PricingProblem, live: LiveRights, t: Array, accrued: Array, last_coupon: Array | float) -> Rights:
    def offers(slots: Slots, direction: int) -> Offers:
        terms = redemption_of(problem, slots, slots.clause, direction, t[:, None], accrued[:, None])
        trigger = terms.trigger
        if direction > 0:
            trigger = jnp.maximum(trigger, problem.exercise.call_threshold(terms.price))
        price, trigger = (
            jnp.where(slots.clause >= 0, x, direction * FAR) for x in (terms.price + terms.interest, trigger)
        )
        return Offers(price, trigger, jnp.asarray(slots.clause))

    trigger = None
    if live.tests is not None and "conversion_trigger" in problem.parts:
        trigger = jnp.where(live.tests.applies, conversion_trigger(problem, live.tests.overshoot), -FAR)
        trigger = jnp.where(live.tests.is_closed, FAR, trigger)
    cash = problem.amended("conversion_cash", None, accrued, last_coupon)
    return Rights(jnp.asarray(live.convertible), offers(live.calls, 1), offers(live.puts, -1), trigger, cash)


def redemption_of(
    problem: PricingProblem, slots: Slots, clause: Any, direction: int, t: Any, accrued: Array
) -> Redemption:
    """The terms of some of the calls, if `direction` is 1, or of the puts, if it is -1."""
    amounts, index = problem.bond.calls if direction > 0 else problem.bond.puts, slots.source[clause]
    trigger = 100 * amounts.trigger[slots.source]
    if slots.overshoot is None:
        trigger = trigger[clause]
    elif direction > 0 and problem.volatility_changes():  # A put's must stay on its node, and matters less.
        trigger = moved_outwards(problem, trigger[clause], slots.overshoot[clause], t)
    else:
        trigger = moved_outwards(problem, trigger, direction * slots.overshoot)[clause]
    terms = Redemption(t, index, amounts.price[slots.source][clause], accrued, None, trigger)
    terms = problem.amended("call_terms" if direction > 0 else "put_terms", terms)
    return terms._replace(trigger=jnp.where(slots.is_triggered[clause], terms.trigger, -direction * FAR))


def conversion_trigger(problem: PricingProblem, overshoot: ArrayLike) -> Array:
    return moved_outwards(problem, problem.amended("conversion_trigger", None), overshoot)


def moved_outwards(problem: PricingProblem, parity: Array, overshoot: ArrayLike, t: ArrayLike | None = None) -> Array:
    """A trigger that stands in for a count, `overshoot` yearly deviations from the true one.

    They are those of the closes up to `t`, or else of the bond's whole life.
    """
    end, span = (problem.maturity, problem.maturity) if t is None else (jnp.maximum(t, _COUNT_YEARS), _COUNT_YEARS)
    now = problem.market_state(end - span / 2, parity / problem.today().parity(1.0), span=span)
    return parity * jnp.exp(overshoot * problem.state_volatility(now))

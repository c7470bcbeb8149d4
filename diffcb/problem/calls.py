"""What a call is worth to the holder on the day that notice is given, where that is more than its price."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from diffcb.contract.coupons.schedule import SAME_TIME, pick
from diffcb.contract.dates import ContractDates
from diffcb.credit.base import MarketState, SplitSpreadModel, tracks_chance
from diffcb.numerics.lognormal import expected_maximum
from diffcb.problem.decision import FAR
from diffcb.problem.dynamics import default_value, dynamics_at, extra_shares, payments_at
from diffcb.problem.events import Dividends, jump_at
from diffcb.problem.pricing import PricingProblem
from diffcb.problem.schedule import Rights, redemption_of
from diffcb.problem.time_grid import Slots
from diffcb.rates.base import decayed

CALLED_PARTS = {"call_terms", "extra_shares", "conversion_trigger"}
"""Those by which a called holder who converts may get more than any other."""


class NoticeTimes(NamedTuple):
    """What lies between each time and the end of a notice given then. Built on the host."""

    years: Float[np.ndarray, "times slots"]  # cut short at maturity
    years_to_choose: Float[np.ndarray, "times slots"]  # fewer, if the conversion window closes meanwhile
    coupon_step: Int[np.ndarray, "times slots"]  # the rate that applies as the notice ends
    accrual: Float[np.ndarray, "times slots"]  # as it ends
    first_step: Int[np.ndarray, "times slots"]  # the rate that applies as it is given
    paid: Float[np.ndarray, "times slots"]  # the fraction of a year's coupon paid meanwhile
    paid_after: Float[np.ndarray, "times slots"]  # the years to the first payment
    convertible: Bool[np.ndarray, "times slots"]  # at some time during it
    has_dividend: Bool[np.ndarray, "times slots dividends"]  # before the holder chooses
    pays_continuously: Bool[np.ndarray, "times slots"]


class Notice(NamedTuple):
    """The same with amounts, for one bond."""

    given: Float[Array, "times slots"]
    years: Float[Array, "times slots"]
    years_to_choose: Float[Array, "times slots"]
    deviation: Float[Array, "times slots"]  # of the log of the stock until then, at its usual volatility
    strike: Float[Array, "times slots"]  # the call price, with the interest accrued as the notice ends
    cash: Float[Array, "times slots"] | None  # paid with the shares then
    coupon: Float[Array, "times slots"]
    coupon_after: Float[Array, "times slots"]
    flow: Float[Array, "times slots"]
    convertible: Bool[Array, "times slots"]
    dividends: Dividends


class Calls(NamedTuple):
    price: Float[Array, "times slots"]  # with accrued interest
    index: Int[Array, "times slots"]  # type: ignore[assignment]  # in the bond's list
    # The rest of these are None if a called holder who converts gets what any other would.
    convertible: Bool[Array, "times slots"] | None
    cash: Float[Array, "times slots"] | None
    notice: Notice | None


def notice_times(contract: ContractDates, times: Float[np.ndarray, "bonds times"], calls: Slots) -> NoticeTimes:
    coupons, shape = contract.coupons, calls.clause.shape
    maturity = contract.maturity[:, None]
    start = np.repeat(times, shape[2], axis=1)
    end = np.minimum(start + pick(contract.calls.notice, np.maximum(calls.clause, 0).reshape(start.shape)), maturity)
    chosen = np.clip(contract.conversion_end[:, None], start, end)
    first, last = coupons.period_after(start), coupons.period_after(end)
    paid_before = np.cumsum(coupons.fraction, axis=1) - coupons.fraction
    dividends = contract.dividends[:, None, :]
    flat = NoticeTimes(
        years=end - start,
        years_to_choose=chosen - start,
        coupon_step=pick(coupons.step, last),
        accrual=coupons.accrual(end, last),
        first_step=pick(coupons.step, first),
        paid=pick(paid_before, last) - pick(paid_before, first),
        paid_after=np.minimum(pick(coupons.end, first), end) - start,
        convertible=(contract.conversion_start[:, None] <= end + SAME_TIME)
        & (start <= contract.conversion_end[:, None] + SAME_TIME),
        has_dividend=(start[..., None] + SAME_TIME < dividends) & (dividends <= chosen[..., None] + SAME_TIME),
        pays_continuously=np.broadcast_to(coupons.is_continuous[:, None], start.shape),
    )
    return NoticeTimes(*(array.reshape(*shape, *array.shape[2:]) for array in flat))


def notice_steps(contract: ContractDates) -> Float[np.ndarray, "bonds _"]:
    """When a call's value steps, since a notice given any later takes in a coupon, a jump or the right to convert."""
    calls = contract.calls
    has_notice = (calls.notice > 0) & (calls.start < calls.end)
    notice, start, end = (array[:, has_notice.any(axis=0), None] for array in (calls.notice, calls.start, calls.end))
    dates = np.concatenate([contract.coupons.end, contract.jumps, contract.conversion_start[:, None]], axis=1)
    times = dates[:, None] - notice
    return np.where((start < times) & (times < end), times, np.inf).reshape(len(times), -1)


def calls_of(
    problem: PricingProblem, rights: Rights, slots: Slots, t: Array, accrued: Array, times: NoticeTimes | None
) -> Calls | None:
    """None if every call is worth just its price, to a holder who keeps the usual right to convert."""
    if times is None and not problem.parts & CALLED_PARTS:
        return None
    shape, t = slots.clause.shape, t[:, None]
    terms = redemption_of(problem, slots, slots.clause, 1, t, accrued[:, None])
    notice = None if times is None else _notice(problem, times, slots, t)
    if terms.cash is None and not problem.parts & {"extra_shares", "conversion_trigger"}:
        return notice and Calls(rights.calls.price, terms.index, None, None, notice)
    cash = _most(terms.cash, None if rights.conversion_cash is None else rights.conversion_cash[:, None])
    convertible, cash = (
        jnp.broadcast_to(x, shape) for x in (rights.convertible[:, None], 0.0 if cash is None else cash)
    )
    return Calls(rights.calls.price, terms.index, convertible, cash, notice)


def _most(one: Array | None, other: Array | None) -> Array | None:
    return other if one is None else one if other is None else jnp.maximum(one, other)


def _notice(problem: PricingProblem, times: NoticeTimes, slots: Slots, t: Array) -> Notice:
    yearly = 100 * problem.coupon_rates
    accrued = yearly[times.coupon_step] * times.accrual
    terms = redemption_of(problem, slots, slots.clause, 1, t + times.years, accrued)
    return Notice(
        given=jnp.broadcast_to(t, times.years.shape),
        years=jnp.asarray(times.years),
        years_to_choose=jnp.asarray(times.years_to_choose),
        deviation=problem.state_today()[1] * jnp.sqrt(times.years_to_choose) + 1e-9,
        strike=jnp.where(slots.clause >= 0, terms.price + terms.interest, FAR),
        cash=_most(terms.cash, problem.amended("conversion_cash", None, accrued, 0.0)),
        coupon=yearly[times.first_step] * times.paid,
        coupon_after=jnp.asarray(times.paid_after),
        flow=jnp.where(times.pays_continuously, yearly[times.first_step], 0),
        convertible=jnp.asarray(times.convertible),
        dividends=Dividends.of(problem, jnp.asarray(times.has_dividend)),
    )


def called_value(problem: PricingProblem, now: MarketState, call: Calls) -> tuple[Array, Array]:
    """For one time and slot, with the chance that it is paid in shares.

    A call always lets the holder convert, whatever trigger conversion waits for.
    """
    conversion = problem.credit.conversion_value(now)
    extra = lax.optimization_barrier(extra_shares(problem, now.t, conversion, call.index))
    value, in_shares = call.price, jnp.zeros_like(call.price)
    if call.notice is not None:
        is_later = (call.price < FAR / 2) & (call.notice.years > SAME_TIME)
        later, converts = _after_notice(problem, now, call.notice, extra)
        value, in_shares = jnp.where(is_later, later, value), jnp.where(is_later, converts, 0)
    if call.convertible is None or call.cash is None:
        return value, in_shares
    cash = call.cash if call.notice is None else jnp.where(call.notice.years > SAME_TIME, 0, call.cash)
    at_once = conversion * (1 + extra) + cash
    converts = call.convertible & (at_once > value)
    return jnp.where(converts, at_once, value), jnp.where(converts, 1, in_shares)


def _after_notice(problem: PricingProblem, now: MarketState, notice: Notice, extra: Array) -> tuple[Array, Array]:
    """The value of taking the better of the shares and the strike when the notice ends, and the chance of the shares.

    Black's formula gives it, with the rate and the hazard held as they are `now`.
    """
    credit, years, dynamics = problem.credit, jnp.maximum(notice.years, 1e-12), dynamics_at(problem, now)
    cash = 0.0 if notice.cash is None else notice.cash
    strike = jnp.where(notice.strike < FAR / 2, jnp.maximum(notice.strike - cash, 1e-6), 100)
    payments, wipe_out = payments_at(problem, now, jnp.zeros(())), problem.amended("wipe_out", 0.0)
    rate = now.short_rate + dynamics.intensity + dynamics.spread + wipe_out + (payments.intensity if payments else 0)
    cash_rate = rate + (credit.spread + now.credit_shift if isinstance(credit, SplitSpreadModel) else 0)

    to_choose = jnp.maximum(notice.years_to_choose, 1e-12)
    # Most of these are the same at every stock price. Stored, they are not worked out again at each.
    growth, discount, annuity, strike, coupons = map(
        lax.optimization_barrier,
        (
            jnp.exp(jnp.minimum(dynamics.growth * to_choose + rate * (years - to_choose), 50)),
            jnp.exp(-rate * years),
            decayed(rate, years),
            strike,
            notice.coupon * jnp.exp(-cash_rate * notice.coupon_after) + notice.flow * decayed(cash_rate, years),
        ),
    )
    known, times = problem.adjustment(notice.given), (notice.given, notice.given + to_choose)
    jump = jump_at(problem, times, notice.dividends, now.state, None if known is None else -known)
    state = jump.state * growth + 1e-12
    forward, elasticity = _shares_at_choice(problem, now, notice, state)
    # Over a short time, an option's volatility is about the local one half way to its strike.
    halfway = jnp.sqrt(now.state * state * strike / (forward * (1 + extra)) + 1e-24)
    volatility = problem.state_volatility(now._replace(t=now.t + to_choose / 2, span=to_choose, state=halfway))
    deviation = lax.optimization_barrier(volatility * jnp.sqrt(to_choose)) * elasticity
    either = expected_maximum(forward * (1 + extra), strike, deviation)
    kept = discount * (cash + jnp.where(notice.convertible, either, strike))
    converts = notice.convertible * ndtr(jnp.log(forward * (1 + extra) / strike) / deviation - deviation / 2)
    if tracks_chance(credit):
        kept, _ = credit.charge(kept, converts, (credit.spread + now.credit_shift) * years)
    else:
        converts = lax.stop_gradient(converts)  # No price depends on it.
    kept += coupons
    kept += 0 if jump.paid is None else jump.paid
    conversion = jnp.where(notice.convertible, credit.conversion_value(now), 0)
    inflow = dynamics.intensity * default_value(problem, now, kept, conversion)
    return kept + annuity * (inflow + wipe_out * (strike + cash) + (payments.inflow if payments else 0)), converts


def _shares_at_choice(
    problem: PricingProblem, now: MarketState, notice: Notice, state: Array
) -> tuple[Array, ArrayLike]:
    """The mean conversion value as the holder chooses, given the mean `state`, and its elasticity in the state."""
    years = notice.years_to_choose
    later = now._replace(t=now.t + years, discount=now.discount * jnp.exp(now.short_rate * years))

    def conversion(state: Array) -> Array:
        return jnp.maximum(problem.credit.conversion_value(later._replace(state=state)), 1e-12)

    if not problem.credit.dilutes():
        return conversion(state), 1.0
    spread = jnp.tanh(notice.deviation)  # Diluted shares are curved in the state, so take a deviation to either side.
    low, high = conversion(state * (1 - spread)), conversion(state * (1 + spread))
    return (low + high) / 2, jnp.maximum((high - low) / (high + low) / spread, 1e-6)


def parity_at_price(problem: PricingProblem, call: Calls) -> Array:
    """Today's parity at which a called holder's shares are worth the call's price. A make-whole makes it lower."""
    strike = jnp.minimum(call.price - (0 if call.cash is None else call.cash), 1e6)
    return lax.fori_loop(
        0, 30, lambda _, parity: strike / (1 + extra_shares(problem, jnp.zeros(()), parity, call.index)), strike
    )


def binds_in_bands(calls: Calls | None) -> bool:
    """Whether a call may cost more than the shares, so that it can pay at one stock price and not at a higher."""
    return calls is not None and calls.convertible is not None


def forces_conversion(calls: Calls) -> Array:
    """Where a call is worth just its price after all, because its notice is nil."""
    is_plain = calls.convertible is None and calls.notice is not None
    return calls.notice.years <= 0 if is_plain else jnp.zeros(calls.price.shape, bool)  # type: ignore[union-attr]

"""What a call with notice is worth to the holder on the day that notice is given."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float, Int

from diffcb.contract.coupons.schedule import SAME_TIME, pick
from diffcb.contract.dates import ContractDates
from diffcb.credit.base import MarketState, SplitSpreadModel
from diffcb.problem.pricing import PricingProblem
from diffcb.problem.schedule import FAR, ex_dividend
from diffcb.problem.time_grid import Slots
from diffcb.rates.base import decayed


class NoticeTimes(NamedTuple):
    """What lies between each time and the end of a notice given then. Built on the host."""

    years: Float[np.ndarray, "times slots"]  # cut short at maturity
    coupon_step: Int[np.ndarray, "times slots"]  # the rate that applies as the notice ends
    accrual: Float[np.ndarray, "times slots"]  # as it ends
    first_step: Int[np.ndarray, "times slots"]  # the rate that applies as it is given
    paid: Float[np.ndarray, "times slots"]  # the fraction of a year's coupon paid meanwhile
    paid_after: Float[np.ndarray, "times slots"]  # the years to the first payment
    convertible: Bool[np.ndarray, "times slots"]  # as it ends
    has_dividend: Bool[np.ndarray, "times slots dividends"]
    pays_continuously: Bool[np.ndarray, "times slots"]


class Notice(NamedTuple):
    """The same with amounts, for one bond."""

    years: Float[Array, "times slots"]
    strike: Float[Array, "times slots"]  # the call price, with the interest accrued as the notice ends
    coupon: Float[Array, "times slots"]
    coupon_after: Float[Array, "times slots"]
    flow: Float[Array, "times slots"]
    convertible: Bool[Array, "times slots"]
    cash_dividend: Float[Array, "times slots"]
    kept_fraction: Float[Array, "times slots"]


def notice_times(contract: ContractDates, times: Float[np.ndarray, "bonds times"], calls: Slots) -> NoticeTimes:
    coupons, shape = contract.coupons, calls.clause.shape
    maturity = contract.maturity[:, None]
    start = np.repeat(times, shape[2], axis=1)
    end = np.minimum(start + pick(contract.calls.notice, np.maximum(calls.clause, 0).reshape(start.shape)), maturity)
    first, last = coupons.period_after(start), coupons.period_after(end)
    paid_before = np.cumsum(coupons.fraction, axis=1) - coupons.fraction
    dividends = contract.dividends[:, None, :]
    flat = NoticeTimes(
        years=end - start,
        coupon_step=pick(coupons.step, last),
        accrual=coupons.accrual(end, last),
        first_step=pick(coupons.step, first),
        paid=pick(paid_before, last) - pick(paid_before, first),
        paid_after=np.minimum(pick(coupons.end, first), end) - start,
        convertible=(contract.conversion_start[:, None] <= end + SAME_TIME)
        & (end <= contract.conversion_end[:, None] + SAME_TIME),
        has_dividend=(start[..., None] + SAME_TIME < dividends) & (dividends <= end[..., None] + SAME_TIME),
        pays_continuously=np.broadcast_to(coupons.is_continuous[:, None], start.shape),
    )
    return NoticeTimes(*(array.reshape(*shape, *array.shape[2:]) for array in flat))


def notice_of(problem: PricingProblem, times: NoticeTimes, calls: Slots) -> Notice:
    yearly, dividends = 100 * jnp.asarray(problem.bond.coupon), problem.market.dividends
    strike = problem.bond.calls.price[calls.source][calls.clause] + yearly[times.coupon_step] * times.accrual
    return Notice(
        years=jnp.asarray(times.years),
        strike=jnp.where(calls.clause >= 0, strike, FAR),
        coupon=yearly[times.first_step] * times.paid,
        coupon_after=jnp.asarray(times.paid_after),
        flow=jnp.where(times.pays_continuously, yearly[times.first_step], 0),
        convertible=jnp.asarray(times.convertible),
        cash_dividend=jnp.where(times.has_dividend, dividends.cash, 0).sum(-1),
        kept_fraction=jnp.exp(jnp.where(times.has_dividend, jnp.log1p(-dividends.fraction), 0).sum(-1)),
    )


def called_value(problem: PricingProblem, now: MarketState, notice: Notice) -> Array:
    """The value of taking the better of parity and the strike when the notice ends, for one time and slot.

    Black's formula gives it, with the rate and the hazard held at their values in `now`. With no notice it is the
    strike, since the holder's right to convert at once is the engine's to apply.
    """
    credit, years = problem.credit, jnp.maximum(notice.years, 1e-12)
    is_live = notice.strike < FAR / 2
    strike = jnp.where(is_live, jnp.maximum(notice.strike, 1e-6), 100)
    intensity = credit.intensity(now)
    growth = now.short_rate - problem.carry + credit.growth(now, intensity)
    rate = now.short_rate + intensity + credit.extra_discount(now)
    cash_rate = rate + (credit.spread + now.credit_shift if isinstance(credit, SplitSpreadModel) else 0)

    log_growth = jnp.minimum(growth * years, 50)
    state = ex_dividend(now.state, notice.kept_fraction, notice.cash_dividend) * jnp.exp(log_growth)
    state += 1e-12
    forward, rise = jax.jvp(lambda moved: credit.conversion_value(now._replace(state=moved)), (state,), (state,))
    forward, deviation = jnp.maximum(forward, 1e-12), problem.state_today()[1] * jnp.sqrt(years)
    if credit.dilutes():
        deviation *= jnp.maximum(rise / forward, 1e-6)
    distance = jnp.log(forward / strike) / deviation
    either = forward * ndtr(distance + deviation / 2) + strike * ndtr(deviation / 2 - distance)
    kept = jnp.exp(-rate * years) * jnp.where(notice.convertible, either, strike)
    kept += notice.coupon * jnp.exp(-cash_rate * notice.coupon_after) + notice.flow * decayed(cash_rate, years)
    conversion = jnp.where(notice.convertible, credit.conversion_value(now), 0)
    value = kept + intensity * decayed(rate, years) * credit.default_value(now, kept, conversion)
    return jnp.where(is_live & (notice.years > SAME_TIME), value, notice.strike)

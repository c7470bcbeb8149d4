"""A timeline with its amounts filled in: pure JAX, for one bond, in percent of face."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from diffcb.contract.amounts import BondAmounts, MarketAmounts, Redemptions
from diffcb.problem.time_grid import Live, Slots, TimeGrid

FAR = 1e15
"""Stands for infinity, which would poison gradients."""


class Offers(NamedTuple):
    """Calls or puts. An empty slot has a price at which nobody would exercise."""

    price: Float[Array, "times slots"]  # with accrued interest
    trigger: Float[Array, "times slots"]  # as a parity; always met if the clause has none
    clause: Int[Array, "times slots"]  # a column of the calendar's clauses, or -1


class Rights(NamedTuple):
    convertible: Bool[Array, " times"]
    calls: Offers
    puts: Offers


class Schedule(NamedTuple):
    times: Float[Array, " nodes"]
    coupon: Float[Array, " steps"]  # paid as the step ends; the last coupon is in `final_payment` instead
    flow: Float[Array, " steps"]  # a continuous coupon, a year
    final_payment: Float[Array, ""]
    accrued_start: Float[Array, " steps"]
    accrued_end: Float[Array, " steps"]
    cash_dividend: Float[Array, " steps"]  # a share, as the step ends
    kept_fraction: Float[Array, " steps"]  # of the stock's price, after proportional dividends
    is_decision: Bool[Array, " nodes"]
    at_nodes: Rights
    in_steps: Rights  # with the interest accrued at mid-step

    def ex_dividend(self, step: int | Array, stock: Array) -> Array:
        return ex_dividend(stock, self.kept_fraction[step], self.cash_dividend[step])


def ex_dividend(stock: Array, kept_fraction: Array, cash: Array) -> Array:
    return jnp.maximum(stock * kept_fraction - cash, 0)


def triggers_of(amounts: Redemptions, slots: Slots, volatility: Array, direction: int) -> Float[Array, " clauses"]:
    """Each clause's trigger as a parity. `direction` is 1 for calls and -1 for puts."""
    trigger = 100 * amounts.trigger[slots.source]
    if slots.overshoot is not None:
        trigger = trigger * jnp.exp(direction * slots.overshoot * volatility)
    return jnp.where(slots.is_triggered, trigger, -direction * FAR)


def schedule_of(
    time_grid: TimeGrid, bond: BondAmounts, market: MarketAmounts, volatility: Array, call_threshold: Callable
) -> Schedule:
    """`call_threshold` maps a clean call price to the parity for which the issuer waits."""
    yearly = 100 * bond.coupon[time_grid.coupon_step]
    accrued_start, accrued_end, coupon = (
        yearly * fraction for fraction in (time_grid.accrual_start, time_grid.accrual_end, time_grid.paid)
    )

    def offers(amounts: Redemptions, slots: Slots, accrued: Array, direction: int) -> Offers:
        price, trigger = amounts.price[slots.source], triggers_of(amounts, slots, volatility, direction)
        if direction > 0:
            trigger = jnp.maximum(trigger, call_threshold(price))
        is_live = slots.clause >= 0
        dirty = jnp.where(is_live, price[slots.clause] + accrued[:, None], direction * FAR)
        return Offers(dirty, jnp.where(is_live, trigger[slots.clause], direction * FAR), jnp.asarray(slots.clause))

    def rights(live: Live, accrued: Array) -> Rights:
        calls, puts = offers(bond.calls, live.calls, accrued, 1), offers(bond.puts, live.puts, accrued, -1)
        return Rights(jnp.asarray(live.convertible), calls, puts)

    falls = jnp.arange(len(coupon))[:, None] == time_grid.dividend_step
    return Schedule(
        times=jnp.asarray(time_grid.times),
        coupon=coupon.at[-1].set(0),
        flow=jnp.where(time_grid.pays_continuously, yearly, 0),
        final_payment=bond.redemption + jnp.where(bond.redemption_includes_coupon, 0, coupon[-1]),
        accrued_start=accrued_start,
        accrued_end=accrued_end,
        cash_dividend=jnp.where(falls, market.dividends.cash, 0).sum(axis=1),
        kept_fraction=jnp.exp(jnp.where(falls, jnp.log1p(-market.dividends.fraction), 0).sum(axis=1)),
        is_decision=jnp.asarray(time_grid.is_decision),
        at_nodes=rights(time_grid.at_nodes, jnp.append(accrued_start, accrued_end[-1])),
        in_steps=rights(time_grid.in_steps, (accrued_start + accrued_end) / 2),
    )

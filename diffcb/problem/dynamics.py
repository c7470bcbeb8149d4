"""How the state moves, and what each way of ending between dates pays."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from diffcb.contract.clauses.base import SuddenEnd
from diffcb.credit.base import MarketState, SplitSpreadModel
from diffcb.problem.pricing import PricingProblem


class Dynamics(NamedTuple):
    """d state = state × (`growth` dt + `volatility` dW), until a default. All are yearly."""

    growth: Array
    volatility: Array
    intensity: Array  # of default
    spread: Array  # over the short rate, at which everything is discounted


def dynamics_at(problem: PricingProblem, now: MarketState, most_intensity: ArrayLike | None = None) -> Dynamics:
    credit, intensity = problem.credit, jnp.asarray(problem.credit.intensity(now))
    if most_intensity is not None:
        intensity = jnp.minimum(intensity, most_intensity)
    for_default = problem.amended("growth_for_default", credit.growth(now, intensity))
    growth = problem.amended("growth", now.short_rate - problem.carry + for_default)
    if "ratio_growth" in problem.parts:
        growth += problem.amended("ratio_growth", None)
    return Dynamics(growth, problem.state_volatility(now), intensity, jnp.asarray(credit.extra_discount(now)))


def default_value(problem: PricingProblem, now: MarketState, value: Array, conversion: Array) -> Array:
    """What default pays when the bond is worth `value`. `conversion` is 0 if it is not convertible."""
    credit, now = problem.credit, now._replace(principal=problem.amended("principal", now.principal, now.t))
    paid = credit.default_value(now, value, conversion)
    if "default_value" not in problem.parts:
        return paid
    shares = problem.bond.converts * credit.conversion_value(now)
    return problem.amended("default_value", paid, credit.default_value(now, value, jnp.zeros(())), shares)


def straight_rates(problem: PricingProblem, now: MarketState) -> tuple[Array, Array]:
    """The rate that discounts a straight bond, and what it recovers a year."""
    credit, zero, dynamics = problem.credit, jnp.zeros(()), dynamics_at(problem, now)
    paid, share = jax.jvp(lambda value: default_value(problem.straight(), now, value, zero), (zero + 1,), (zero + 1,))
    rate = now.short_rate + dynamics.spread + dynamics.intensity * (1 - share)
    if isinstance(credit, SplitSpreadModel):
        cash = credit.tracked_at("redemption", zero + 1)
        rate -= jnp.log(credit.charge(zero + 1, cash, credit.spread + now.credit_shift)[0])
    return rate, dynamics.intensity * (paid - share)


class EndingAmounts(NamedTuple):
    """What a clause may draw on when it ends the bond."""

    t: Array
    parity: Array
    has_shares: Array
    principal: Array
    accrued: Array
    conversion_cash: Array
    extra_shares: Callable[[Array], Array]  # at a parity, as a share of the ratio


class Payments(NamedTuple):
    """What the holder gets between dates, besides a continuous coupon and at default."""

    flow: Array | float  # cash a year
    ends: list[SuddenEnd]

    @property
    def intensity(self) -> Array | float:
        return sum(end.intensity for end in self.ends)

    @property
    def inflow(self) -> Array | float:
        return self.flow + sum(end.intensity * end.amount for end in self.ends)


def payments_at(problem: PricingProblem, now: MarketState, accrued: Array) -> Payments | None:
    if not problem.parts & {"sudden_ends", "paid_yield"}:
        return None
    parity, zero = now.parity(problem.credit.stock(now)), jnp.zeros(())
    offered = EndingAmounts(
        t=now.t,
        parity=parity,
        has_shares=problem.amended("has_shares", problem.bond.converts, now.t),
        principal=problem.amended("principal", now.principal, now.t),
        accrued=accrued,
        conversion_cash=problem.amended("conversion_cash", zero, accrued, zero),
        extra_shares=lambda parity: extra_shares(problem, now.t, parity, None),
    )
    flow = problem.amended("paid_yield", None) * offered.has_shares * parity if "paid_yield" in problem.parts else 0.0
    return Payments(flow, problem.amended("sudden_ends", [], offered))


def extra_shares(problem: PricingProblem, t: Array, parity: Array, call: Array | None) -> Array:
    """As a share of the ratio. Prices in the terms move against the ratio, so parity alone says where the stock is."""
    per_share = 100 * problem.bond.conversion_ratio * problem.amended("exchange_rate", 1.0) / problem.bond.face
    return problem.amended("extra_shares", jnp.zeros(()), t, parity / per_share, call)

"""How the state jumps, and what the bond pays at its end."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from diffcb.contract.clauses.base import DividendDrop
from diffcb.contract.coupons.schedule import SAME_TIME
from diffcb.credit.base import MarketState, SplitSpreadModel, tracks_chance
from diffcb.problem.decision import exercise, sharply
from diffcb.problem.dynamics import dynamics_at, straight_rates
from diffcb.problem.pricing import PricingProblem

JUST_BEFORE = 3 * SAME_TIME

WIPED_OUT = 1e-8
"""The parity of shares that have fallen to nothing. No model need have an answer at zero itself."""


class Dividends(NamedTuple):
    """All that fall at one time, or over a notice."""

    cash: Float[Array, "..."]  # a share
    kept: Float[Array, "..."]  # of the stock's price, after proportional dividends

    @classmethod
    def of(cls, problem: PricingProblem, falls: Array) -> "Dividends":
        """`falls` marks the market's dividends along its last axis."""
        cash, fraction = problem.market.dividends
        totals = jnp.matmul(falls, jnp.stack([cash, jnp.log1p(-fraction)], axis=1), precision="highest")
        return cls(totals[..., 0], jnp.exp(totals[..., 1]))

    def after(self, stock: Array) -> Array:
        return jnp.maximum(stock * self.kept - self.cash, 0)


class Jump(NamedTuple):
    state: Array
    adjustment: Array | None  # the part of it that depends on the path
    paid: Array | None  # in cash, to the holder


def jump_at(
    problem: PricingProblem, times: tuple[Array, Array], dividends: Dividends, state: Array, adjustment: Array | None
) -> Jump:
    """Where dividends, and the changes of the ratio between two `times`, take the state."""
    known = problem.adjustment(times[0], adjustment)
    scale = 1.0 if known is None else jnp.exp(known)
    stock = state / scale
    left = dividends.after(stock)
    drop = problem.amended("dividend", DividendDrop(stock - left))
    kept = left if drop.in_shares is None else left + drop.in_shares
    if drop.in_shares is not None and adjustment is not None:
        adjustment += jnp.log((kept + 1e-6 * stock) / (left + 1e-6 * stock))
    # Said outright, so that tracing can tell that a fully protected dividend needs no memory of the ratio.
    after = state if drop.in_shares is drop.amount else kept * scale
    if "scheduled_ratio" in problem.parts:
        after *= problem.scheduled_rise(times[1]) / problem.scheduled_rise(times[0])
    if drop.in_cash is None:
        return Jump(after, adjustment, None)
    shares = scale * problem.amended("has_shares", 1.0, times[0])
    return Jump(after, adjustment, problem.today().parity(drop.in_cash * shares))


def reset_target(problem: PricingProblem, index: Any) -> Array:
    """The log of parity just after a reset that its floor does not stop."""
    return jnp.log(100 / problem.bond.resets.premium[index])


def most_adjustment(problem: PricingProblem, index: Any, t: Array) -> Array:
    """Where a floor stops the path's part of the adjustment. It is of today's price, so the known part counts too."""
    known = problem.adjustment(t)
    return -jnp.log(jnp.maximum(problem.bond.resets.floor[index], 1e-15)) - (0 if known is None else known)


def reset_rise(
    problem: PricingProblem, index: Any, t: Array, level: Array, adjustment: Array, cell: Array | None
) -> Array:
    """What a reset adds to the log of parity, which is `level`, and to the adjustment. It is the mean over a `cell`."""
    wanted = reset_target(problem, index) - level
    room = most_adjustment(problem, index, t) - adjustment
    room = jnp.where(room >= 0, room, 0)  # `maximum` would halve the slope in a floor of 1.
    return exercise(wanted, sharply, cell)[0] - exercise(wanted - room, sharply, cell)[0]


class FinalPayment(NamedTuple):
    """To a holder who does not choose to convert."""

    cash: Array
    shares: Array | None

    @property
    def total(self) -> Array:
        return self.cash if self.shares is None else self.cash + self.shares

    def tracked(self, credit: SplitSpreadModel) -> Array:
        in_cash = credit.tracked_at("redemption", self.cash)
        return in_cash if self.shares is None else in_cash + credit.tracked_at("conversion", self.shares)


def final_payment(problem: PricingProblem, now: MarketState, promised: Array) -> FinalPayment:
    parity = now.parity(problem.credit.stock(now))
    shares = problem.amended("final_shares", None, parity)
    if "beyond_horizon" in problem.parts:
        promised = problem.amended("beyond_horizon", promised, *straight_rates(problem, now))
    # A chance of conversion is not discounted, so one that was guessed at the horizon would move today's price.
    if "option_beyond_horizon" in problem.parts and not tracks_chance(problem.credit):
        shares = problem.amended("option_beyond_horizon", shares, parity, promised, _fair_power(problem, now))
    return FinalPayment(problem.credit.final_payment(now, promised), shares)


def _fair_power(problem: PricingProblem, now: MarketState) -> Array:
    """The larger β for which a claim to state^β, lost at default, needs no income. The dynamics stay as they are."""
    growth, volatility, intensity, spread = dynamics_at(problem, now)
    variance, rate = volatility**2 + 1e-12, jnp.maximum(now.short_rate + intensity + spread, 0)
    drift = growth - variance / 2
    return (jnp.sqrt(drift**2 + 2 * variance * rate + 1e-18) - drift) / variance

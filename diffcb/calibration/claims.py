"""Default swaps and listed calls, as straight bonds that the lattice can value.

A credit model says how the issuer defaults, and what its bond then pays. A claim stands in for the deal's credit model:
it keeps the first and replaces the second. So swaps and options move as the convertible does, under every model.
"""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Bool, Float

from diffcb.credit.base import CreditModel, HazardModel, MarketState, SplitSpreadModel
from diffcb.problem.pricing import PricingProblem
from diffcb.schema.fields import field

PREMIUM_A_YEAR = 365 / 360
PAYMENTS_A_YEAR = 4
SWAP_COUPON = 0.01
"""The premium of the swap that is valued. Its protection is scaled to suit, so that the quote stands in one place."""


class Claim(CreditModel):
    issuer: Any = field()  # the deal's own credit model
    quoted: float = field()
    maturity: float = field()

    @abc.abstractmethod
    def miss(self, value: Float[Array, ""]) -> Float[Array, ""]:
        """The model less the market, in points, given the straight bond's value."""

    def within(self, problem: PricingProblem) -> "Claim":
        """The claim, with whatever it needs to see of the problem that holds it."""
        return self

    @property
    def state_is_stock(self) -> bool:  # type: ignore[override]
        return self.issuer.state_is_stock

    def fitted(self, *arguments: Any, **options: Any) -> "Claim":
        return eqx.tree_at(lambda claim: claim.issuer, self, self.issuer.fitted(*arguments, **options))

    def tabulated(self, *arguments: Any, **options: Any) -> "Claim":
        return eqx.tree_at(lambda claim: claim.issuer, self, self.issuer.tabulated(*arguments, **options))

    def faults(self, today: MarketState) -> dict[str, Bool[Array, ""]]:
        return self.issuer.faults(today)

    def state_today(self, today: MarketState) -> tuple[ArrayLike, ArrayLike]:
        return self.issuer.state_today(today)

    def stock(self, now: MarketState) -> Array:
        return self.issuer.stock(now)

    def intensity(self, now: MarketState) -> ArrayLike:
        return self.issuer.intensity(now)

    def growth(self, now: MarketState, intensity: ArrayLike) -> ArrayLike:
        return self.issuer.growth(now, self.issuer.intensity(now))


class Swap(Claim):
    """The seller's side: the bond's coupons are the premium, and it repays nothing."""

    loss: float = field()  # given default

    def miss(self, value: Array) -> Array:
        return -value * self._scale()

    def intensity(self, now: MarketState) -> ArrayLike:
        # A spread has no default behind it, so it stands for the hazard at which as much is expected to be lost.
        spread = self.issuer.spread if isinstance(self.issuer, SplitSpreadModel) else self.issuer.extra_discount(now)
        return self.issuer.intensity(now) + spread / self.loss

    def has_barrier(self) -> bool:
        return self.issuer.has_barrier()

    def barrier_level(self, today: MarketState) -> ArrayLike | None:
        return self.issuer.barrier_level(today)

    def default_value(self, now: MarketState, value: Array, conversion: Array) -> Array:
        last_paid = self.maturity - jnp.ceil((self.maturity - now.t) * PAYMENTS_A_YEAR) / PAYMENTS_A_YEAR
        accrued = 100 * SWAP_COUPON * (now.t - jnp.maximum(last_paid, 0))
        return jnp.zeros_like(conversion) + accrued - self._protection()

    def final_payment(self, now: MarketState, promised: Array) -> Array:
        # A firm may also default as its debt falls due. It is solvent where a point more than par would be paid.
        owed = 100 + jnp.zeros_like(promised)
        solvent = self.issuer.final_payment(now, owed + 1) - self.issuer.final_payment(now, owed)
        return promised - (1 - solvent) * self._protection()

    def _scale(self) -> Any:
        return self.quoted * PREMIUM_A_YEAR / SWAP_COUPON

    def _protection(self) -> Any:
        return 100 * self.loss / self._scale()


class OtherCompany(CreditModel):
    """The one whose shares an exchangeable bond gives. They fall to nothing when it fails."""

    stock_hazard: float = field()

    def intensity(self, now: MarketState) -> ArrayLike:
        return self.stock_hazard

    def growth(self, now: MarketState, intensity: ArrayLike) -> ArrayLike:
        return intensity


class EuropeanCall(Claim):
    """In the stock's currency. What default leaves of the stock lives on, so a barrier means nothing to it."""

    strike: float = field()
    dividend_times: tuple[float, ...] = field(())
    is_forward: float = field(
        0
    )  # 1 if the holder must buy unless the issuer defaults, which no call is worth less than
    problem: Any = None  # the one that this call is valued in, since a credit model is shown neither market nor equity

    def within(self, problem: PricingProblem) -> "EuropeanCall":
        return eqx.tree_at(lambda call: call.problem, self, problem, is_leaf=lambda leaf: leaf is None)

    def miss(self, value: Array) -> Array:
        spot = self.problem.market.spot
        return (value - self._black_scholes(jnp.zeros(()), spot, self.quoted)) * 100 / spot

    def final_payment(self, now: MarketState, promised: Array) -> Array:
        return jnp.maximum(now.state - self.strike, -self.is_forward * self.strike)

    def default_value(self, now: MarketState, value: Array, conversion: Array) -> Array:
        if not isinstance(self.issuer, HazardModel):
            return jnp.zeros_like(conversion)
        left = (1 - self.issuer.stock_loss) * now.state + 1e-12 * self.strike
        volatility = self.problem.volatility((now.t + self.maturity) / 2, left, self.maturity - now.t)
        return self._black_scholes(now.t, left, (1 - self.is_forward) * volatility)

    def _black_scholes(self, t: Array, stock: Array, volatility: ArrayLike) -> Array:
        """Dividends lower the forward, and the volatility is the forward's."""
        times, paid = jnp.asarray(self.dividend_times), self.problem.market.dividends
        log_discount, end = self.problem.log_discount, jnp.asarray(self.maturity)
        is_due = (times > t) & (times <= end)
        kept = jnp.where(is_due, 1 - paid.fraction[: len(times)], 1)

        def growth(since: Array) -> Array:
            return jnp.exp(log_discount(since) - log_discount(end) - self.problem.carry * (end - since))

        kept_since = jnp.where(times > times[:, None], kept, 1).prod(axis=1)
        cash = (is_due * paid.cash[: len(times)] * growth(times) * kept_since).sum()
        forward = jnp.maximum(stock * growth(t) * kept.prod() - cash, 1e-12 * self.strike)
        deviation = jnp.maximum(volatility * jnp.sqrt(jnp.maximum(end - t, 1e-12)), 1e-6)
        d = jnp.log(forward / self.strike) / deviation
        discount = jnp.exp(log_discount(end) - log_discount(t))
        return discount * (forward * ndtr(d + deviation / 2) - self.strike * ndtr(d - deviation / 2))

"""What the two structural models share: the firm's shares and debts, and the barrier that the debts set."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from diffcb.credit.base import MarketState
from diffcb.credit.black_cox import Boundary
from diffcb.schema.errors import InputError
from diffcb.schema.fields import DECIMAL, Table, field
from diffcb.schema.values import is_traced

BARRIER_HINT = "it is a multiple of the debt, not an amount"
HIGHEST_BARRIER = 5.0
EVEN_DRIFT = "with barrier_rate, the firm's equity is valued as if the riskless rate stayed at its mean to maturity"

_LOWEST_BARRIER = 1e-9


class Capital(Table):
    """`debt` is the face of the straight debt, due with the convertible. `convertibles` is a number of bonds."""

    shares: float = field(above=0, kw_only=True)
    debt: float = field(at_least=0, kw_only=True)
    convertibles: float = field(at_least=0, kw_only=True)
    barrier_rate: float | None = field(None, above=-1, below=1, hint=DECIMAL, kw_only=True)

    def check(self) -> None:
        super().check()
        if not (is_traced(self.debt) or is_traced(self.convertibles)) and self.debt == self.convertibles == 0:
            raise InputError("debt", "is 0 and so is convertibles, so the firm owes nothing and cannot default")

    def owed(self, now: MarketState) -> Array:
        """The face of all the firm's debts, in the stock's currency."""
        return self.debt + self.convertibles * now.face / now.exchange_rate

    def barrier_discount(self, now: MarketState) -> Array:
        """The barrier now, over the barrier at maturity."""
        return discount_left(now) if self.barrier_rate is None else jnp.exp(-self.barrier_rate * years_left(now))

    def boundary(self, now: MarketState, barrier: ArrayLike) -> Boundary:
        last = jnp.log(jnp.maximum(barrier, _LOWEST_BARRIER))
        if self.barrier_rate is None:
            return Boundary(last, last)
        return Boundary(last - self.barrier_rate * years_left(now) - jnp.log(discount_left(now)), last)

    def firm_drift(self, now: MarketState, volatility: ArrayLike) -> Array:
        """The yearly drift of the log of the firm over its barrier, at the mean riskless rate to maturity."""
        drift = -(jnp.asarray(volatility) ** 2) / 2
        if self.barrier_rate is None:
            return drift
        is_due = years_left(now) < 1e-3
        mean = -jnp.log(discount_left(now)) / jnp.where(is_due, 1, years_left(now))
        return drift + jnp.where(is_due, now.short_rate, mean) - self.barrier_rate

    def diluted(self, now: MarketState, equity: Array) -> Array:
        """The share price if all the bonds convert, and the firm's equity is then `equity`."""
        return equity / (self.shares + now.conversion_ratio * self.convertibles)

    def drifts_unevenly(self, today: MarketState) -> Array:
        """Whether the closed forms are approximate, because the barrier's rate is fixed and the riskless one is not."""
        if self.barrier_rate is None:
            return jnp.asarray(False)
        times = today.maturity * jnp.linspace(0.125, 1, 8)
        return jnp.ptp(today.rates.log_discount(times) / times) > 1e-6


def years_left(now: MarketState) -> Array:
    return jnp.where(now.t < now.maturity, now.maturity - now.t, 0)


def discount_left(now: MarketState) -> Array:
    """An issuer's straight bond may outlast the debt, which is then taken to be due at any moment."""
    return jnp.where(now.t > now.maturity, 1, now.discount)

"""Merton's, Black and Cox's, Ingersoll's, and Brennan and Schwartz's model: every claim is an option on the firm."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool

from diffcb.contract.market import Market
from diffcb.credit import black_cox
from diffcb.credit.base import CreditModel, MarketState
from diffcb.credit.capital import BARRIER_HINT, EVEN_DRIFT, HIGHEST_BARRIER, Capital, discount_left, years_left
from diffcb.rates.base import RateModel, ShortRateModel
from diffcb.schema.errors import InputError
from diffcb.schema.fields import DECIMAL, field
from diffcb.schema.values import is_traced

_SAME_TIME = 1e-6
_STEP_WIDTH = 0.008
"""In deviations over the bond's life: the width over which a last coupon is lost, so that derivatives see the loss."""


class FirmValue(Capital, CreditModel):
    """The firm's `value` is lognormal. At the barrier, or short at maturity, creditors share it in proportion to face.

    The state is the firm's value over `barrier_discount`, against which the barrier stands still.
    """

    value: float = field(above=0, kw_only=True)
    volatility: float = field(above=0, at_most=5, hint=DECIMAL, kw_only=True)
    barrier: float = field(1, at_least=0, at_most=HIGHEST_BARRIER, hint=BARRIER_HINT, kw_only=True)

    can_default: ClassVar[bool] = True
    state_is_stock: ClassVar[bool] = False
    volatility_key: ClassVar[str] = "credit.volatility"

    def check_deal(self, market: Market, rates: RateModel) -> None:
        if isinstance(rates, ShortRateModel):
            raise InputError("rates.model", "firm_value needs flat or curve rates; first_passage takes random ones")
        cause = "firm_value's firm pays nothing out and grows at the riskless rate, so leave this out"
        if market.dividends:
            raise InputError("market.dividends", cause)
        for key in ("dividend_yield", "borrow_cost"):
            if not is_traced(getattr(market, key)) and getattr(market, key) != 0:
                raise InputError(f"market.{key}", cause)

    def faults(self, today: MarketState) -> dict[str, Bool[Array, ""]]:
        message = "credit.value: the firm is worth no more than its barrier, so it has already defaulted"
        return {message: today.state <= self.barrier_level(today)}

    def notes(self, today: MarketState) -> dict[str, Bool[Array, ""]]:
        return {EVEN_DRIFT: self.drifts_unevenly(today)}

    def state_today(self, today: MarketState) -> tuple[ArrayLike, ArrayLike]:
        return self.value / self.barrier_discount(today), self.volatility

    def growth(self, now: MarketState, intensity: ArrayLike) -> ArrayLike:
        return -(now.short_rate if self.barrier_rate is None else self.barrier_rate)

    def barrier_level(self, today: MarketState) -> ArrayLike:
        return self.barrier * self.owed(today)

    def default_value(self, now: MarketState, value: Array, conversion: Array) -> Array:
        shared = 100 * self.barrier * self.barrier_discount(now)
        return jnp.where(conversion > shared, conversion, shared)

    def final_payment(self, now: MarketState, promised: Array) -> Array:
        cover = jnp.maximum(now.state / self.owed(now), 1e-12)
        width = lax.stop_gradient(_STEP_WIDTH * self.volatility * jnp.sqrt(now.maturity))
        shared = jnp.minimum(100 * cover, 100)
        shared = jnp.where(promised < shared, promised, shared)
        # A barrier at the debt or above leaves no shortfall to smooth.
        is_solvent = jnp.where(self.barrier < 1, jax.nn.sigmoid(jnp.log(cover) / width), 1)
        due = shared + is_solvent * jnp.where(promised < 100, 0, promised - 100)
        # A straight bond that matures first is paid in full, and none can outlast the firm.
        early = now.maturity - now.t
        return jnp.where(early > _SAME_TIME, promised, due + jnp.where(early < -_SAME_TIME, jnp.nan, 0))

    def conversion_value(self, now: MarketState) -> Array:
        return now.parity(self._stock_if_converted(now))

    def stock(self, now: MarketState) -> Array:
        # The true price is below both. It meets the first where a call forces conversion, and the second in distress.
        return jnp.minimum(self._stock_if_converted(now), self._equity(now, self.owed(now)) / self.shares)

    def quoted_stock(self, today: MarketState, price: Array) -> Array:
        left = self._firm(today) - (self.debt * self.debt_price(today) + self.convertibles * today.face * price) / 100
        converted = self._stock_if_converted(today)
        return jnp.where(jnp.abs(price / today.parity(converted) - 1) < 1e-9, converted, left / self.shares)

    def debt_price(self, now: MarketState) -> Array:
        """The straight debt in percent of face, if the convertibles stay outstanding until maturity."""
        return 100 * (self._firm(now) - self._equity(now, self.owed(now))) / self.owed(now)

    def outputs(self, today: MarketState, stock: Array, stock_volatility: Array) -> dict[str, ArrayLike]:
        boundary, years = self.boundary(today, self.barrier), jnp.minimum(today.maturity, 1)
        distance = jnp.log(today.state / self.owed(today)) - boundary.at_maturity
        margin = jnp.where(today.maturity > 1, 0, jnp.maximum(-boundary.at_maturity, 0))
        drift, deviation = self.firm_drift(today, self.volatility) * years, self.volatility * jnp.sqrt(years)
        return {
            "implied_volatility": stock_volatility,
            "firm_value": self.value,
            "firm_volatility": self.volatility,
            "default_probability": black_cox.passage_chance(distance, drift, deviation, margin),
            "debt_price": self.debt_price(today),
        }

    def _firm(self, now: MarketState) -> Array:
        return now.state * self.barrier_discount(now)

    def _stock_if_converted(self, now: MarketState) -> Array:
        return self.diluted(now, self._equity(now, self.debt + 1e-12 * self.owed(now)))

    def _equity(self, now: MarketState, debts: Array) -> Array:
        """The equity of this firm if it owed `debts`. It goes on rising, by a trace, where it is worthless."""
        boundary = self.boundary(now, self.barrier)
        distance = jnp.log(jnp.maximum(now.state / debts, 1e-30)) - boundary.at_maturity
        deviation = self.volatility * jnp.sqrt(jnp.maximum(years_left(now), 1e-12))
        value = black_cox.equity(jnp.maximum(distance, 0), deviation, boundary)[0]
        return jnp.maximum(value, 0) * debts * discount_left(now) + 1e-12 * now.state

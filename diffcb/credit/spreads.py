"""Models that discount at a credit spread, with no default in them."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from diffcb.contract.market import Market
from diffcb.credit.base import CreditModel, Ending, MarketState, SplitSpreadModel
from diffcb.rates.base import RateModel, ShortRateModel
from diffcb.rates.hull_white import HullWhite
from diffcb.schema.errors import InputError
from diffcb.schema.fields import DECIMAL, field


class TsiveriotisFernandes(SplitSpreadModel):
    """The spread discounts the part of the bond that is paid in cash."""

    tracks_cash: ClassVar[bool] = True

    def tracked_at(self, ending: Ending, amount: Array) -> Array:
        return amount if ending in ("put", "redemption") else jnp.zeros_like(amount)

    def charge(self, value: Array, tracked: Array, spread_years: Array) -> tuple[Array, Array]:
        loss = -tracked * jnp.expm1(-spread_years)
        return value - loss, tracked - loss


class GoldmanSachs(SplitSpreadModel):
    """The spread is weighted by the chance of not converting."""

    tracks_cash: ClassVar[bool] = False

    def tracked_at(self, ending: Ending, amount: Array) -> Array:
        return jnp.full_like(amount, ending == "conversion")

    def charge(self, value: Array, tracked: Array, spread_years: Array) -> tuple[Array, Array]:
        return value * jnp.exp(-(1 - tracked) * spread_years), tracked


class McConnellSchwartz(CreditModel):
    """The spread discounts everything, and the stock grows at the riskless rate."""

    spread: float = field(at_least=0, at_most=2, hint=DECIMAL)

    reads_credit_shift: ClassVar[bool] = True

    def extra_discount(self, now: MarketState) -> Array:
        return self.spread + now.credit_shift


class CheungNelken(McConnellSchwartz):
    """Everything is discounted at a risky yield that follows Hull–White, independently of the stock."""

    mean_reversion: float = field(at_least=0, at_most=20)
    volatility: float = field(at_least=0, at_most=0.2, hint="it is absolute, so 0.01 is 100 bp a year")

    def check_deal(self, market: Market, rates: RateModel) -> None:
        if isinstance(rates, ShortRateModel):
            raise InputError("rates.model", "cheung_nelken has a random yield of its own; use flat or curve rates")

    def discount_factor_model(self) -> ShortRateModel:
        return HullWhite(rate=0, mean_reversion=self.mean_reversion, volatility=self.volatility)

import datetime
from dataclasses import KW_ONLY
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from diffcb.contract.clauses.base import Clause, reads
from diffcb.schema.errors import InputError
from diffcb.schema.fields import DECIMAL, field


class CrossCurrency(Clause):
    """The shares trade in another currency, one unit of which costs `rate` of the bond's."""

    _: KW_ONLY
    rate: float = field(above=0)
    volatility: float = field(0, at_least=0, at_most=2, hint=DECIMAL)
    correlation: float = field(0, at_least=-1, at_most=1)

    key = "market.fx"
    fixed_fx, conversion_price = reads("bond.fixed_fx"), reads("bond.stated_price")

    @classmethod
    def is_in(cls, bond: Any, market: Any) -> bool:
        return market.fx is not None or bond.fixed_fx is not None

    @classmethod
    def check_deal(cls, bond: Any, market: Any, today: datetime.date | None) -> None:
        if market.fx is None:
            raise InputError("market.fx", "is required with fixed_fx: give its rate, volatility and correlation")
        if bond.fixed_fx is None and bond.conversion_ratio is None:
            raise InputError("bond.fixed_fx", "is required with market.fx, to turn the conversion price into a ratio")

    @classmethod
    def notes(cls, deal: Any) -> dict[str, Any]:
        has_cash = any(dividend.cash is not None for dividend in deal.market.dividends)
        return {
            "cash dividends and make-whole prices are read at today's exchange rate": has_cash
            or deal.bond.make_whole is not None,
            "a reset is to parity, not to the share price in its own currency": bool(deal.bond.resets),
        }

    def ratio_divisors(self) -> tuple[str, ...]:
        return () if self.conversion_price is None else ("fixed_fx",)

    def exchange_rate(self, rate: ArrayLike) -> ArrayLike:
        return self.rate

    def parity_volatility(self, volatility: Array) -> Array:
        covariance = self.correlation * volatility * self.volatility
        return jnp.sqrt(volatility**2 + self.volatility**2 + 2 * covariance + 1e-12)


def rate_of(fx: CrossCurrency | None) -> float:
    """What one unit of the stock's currency costs in the bond's."""
    return 1 if fx is None else fx.rate

import datetime
from dataclasses import KW_ONLY
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from diffcb.contract.clauses.base import Clause
from diffcb.schema.errors import InputError
from diffcb.schema.fields import field
from diffcb.schema.values import is_traced


class Mandatory(Clause):
    """The bond ends in shares: a fixed number above `upper_price`, more below it, and most below `lower_price`."""

    _: KW_ONLY
    lower_price: float = field(above=0)
    upper_price: float = field(above=0)

    key = "bond.mandatory"

    def check(self) -> None:
        if not is_traced(gap := self.upper_price - self.lower_price) and gap < 0:
            raise InputError("upper_price", f"must be at least lower_price ({self.lower_price:g})")

    @classmethod
    def check_deal(cls, bond: Any, market: Any, today: datetime.date | None) -> None:
        if bond.perpetual:
            raise InputError("bond.maturity", "a mandatory converts at maturity, so it cannot be perpetual")

    @classmethod
    def notes(cls, deal: Any) -> dict[str, Any]:
        is_given = not is_traced(deal.bond.redemption) and deal.bond.redemption != 100
        return {"a mandatory ends in shares, so its redemption is not paid": is_given}

    def ratio_divisors(self) -> tuple[str, ...]:
        return ("upper_price",)

    def redemption(self, amount: Array, last_coupon: Array) -> Array:
        return last_coupon

    def final_shares(self, worth: Array | None, parity: Array) -> Array:
        return jnp.maximum(parity, jnp.minimum(100, parity * self.upper_price / self.lower_price))

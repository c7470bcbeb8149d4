from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from diffcb.contract.clauses.base import Clause
from diffcb.contract.coupons.schedule import SAME_TIME


class Perpetual(Clause):
    """Its dates end at a far horizon, where a holder who does not convert has a straight perpetuity."""

    key = "bond.maturity"
    needs_periods = True

    @classmethod
    def is_in(cls, bond: Any, market: Any) -> bool:
        return bond.perpetual and bond.called is None

    def beyond_horizon(self, amount: Array, rate: Array, recoveries: Array) -> Array:
        periods, rate = self.bond.periods, jnp.maximum(rate, 1e-3)
        last = jnp.argmax(periods.end)
        yearly, gap = 100 * self.bond.coupon[periods.step[last]], periods.fraction[last] + SAME_TIME
        return amount - self.bond.redemption + yearly * gap / jnp.expm1(rate * gap) + recoveries / rate

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from diffcb.contract.clauses.base import Clause, reads
from diffcb.contract.coupons.schedule import SAME_TIME


class Perpetual(Clause):
    """Its dates end at a far horizon, beyond which it is a perpetuity that converts and has no other clause."""

    key = "bond.maturity"
    needs_periods = True
    conversion_end = reads("bond.conversion_end")

    @classmethod
    def is_in(cls, bond: Any, market: Any) -> bool:
        return bond.perpetual and bond.called is None

    def beyond_horizon(self, amount: Array, rate: Array, recoveries: Array) -> Array:
        periods, rate = self.bond.periods, jnp.maximum(rate, 1e-3)
        last = jnp.argmax(periods.end)
        yearly, gap = 100 * self.bond.coupon[periods.step[last]], periods.fraction[last] + SAME_TIME
        earned = periods.fraction[1:].sum()  # Under ACT/360, a year's coupon takes less than a year to earn.
        years = gap * jnp.where(earned > 0, (periods.end[last] - periods.end[0]) / (earned + SAME_TIME), 1)
        growth = jnp.expm1(jnp.minimum(rate * years, 30))  # A hazard may soar at the lowest nodes.
        return amount - self.bond.redemption + yearly * gap / growth + recoveries / rate

    def option_beyond_horizon(self, worth: Array | None, parity: Array, cash: Array, power: Array) -> Array | None:
        """McKean's perpetual call. Without dividends the power is 1, and the holder has the cash and the shares."""
        if self.conversion_end is not None:
            return worth
        power = jnp.maximum(power, 1 + 1e-6)
        boundary = (cash + 1e-9) * power / (power - 1)
        below = jnp.clip(parity, 1e-9, boundary)
        return self.bond.converts * (below / power * (below / boundary) ** (power - 1) + parity - below)

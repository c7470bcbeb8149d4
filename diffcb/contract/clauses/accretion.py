import datetime
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from diffcb.contract.clauses.base import Clause, Redemption, reads
from diffcb.schema.errors import InputError


class Accretion(Clause):
    """The accreted value is the clean value of the remaining payments at `accretion_yield`."""

    key = "bond.accretion_yield"
    needs_periods = True
    rate, frequency = reads("bond.accretion_yield"), reads("bond.frequency")
    calls, puts = reads("bond.calls.is_accreted"), reads("bond.puts.is_accreted")

    @classmethod
    def is_in(cls, bond: Any, market: Any) -> bool:
        if bond.accretion_yield is not None or isinstance(bond.takeover_put, str):
            return True
        return any(clause.is_accreted for clause in bond.calls + bond.puts)

    @classmethod
    def check_deal(cls, bond: Any, market: Any, today: datetime.date | None) -> None:
        if bond.accretion_yield is None:
            raise InputError(cls.key, 'is required for a price that is "accreted"')
        if isinstance(bond.frequency, str) or bond.perpetual or bond.floating is not None:
            raise InputError(cls.key, "needs a maturity, and fixed coupons that are not continuous")

    @staticmethod
    def roughly_today(bond: Any, today: datetime.date | None) -> Any:
        """As if today were a coupon date, which is near enough to compare past closes with."""
        rate = bond.accretion_yield + 1e-12
        discount = (1 + rate / bond.frequency) ** (-bond.frequency * bond.life(today))
        return bond.redemption * discount + 100 * np.mean(bond.coupon) * (1 - discount) / rate

    def principal(self, principal: ArrayLike, t: Array) -> Array:
        bond, periods = self.bond, self.bond.periods
        coupons, last = 100 * bond.coupon[periods.step] * periods.fraction, jnp.argmax(periods.end)
        paid = coupons.at[last].set(bond.redemption + jnp.where(bond.redemption_includes_coupon, 0, coupons[last]))
        # Time runs in the bond's own day count, as it does in a prospectus's table.
        growth = self.frequency * jnp.log1p(self.rate / self.frequency) * periods.length
        discounts = jnp.exp(-jnp.cumsum(growth))
        at_end = jnp.cumsum((paid * discounts)[::-1])[::-1] / discounts
        period = jnp.minimum(jnp.searchsorted(periods.end, t), last)
        left = jnp.minimum((periods.end[period] - t) / (periods.end[period] - periods.start[period]), 1)
        return at_end[period] * jnp.exp(-growth[period] * left) - coupons[period] * (1 - left)

    def call_terms(self, call: Redemption) -> Redemption:
        return self._accreted(call, self.calls[call.index] > 0)

    def put_terms(self, put: Redemption) -> Redemption:
        return self._accreted(put, self.puts[put.index] > 0)

    def _accreted(self, terms: Redemption, applies: Array) -> Redemption:
        value = self.principal(100.0, terms.t)
        trigger = jnp.where(applies, terms.trigger * value / 100, terms.trigger)
        return terms._replace(price=jnp.where(applies, value, terms.price), trigger=trigger)

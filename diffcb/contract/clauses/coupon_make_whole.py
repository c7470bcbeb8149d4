import datetime
from typing import Any

import jax.numpy as jnp

from diffcb.contract.clauses.base import Clause, Redemption, reads
from diffcb.contract.coupons.schedule import SAME_TIME
from diffcb.schema.errors import InputError


class CouponMakeWhole(Clause):
    """A called holder is owed the coupons still due up to the call's `coupons_until`, with the price or the shares."""

    key = "bond.calls.coupons_until"
    needs_periods = True
    until = reads(key)

    @classmethod
    def is_in(cls, bond: Any, market: Any) -> bool:
        return any(call.coupons_until is not None for call in bond.calls)

    @classmethod
    def check_deal(cls, bond: Any, market: Any, today: datetime.date | None) -> None:
        if bond.frequency == "continuous":
            raise InputError("bond.frequency", "coupons_until needs coupon dates, so it cannot be continuous")

    def call_terms(self, call: Redemption) -> Redemption:
        periods = self.bond.periods
        paid = jnp.append(0, jnp.cumsum(100 * self.bond.coupon[periods.step] * periods.fraction))
        by_now, by_then = (paid[jnp.searchsorted(periods.end, t + SAME_TIME)] for t in (call.t, self.until[call.index]))
        owed = jnp.maximum(by_then - by_now, 0)
        cash = owed if call.cash is None else jnp.maximum(call.cash, owed)
        return call._replace(interest=jnp.where(owed > 0, jnp.maximum(call.interest, owed), call.interest), cash=cash)

from typing import Any

from jaxtyping import Array

from diffcb.contract.clauses.base import Clause


class ExCoupon(Clause):
    """A buyer who is too late for the last coupon misses it, even where the redemption includes it."""

    key = "bond.ex_coupon_days"
    needs_periods = True

    @classmethod
    def is_in(cls, bond: Any, market: Any) -> bool:
        return bond.ex_coupon_days > 0 and bond.redemption_includes_coupon

    def redemption(self, amount: Array, last_coupon: Array) -> Array:
        periods = self.bond.periods
        return amount - 100 * self.bond.coupon[periods.step[-1]] * periods.last_withheld

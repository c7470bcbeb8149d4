from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from diffcb.contract.clauses.base import Clause, reads


class OnConversion(Clause):
    """What a holder who converts keeps: the last coupon at maturity, or the accrued interest at any time."""

    key = "bond.on_conversion"
    kept = reads(key)

    @classmethod
    def is_in(cls, bond: Any, market: Any) -> bool:
        # A bond that has been called never reaches its last coupon.
        return bond.on_conversion == "accrued" or (bond.on_conversion == "last_coupon" and bond.called is None)

    def conversion_cash(self, cash: Array | None, accrued: Array, last_coupon: ArrayLike) -> Array:
        return accrued if self.kept == "accrued" else jnp.zeros_like(accrued) + last_coupon

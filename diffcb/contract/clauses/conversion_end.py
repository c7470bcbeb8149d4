from typing import Any

from jaxtyping import Array, ArrayLike

from diffcb.contract.clauses.base import Clause, reads


class ConversionEnd(Clause):
    """Once the right to convert has lapsed, a bid brings no shares, and no dividend is passed through."""

    key = "bond.conversion_end"
    end = reads(key)

    @classmethod
    def is_in(cls, bond: Any, market: Any) -> bool:
        passes_dividends = bond.dividend_protection is not None and bond.dividend_protection.by == "cash"
        return bond.conversion_end is not None and (passes_dividends or market.takeover is not None)

    def has_shares(self, has: ArrayLike, t: Array) -> Array:
        return has * (t < self.end)

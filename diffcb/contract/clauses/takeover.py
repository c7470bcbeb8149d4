from dataclasses import KW_ONLY
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from diffcb.contract.clauses.base import Clause, SuddenEnd, reads
from diffcb.schema.fields import DECIMAL, field


class Takeover(Clause):
    """A bid comes at a yearly `intensity`, lifts the stock by `premium`, and ends the bond."""

    _: KW_ONLY
    intensity: float = field(at_least=0, at_most=10)
    premium: float = field(0, above=-1, at_most=3, hint=DECIMAL)

    key = "market.takeover"
    put, ratchet, issue_date = reads("bond.takeover_put"), reads("bond.ratchet"), reads("bond.issue_date")
    maturity, is_mandatory = reads("bond.maturity"), reads("bond.is_mandatory")

    @classmethod
    def is_in(cls, bond: Any, market: Any) -> bool:
        return market.takeover is not None or bond.takeover_put is not None or bond.ratchet is not None

    @classmethod
    def binds(cls, deal: Any) -> bool:
        return deal.market.takeover is not None

    @classmethod
    def notes(cls, deal: Any) -> dict[str, Any]:
        return {"the takeover put and ratchet are not valued without market.takeover": not cls.binds(deal)}

    def growth(self, growth: Array) -> Array:
        return growth - self.intensity * self.premium

    def sudden_ends(self, ends: list[SuddenEnd], offered: Any) -> list[SuddenEnd]:
        bid = offered.parity * (1 + self.premium)
        extra = offered.extra_shares(bid)
        if self.ratchet is not None:
            issued = 0 if self.issue_date is None else self.issue_date
            left = 1 if isinstance(self.maturity, str) else (self.maturity - offered.t) / (self.maturity - issued)
            extra = jnp.maximum(extra, self.ratchet * left)
        shares = offered.has_shares * (bid * (1 + extra) + offered.conversion_cash)
        price = offered.principal if isinstance(self.put, str) else self.put
        if price is None:
            price = 100 * (1 - self.is_mandatory)
        put = jnp.where(price > 0, price + offered.accrued, 0)
        return [*ends, SuddenEnd(jnp.asarray(self.intensity), jnp.maximum(put, shares), put > shares)]

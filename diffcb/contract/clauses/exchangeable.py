from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from diffcb.contract.clauses.base import Clause, reads


class Exchangeable(Clause):
    """The shares are another company's, so they survive the issuer's default, and may fail without it."""

    key = "bond.exchangeable"
    security, stock_hazard = reads("bond.exchangeable"), reads("market.stock_hazard")

    @classmethod
    def is_in(cls, bond: Any, market: Any) -> bool:
        return bond.exchangeable is not None or market.stock_hazard is not None

    @classmethod
    def binds(cls, deal: Any) -> bool:
        return deal.bond.exchangeable is not None

    @classmethod
    def notes(cls, deal: Any) -> dict[str, Any]:
        return {
            "market.stock_hazard is not valued, because the bond is not exchangeable": not cls.binds(deal),
            "the credit model has no default, so the pledge of the shares is not valued": (
                deal.bond.exchangeable == "secured" and deal.credit.reads_credit_shift and not deal.credit.can_default
            ),
        }

    def parts(self) -> set[str]:
        return super().parts() - ({"wipe_out"} if self.stock_hazard is None else set())

    def growth(self, growth: Array) -> Array:
        return growth + (0 if self.stock_hazard is None else self.stock_hazard)

    def growth_for_default(self, growth: ArrayLike) -> ArrayLike:
        return 0.0

    def wipe_out(self, intensity: Array | None) -> Array:
        return self.stock_hazard

    def default_value(self, paid: Array, recovered: Array, shares: Array) -> Array:
        return jnp.maximum(recovered, shares) if self.security == "secured" else recovered

import datetime
from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffcb.contract.clauses.base import Clause
from diffcb.contract.dates import ContractDates
from diffcb.schema.errors import InputError
from diffcb.schema.fields import DECIMAL, field


class Floating(Clause):
    """Each coupon after the running one is its period's simple forward rate plus `spread`, and at least `floor`."""

    _: KW_ONLY
    spread: float = field(0, above=-0.5, below=0.5, hint=DECIMAL)
    floor: float = field(0, above=-0.5, below=0.5, hint=DECIMAL)

    key = "bond.floating"
    needs_periods = True

    @classmethod
    def check_deal(cls, bond: Any, market: Any, today: datetime.date | None) -> None:
        if bond.frequency == "continuous":
            raise InputError("bond.frequency", "a floating coupon needs periods, so it cannot be continuous")
        if np.size(bond.coupon) > 1:
            raise InputError("bond.coupon", "is the running coupon of a floater, so it cannot be a list")

    @classmethod
    def notes(cls, deal: Any) -> dict[str, Any]:
        return {"floating coupons are fixed at today's forward rates": deal.rates.is_random}

    def contract_dates(self, contract: ContractDates) -> ContractDates:
        coupons = contract.coupons
        step = np.minimum(np.arange(coupons.step.shape[1]), coupons.count[:, None] - 1)
        return contract._replace(coupons=coupons._replace(step=step))

    def coupon_rates(self, rates: Array, log_discount: Callable[[Array], Array]) -> Array:
        periods = self.bond.periods
        growth = jnp.expm1(log_discount(jnp.maximum(periods.start, 0)) - log_discount(periods.end))
        forward = growth / jnp.where(periods.fraction > 0, periods.fraction, 1)
        return jnp.maximum(forward + self.spread, self.floor).at[0].set(rates[0])

import datetime
from dataclasses import KW_ONLY
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffcb.contract.clauses.base import Clause, reads
from diffcb.contract.coupons.day_count import years
from diffcb.contract.coupons.schedule import SAME_TIME
from diffcb.contract.dates import ContractDates
from diffcb.schema.errors import InputError
from diffcb.schema.fields import Table, field
from diffcb.schema.values import Time


class ConversionChange(Table):
    _: KW_ONLY
    date: Time = field(static=True)
    conversion_ratio: float = field(above=0)


class ConversionChanges(Clause):
    """Each gives the ratio from its date on. Resets and dividend protection then adjust that ratio."""

    key = "bond.conversion_changes"
    times, ratios = reads("bond.conversion_changes.date"), reads("bond.conversion_changes.conversion_ratio")

    @classmethod
    def is_in(cls, bond: Any, market: Any) -> bool:
        return bool(bond.conversion_changes)

    @classmethod
    def check_deal(cls, bond: Any, market: Any, today: datetime.date | None) -> None:
        times = [years(change.date, today) for change in bond.conversion_changes]
        for index in np.flatnonzero(np.diff(times) <= 0)[:1] + 1:
            raise InputError(f"{cls.key}.{index}.date", "must be after the one before")

    def contract_dates(self, contract: ContractDates) -> ContractDates:
        is_ahead = (self.times > SAME_TIME) & (self.times <= contract.maturity[:, None] + SAME_TIME)
        return contract._replace(ratio_changes=np.where(is_ahead, self.times, np.inf))

    def scheduled_ratio(self, ratio: Array, t: Array) -> Array:
        # The first of the padding's equal dates is the change itself.
        latest = jnp.where(self.times <= jnp.asarray(t)[..., None] + SAME_TIME, self.times, -jnp.inf)
        return jnp.where(t + SAME_TIME >= self.times[0], self.ratios[latest.argmax(axis=-1)], ratio)

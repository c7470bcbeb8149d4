import datetime
from dataclasses import KW_ONLY
from typing import Any

import numpy as np
from jaxtyping import Array

from diffcb.contract.clauses.base import Clause
from diffcb.contract.coupons.day_count import years
from diffcb.contract.coupons.schedule import SAME_TIME
from diffcb.contract.dates import ContractDates
from diffcb.schema.errors import InputError
from diffcb.schema.fields import field
from diffcb.schema.values import Time


class Called(Clause):
    """Notice has been given: the bond ends on `date`, at the better of parity and `price` plus accrued interest."""

    _: KW_ONLY
    date: Time = field(static=True)
    price: float | None = field(None, at_least=0, at_most=1e6)

    key = "bond.called"

    @classmethod
    def check_deal(cls, bond: Any, market: Any, today: datetime.date | None) -> None:
        if not 1e-6 < years(bond.called.date, today) <= bond.life(today):
            raise InputError(f"{cls.key}.date", f"{bond.called.date} must be after today, and not after maturity")
        if bond.called.price is None and bond.accretion_yield is not None:
            raise InputError(f"{cls.key}.price", "is required for a bond that accretes; give the price in the notice")
        if bond.mandatory is not None:
            raise InputError("bond.mandatory", "a mandatory that has been called cannot be valued")

    @classmethod
    def notes(cls, deal: Any) -> dict[str, Any]:
        has_make_whole = any(call.make_whole or call.coupons_until is not None for call in deal.bond.calls)
        return {
            "no make-whole is added to a call that has been made; put its shares in the ratio": has_make_whole,
            "called.price is not given, so it is taken to be 100": deal.bond.called.price is None,
        }

    def contract_dates(self, contract: ContractDates) -> ContractDates:
        coupons = contract.coupons
        # A coupon on that very date is paid first, even to a holder who converts.
        is_paid_first = (np.abs(coupons.end - np.array(self.date)[:, None]) <= SAME_TIME).any(axis=1)
        end = np.minimum(self.date + 1e-5 * is_paid_first, contract.maturity)[:, None]
        last = coupons.period_after(end)
        place = np.arange(coupons.end.shape[1])
        coupons = coupons._replace(
            end=np.minimum(coupons.end, end),
            fraction=np.where(place < last, coupons.fraction, np.where(place == last, coupons.accrual(end, last), 0)),
            count=last[:, 0] + 1,
        )
        return contract.ending(end[:, 0])._replace(coupons=coupons, calls=contract.calls.none())

    def redemption(self, amount: Array, last_coupon: Array) -> Array:
        return (100 if self.price is None else self.price) + last_coupon

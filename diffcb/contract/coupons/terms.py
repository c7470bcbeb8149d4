"""The keys of a bond that say when it pays."""

import datetime
from dataclasses import KW_ONLY
from typing import Literal

from diffcb.contract.coupons.day_count import DayCount, years
from diffcb.schema import limits
from diffcb.schema.errors import InputError
from diffcb.schema.fields import DECIMAL, Table, field
from diffcb.schema.values import Time

_DATED_FREQUENCIES = (1, 2, 3, 4, 6, 12, "continuous")


class CouponTerms(Table):
    _: KW_ONLY
    maturity: Time = field(static=True)
    issue_date: Time | None = field(None, static=True)
    coupon: float | tuple[float, ...] = field(0, at_least=0, below=0.5, hint=DECIMAL)
    frequency: int | Literal["continuous"] = field(1, at_least=1, at_most=365, static=True)
    day_count: DayCount = field("ACT/ACT", static=True)

    def check(self) -> None:
        steps = getattr(self.coupon, "size", 1)
        if steps == 0:
            raise InputError("coupon", "is an empty list")
        if steps > 1 and self.issue_date is None:
            raise InputError("issue_date", "is required for a list of coupons, whose years count from it")

    def check_times(self, today: datetime.date | None) -> None:
        check_maturity(self.maturity, self.frequency, today)
        if self.issue_date is not None and years(self.issue_date, today) >= self.life(today):
            raise InputError("issue_date", f"{self.issue_date} is not before maturity")

    def settlement_date(self, valuation_date: datetime.date | None) -> datetime.date | None:
        """The day that every time counts from."""
        return valuation_date

    def life(self, today: datetime.date | None) -> float:
        """Years to the end of the last coupon period."""
        return years(self.maturity, today)


def check_maturity(maturity: Time, frequency: int | str, today: datetime.date | None) -> None:
    life = years(maturity, today)
    if not 1e-6 < life <= limits.YEARS:
        cause = "is not after today" if life <= 1e-6 else f"is beyond the limit of {limits.YEARS} years"
        raise InputError("maturity", f"{maturity} {cause}")
    if frequency not in _DATED_FREQUENCIES and isinstance(maturity, datetime.date):
        raise InputError("frequency", "must be 1, 2, 3, 4, 6, 12 or continuous for a bond with dates")

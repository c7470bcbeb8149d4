"""The keys of a bond that say when it pays."""

import datetime
import math
from calendar import monthrange
from dataclasses import KW_ONLY
from typing import Any, Literal

from diffcb.contract.coupons.business_days import Calendar, Roll, business_days_after
from diffcb.contract.coupons.day_count import DayCount, years
from diffcb.schema import limits
from diffcb.schema.errors import InputError
from diffcb.schema.fields import DECIMAL, Table, field
from diffcb.schema.per_deal import is_date
from diffcb.schema.values import Time

SAME_TIME = 1e-9
"""Times closer than this, in years, are one time."""

PERPETUAL_YEARS = 95
"""About how far a perpetual's schedule runs. Its value from there on is that of a perpetuity."""

_DATED_FREQUENCIES = (1, 2, 3, 4, 6, 12, "continuous")
_LONGEST_MONTH = 31


class CouponTerms(Table):
    _: KW_ONLY
    maturity: Time | Literal["perpetual"] = field(static=True)
    issue_date: Time | None = field(None, static=True)
    coupon: float | tuple[float, ...] = field(0, at_least=0, below=0.5, hint=DECIMAL)
    frequency: int | Literal["continuous"] = field(1, at_least=1, at_most=365, static=True)
    day_count: DayCount = field("ACT/ACT", static=True)
    first_coupon_date: Time | None = field(None, static=True)
    penultimate_coupon_date: Time | None = field(None, static=True)
    end_of_month: bool = field(False, static=True)
    coupon_amounts: Literal["level", "day_count"] = field("level", static=True)
    calendar: Calendar | None = field(None, static=True)
    roll: Roll = field("following", static=True)
    settlement_days: int = field(0, at_least=0, at_most=30, static=True)
    ex_coupon_days: int = field(0, at_least=0, at_most=90, static=True)

    @property
    def perpetual(self) -> bool:
        return isinstance(self.maturity, str)

    def settlement_date(self, valuation_date: datetime.date | None) -> datetime.date | None:
        """The day that every time counts from."""
        if not self.settlement_days or valuation_date is None:
            return valuation_date
        return business_days_after(valuation_date, self.settlement_days, self.calendar or "weekends")

    def life(self, today: datetime.date | None) -> float:
        """Years to the end of the last coupon period."""
        if not isinstance(self.maturity, str):
            return years(self.maturity, today)
        first: Any = self.first_coupon_date
        later = math.ceil(PERPETUAL_YEARS - years(first, today))
        if not is_date(first):
            return first + later
        month = first.replace(year=first.year + later, day=1)
        return years(month.replace(day=min(self.coupon_day(), _days_in(month))), today)

    def coupon_day(self) -> int:
        """The day of the month of regular coupons, or 0 if their times are not dates."""
        first, penultimate = self.first_coupon_date, self.penultimate_coupon_date
        anchor = penultimate if penultimate is not None else first if first is not None else self.maturity
        if not is_date(anchor):
            return 0
        if self.end_of_month:
            return _LONGEST_MONTH
        # A date at the end of a short month may stand for a later day, which the other end of the schedule shows.
        other = self.maturity if penultimate is None else first
        is_later = is_date(other) and other.day > anchor.day
        return other.day if is_later and self._are_regular(anchor, other, other.day) else anchor.day  # type: ignore[union-attr,arg-type]

    def _are_regular(self, one: datetime.date, other: datetime.date, day: int) -> bool:
        months = 1 if self.frequency == "continuous" else max(12 // self.frequency, 1)
        is_on_day = all(date.day == min(day, _days_in(date)) for date in (one, other))
        return is_on_day and (one.month - other.month) % months == 0

    def check(self) -> None:
        steps = getattr(self.coupon, "size", 1)
        if steps == 0:
            raise InputError("coupon", "is an empty list")
        if steps > 1 and self.issue_date is None:
            raise InputError("issue_date", "is required for a list of coupons, whose years count from it")
        if self.perpetual and self.first_coupon_date is None:
            raise InputError("first_coupon_date", "is required for a perpetual, whose coupons count from it")
        if self.perpetual and self.penultimate_coupon_date is not None:
            raise InputError("penultimate_coupon_date", "a perpetual has none")
        if self.calendar is None and self.roll != "following":
            raise InputError("roll", 'needs a calendar; "weekends" is one with no holidays')
        if self.ex_coupon_days and self.frequency != "continuous" and self.ex_coupon_days * self.frequency >= 336:
            raise InputError("ex_coupon_days", f"{self.ex_coupon_days} is not shorter than a coupon period")

    def check_times(self, today: datetime.date | None) -> None:
        if self.settlement_days and today is not None and self.life(today) <= 0:
            raise InputError("maturity", f"{self.maturity} is not after the settlement date, {today}")
        if not isinstance(self.maturity, str):
            check_maturity(self.maturity, self.frequency, today)
        if self.issue_date is not None and years(self.issue_date, today) >= self.life(today):
            raise InputError("issue_date", f"{self.issue_date} is not before maturity")
        if self.settlement_days and today is None:
            raise InputError("settlement_days", "needs a valuation_date to count from")
        if self.first_coupon_date is not None or self.penultimate_coupon_date is not None:
            self._check_odd_periods(today)
        if self.calendar is not None or self.end_of_month:
            self._check_dated()

    def _check_odd_periods(self, today: datetime.date | None) -> None:
        first, last, day = self.first_coupon_date, self.penultimate_coupon_date, self.coupon_day()
        for key, time, latest in (("first_coupon_date", first, SAME_TIME), ("penultimate_coupon_date", last, -1e-6)):
            if years(time, today) <= years(self.issue_date, today):
                raise InputError(key, f"{time} is not after issue_date ({self.issue_date})")
            if years(time, today) > self.life(today) + latest:
                raise InputError(key, f"{time} is not before maturity")
        if self.frequency == "continuous":
            return
        _check_frequency(self.frequency, day > 0)
        # Periods of whole months are up to three days longer than an even share of the year.
        if self.issue_date is None and years(first, today) > 1 / self.frequency + 0.01:
            raise InputError("issue_date", "is required, because first_coupon_date is more than a period away")
        if first is None or last is None:
            return
        periods = (years(last, today) - years(first, today)) * self.frequency
        if periods < 0:
            raise InputError("penultimate_coupon_date", f"{last} is before first_coupon_date ({first})")
        if is_date(first) and is_date(last):
            is_regular = self._are_regular(first, last, day)
        else:
            is_regular = abs(periods - round(periods)) < SAME_TIME
        if not is_regular:
            raise InputError(
                "penultimate_coupon_date", f"{last} is not whole periods after first_coupon_date ({first})"
            )

    def _check_dated(self) -> None:
        if not self.coupon_day():
            raise InputError("end_of_month" if self.end_of_month else "calendar", "needs coupon times that are dates")
        regular: list = [time for time in (self.first_coupon_date, self.penultimate_coupon_date) if time is not None]
        for date in (regular or [self.maturity]) if self.end_of_month else ():
            if is_date(date) and date.day != _days_in(date):
                raise InputError("end_of_month", f"coupons count from {date}, which is not the last day of its month")


def _days_in(month: datetime.date) -> int:
    return monthrange(month.year, month.month)[1]


def check_maturity(maturity: Time, frequency: int | str, today: datetime.date | None) -> None:
    life = years(maturity, today)
    if not 1e-6 < life <= limits.YEARS:
        cause = "is not after today" if life <= 1e-6 else f"is beyond the limit of {limits.YEARS} years"
        raise InputError("maturity", f"{maturity} {cause}")
    _check_frequency(frequency, is_date(maturity))


def _check_frequency(frequency: int | str, is_dated: bool) -> None:
    if is_dated and frequency not in _DATED_FREQUENCIES:
        raise InputError("frequency", "must be 1, 2, 3, 4, 6, 12 or continuous for a bond with dates")

"""Coupon periods, counted back from maturity, for many bonds at once."""

import datetime
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from diffcb.contract.coupons.day_count import DAY_COUNTS, DAYS_A_YEAR, day_in_month, month_and_day, year_fraction, years
from diffcb.contract.coupons.terms import CouponTerms

SAME_TIME = 1e-9
"""Times closer than this, in years, are one time."""

_EPOCH = datetime.date(1970, 1, 1).toordinal()
_CALENDAR_YEAR = 365.25 / DAYS_A_YEAR


class CouponSchedule(NamedTuple):
    """The periods that end after today, earliest first. Rows are padded with empty periods at maturity.

    A continuous coupon has a period for each of its steps, and pays nothing at their ends.
    """

    start: Float[np.ndarray, "bonds periods"]
    end: Float[np.ndarray, "bonds periods"]
    year: Float[np.ndarray, "bonds periods"]  # the regular period's length times the frequency
    fraction: Float[np.ndarray, "bonds periods"]  # of a year's coupon, paid at the end
    delay: Float[np.ndarray, "bonds periods"]  # years from the end to the payment, which a holiday moves
    step: Int[np.ndarray, "bonds periods"]  # which of the bond's coupon rates applies
    count: Int[np.ndarray, " bonds"]  # type: ignore[assignment]
    is_continuous: Bool[np.ndarray, " bonds"]
    day_count: Int[np.ndarray, " bonds"]
    today: Float[np.ndarray, " bonds"]  # days since 1970, or NaN if maturity is not a date

    def period_after(self, times: Float[np.ndarray, "bonds times"]) -> Int[np.ndarray, "bonds times"]:
        """The period that runs just after each time, or the last one from maturity on."""
        over = (self.end[:, :, None] <= times[:, None, :] + SAME_TIME).sum(axis=1)
        return np.minimum(over, self.count[:, None] - 1)

    def accrual(
        self, times: Float[np.ndarray, "bonds times"], period: Int[np.ndarray, "bonds times"]
    ) -> Float[np.ndarray, "bonds times"]:
        """The fraction of a year's coupon that has accrued in `period` at each time."""
        start, year = pick(self.start, period), pick(self.year, period)
        fraction = year_fraction(self.day_count[:, None], self.today[:, None], start, np.maximum(times, start), year)
        return np.where(self.is_continuous[:, None], 0, fraction)


def pick(table: np.ndarray, columns: Int[np.ndarray, "bonds times"]) -> np.ndarray:
    """Each row's entries at that row's `columns`."""
    return table.ravel()[columns + table.shape[1] * np.arange(len(table))[:, None]]


def coupon_schedule(bonds: Sequence[CouponTerms], todays: Sequence[datetime.date | None]) -> CouponSchedule:
    maturity, issue, frequency, steps, day_count, today = np.array(list(map(_row, bonds, todays))).T
    steps, day_count = steps.astype(np.int64), day_count.astype(np.int64)
    return coupon_periods(
        maturity=maturity, issue=issue, frequency=frequency, steps=steps, day_count=day_count, today=today
    )


def _row(bond: CouponTerms, today: datetime.date | None) -> tuple[float, ...]:
    return (
        bond.life(today),
        years(bond.issue_date, today),
        0 if bond.frequency == "continuous" else bond.frequency,
        getattr(bond.coupon, "size", 1),
        DAY_COUNTS.index(bond.day_count),
        today.toordinal() - _EPOCH if today and isinstance(bond.maturity, datetime.date) else np.nan,
    )


def coupon_periods(
    *,
    maturity: Float[np.ndarray, " bonds"],
    issue: Float[np.ndarray, " bonds"],
    frequency: Float[np.ndarray, " bonds"],
    steps: Int[np.ndarray, " bonds"],
    day_count: Int[np.ndarray, " bonds"],
    today: Float[np.ndarray, " bonds"],
) -> CouponSchedule:
    """`issue` is NaN where absent, `frequency` is 0 where continuous, and `steps` counts the coupon rates."""
    is_continuous = frequency == 0
    frequency = np.where(is_continuous, 1, frequency)[:, None]
    maturity, issue, today = maturity[:, None], issue[:, None], today[:, None]

    back = np.arange(int(np.max(maturity * frequency)) + 3)
    dates = maturity - back / frequency
    if not np.isnan(today).all():
        month, day = month_and_day(np.rint(np.nan_to_num(today) + maturity * DAYS_A_YEAR).astype(np.int64))
        dated = (day_in_month(month - (back * 12 // frequency).astype(np.int64), day) - today) / DAYS_A_YEAR
        dates = np.where(np.isnan(today), dates, dated)
    if is_continuous.any():
        year = np.where(np.isnan(today), 1, _CALENDAR_YEAR)
        anniversaries = issue + year * (np.ceil((maturity - issue) / year - 0.01) - back)
        changes = np.where(back == 0, maturity, np.where(steps[:, None] > 1, anniversaries, -back))
        dates = np.where(is_continuous[:, None], changes, dates)

    count = np.maximum((dates > np.fmax(issue, 0) + SAME_TIME).sum(axis=1), 1)
    ahead = count[:, None] - 1 - np.arange(count.max())
    is_real = ahead >= 0
    end, regular_start = (pick(dates, np.maximum(ahead, 0) + k) for k in (0, 1))
    start, year = np.fmax(regular_start, issue), (end - regular_start) * frequency
    shortened = year_fraction(day_count[:, None], today, start, end, year)
    fraction = np.where(start > regular_start + SAME_TIME, shortened, 1 / frequency)
    age = np.nan_to_num((start + end) / 2 - issue) / np.where(np.isnan(today), 1, _CALENDAR_YEAR)
    return CouponSchedule(
        start=start,
        end=end,
        year=year,
        fraction=np.where(is_real & ~is_continuous[:, None], fraction, 0),
        delay=np.zeros_like(end),
        step=np.clip(age.astype(np.int64), 0, steps[:, None] - 1),
        count=count,
        is_continuous=is_continuous,
        day_count=day_count,
        today=today[:, 0],
    )

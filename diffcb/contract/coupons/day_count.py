"""Day counts, for many bonds at once. They set interest and yields: time itself is always actual/365."""

import datetime
from typing import Literal, get_args

import numpy as np
from numpy.typing import NDArray

from diffcb.schema.per_deal import PerDeal, is_date
from diffcb.schema.values import Time

DayCount = Literal["ACT/ACT", "30/360", "30E/360", "ACT/365", "ACT/360", "30/360 US", "ACT/ACT ISDA", "NL/365"]
DAY_COUNTS: tuple[str, ...] = get_args(DayCount)
DAYS_A_YEAR = 365.0


def years(time: Time | None, today: datetime.date | None, absent: float = np.nan) -> float:
    if time is None:
        return absent
    if isinstance(time, datetime.date):
        return (time - today).days / DAYS_A_YEAR  # type: ignore[operator]
    return time.days_from(today) / DAYS_A_YEAR if type(time) is PerDeal and is_date(time) else time  # type: ignore


def month_and_day(days: NDArray) -> tuple[NDArray, NDArray]:
    """Months since January 1970, and the day of that month, of days since 1970."""
    dates = days.astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    return months.astype(np.int64), (dates - months).astype(np.int64) + 1


def day_in_month(months: NDArray, day: NDArray | int) -> NDArray:
    """Days since 1970 of a day of the month, or of the month's last day if it is shorter."""
    first, following = ((months + k).astype("datetime64[M]").astype("datetime64[D]").astype(np.int64) for k in (0, 1))
    return np.minimum(first + day - 1, following - 1)


def year_fraction(day_count: NDArray, today: NDArray, start: NDArray, end: NDArray, regular: NDArray) -> NDArray:
    """The fraction of a year's coupon that accrues from `start` to `end`, both in years from `today`.

    `day_count` indexes `DAY_COUNTS`, and `today` is NaN for a bond without dates. `regular` is the answer under
    ACT/ACT, which counts in regular coupon periods and so needs the schedule.
    """
    fraction = regular
    for index in np.unique(day_count[day_count > 0]):
        name, counted = DAY_COUNTS[index], end - start
        if name == "ACT/360":
            counted = counted * DAYS_A_YEAR / 360
        elif name != "ACT/365" and not np.isnan(today).all():
            first, last = (np.nan_to_num(today) + time * DAYS_A_YEAR for time in (start, end))
            counted = np.where(np.isnan(today), counted, _between_days(name, first, last))
        fraction = np.where(day_count == index, counted, fraction)
    return fraction


def _between_days(name: str, start: NDArray, end: NDArray) -> NDArray:
    """Of days since 1970. An engine's times fall within days, so these need not be whole."""
    if name == "ACT/ACT ISDA":
        return _calendar_years(end) - _calendar_years(start)
    first, last = (np.rint(days).astype(np.int64) for days in (start, end))
    if name == "NL/365":
        return (end - start - (_leap_days(last) - _leap_days(first))) / 365
    return (_thirty_days(name, first, last) + (end - last) - (start - first)) / 360


def _thirty_days(name: str, start: NDArray, end: NDArray) -> NDArray:
    (first_month, first_day), (last_month, last_day) = month_and_day(start), month_and_day(end)
    if name == "30/360 US":
        starts_february, ends_february = (
            (month % 12 == 1) & (days == day_in_month(month, 31))
            for month, days in ((first_month, start), (last_month, end))
        )
        first_day = np.where(starts_february, 30, first_day)
        last_day = np.where(starts_february & ends_february, 30, last_day)
    first_day = np.minimum(first_day, 30)
    last_day = np.where((name == "30E/360") | (first_day == 30), np.minimum(last_day, 30), last_day)
    return 30 * (last_month - first_month) + last_day - first_day


def _calendar_years(days: NDArray) -> NDArray:
    """Years since 1970, where each day is its share of its own year."""
    year = month_and_day(np.floor(days).astype(np.int64))[0] // 12
    first, following = day_in_month(12 * year, 1), day_in_month(12 * year + 12, 1)
    return year + (days - first) / (following - first)


def _leap_days(days: NDArray) -> NDArray:
    """How many 29ths of February there have been up to each day, but for a constant."""
    year = (month_and_day(days + 1)[0] - 2) // 12  # These years start on the last day of February.
    return day_in_month(12 * year + 2, 1) - 365 * year

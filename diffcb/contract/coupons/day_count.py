"""Day counts, for many bonds at once. They set accrued interest only: time itself is always actual/365."""

import datetime
from typing import Literal, get_args

import numpy as np
from numpy.typing import NDArray

from diffcb.schema.values import Time

DayCount = Literal["ACT/ACT", "30/360", "30E/360", "ACT/365", "ACT/360"]
DAY_COUNTS: tuple[str, ...] = get_args(DayCount)
DAYS_A_YEAR = 365.0


def years(time: Time | None, today: datetime.date | None, absent: float = np.nan) -> float:
    if time is None:
        return absent
    if isinstance(time, datetime.date):
        return (time - today).days / DAYS_A_YEAR  # type: ignore[operator]
    return time


def month_and_day(days: NDArray) -> tuple[NDArray, NDArray]:
    """Months since January 1970, and the day of that month, of days since 1970."""
    dates = days.astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    return months.astype(np.int64), (dates - months).astype(np.int64) + 1


def day_in_month(months: NDArray, day: NDArray) -> NDArray:
    """Days since 1970 of a day of the month, or of the month's last day if it is shorter."""
    first, following = ((months + k).astype("datetime64[M]").astype("datetime64[D]").astype(np.int64) for k in (0, 1))
    return np.minimum(first + day - 1, following - 1)


def year_fraction(day_count: NDArray, today: NDArray, start: NDArray, end: NDArray, year: NDArray) -> NDArray:
    """The fraction of a year's coupon that accrues from `start` to `end`, both in years from `today`.

    `day_count` indexes `DAY_COUNTS`, `today` is NaN for a bond without dates, and `year` is the length of the regular
    coupon period times the frequency.
    """
    elapsed = end - start
    fraction = elapsed / year
    if not day_count.any():
        return fraction
    thirty = elapsed
    is_dated = ~np.isnan(today)
    if is_dated.any():
        origin = np.nan_to_num(today)
        (first_month, first_day), (last_month, last_day) = (
            month_and_day(np.rint(origin + time * DAYS_A_YEAR).astype(np.int64)) for time in (start, end)
        )
        first_day = np.minimum(first_day, 30)
        is_european = day_count == DAY_COUNTS.index("30E/360")
        last_day = np.where(is_european | (first_day == 30), np.minimum(last_day, 30), last_day)
        part_day = end * DAYS_A_YEAR - np.rint(end * DAYS_A_YEAR)
        thirty = np.where(is_dated, (30 * (last_month - first_month) + last_day - first_day + part_day) / 360, elapsed)
    return np.choose(day_count, [fraction, thirty, thirty, elapsed, elapsed * DAYS_A_YEAR / 360])

"""Holiday calendars, which move payments and settlement."""

import datetime
import functools
from typing import Literal, get_args

import numpy as np
from numpy.typing import NDArray

Calendar = Literal["US", "TARGET", "London", "Tokyo", "Hong Kong", "Shanghai", "weekends"]
Roll = Literal["following", "modified_following", "preceding"]

# The codes of the `holidays` library. US banks follow the Federal Reserve, which does not make up for a Saturday.
_MARKETS = dict(zip(get_args(Calendar), ("XFED", "XECB", "XLON", "XJPX", "XHKG", "XSHG", None), strict=True))
_YEARS = range(1970, 2101)


@functools.cache
def holiday_calendar(name: str) -> np.busdaycalendar:
    if (market := _MARKETS[name]) is None:
        return np.busdaycalendar()
    import holidays

    return np.busdaycalendar(holidays=list(holidays.financial_holidays(market, years=_YEARS)))


def rolled(days: NDArray, calendar: str, roll: str) -> NDArray:
    """The business days to which payments move, both as days since 1970."""
    moved = np.busday_offset(
        days.astype("datetime64[D]"), 0, roll.replace("_", ""), busdaycal=holiday_calendar(calendar)
    )  # type: ignore[call-overload]
    return moved.astype(np.int64)


@functools.lru_cache(maxsize=1024)
def business_days_after(date: datetime.date, days: int, calendar: str) -> datetime.date:
    return np.busday_offset(date, days, "preceding", busdaycal=holiday_calendar(calendar)).astype(datetime.date)

"""The regular dates of a coupon, which run on past both ends of the bond."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from diffcb.contract.coupons.day_count import DAYS_A_YEAR, day_in_month, month_and_day

Times = Float[np.ndarray, "bonds times"]


class CouponCycle(NamedTuple):
    """Times are in years from today. Without dates, periods are all of one length."""

    anchor: Float[np.ndarray, "bonds 1"]  # one of the regular times
    frequency: Float[np.ndarray, "bonds 1"]
    day: Int[np.ndarray, "bonds 1"]  # of the month; a shorter month has its last
    today: Float[np.ndarray, "bonds 1"]  # days since 1970, or NaN without dates

    def time(self, periods: np.ndarray) -> Times:
        """The regular times that are whole numbers of `periods` after the anchor."""
        even = self.anchor + periods / self.frequency
        if np.isnan(self.today).all():
            return even
        months = self._month(self.anchor) + (periods * 12 // self.frequency).astype(np.int64)
        return np.where(np.isnan(self.today), even, (day_in_month(months, self.day) - self.today) / DAYS_A_YEAR)

    def periods(self, times: Times) -> Times:
        """The inverse of `time`, linear within each period."""
        whole = np.floor((self._month(times) - self._month(self.anchor)) * self.frequency / 12)
        whole -= self.time(whole) > times
        start, end = self.time(whole), self.time(whole + 1)
        dated = whole + (times - start) / (end - start)
        return np.where(np.isnan(self.today), (times - self.anchor) * self.frequency, dated)

    def days(self, times: Times) -> Int[np.ndarray, "bonds times"]:
        """The nearest days since 1970."""
        return np.rint(np.nan_to_num(self.today) + times * DAYS_A_YEAR).astype(np.int64)

    def _month(self, times: Times) -> Int[np.ndarray, "bonds times"]:
        return month_and_day(self.days(times))[0]

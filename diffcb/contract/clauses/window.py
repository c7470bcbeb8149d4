"""What calls, puts and resets share."""

import datetime
import math
from dataclasses import KW_ONLY
from typing import ClassVar

from diffcb.contract.coupons.day_count import years
from diffcb.contract.times import check_order
from diffcb.schema.errors import InputError
from diffcb.schema.fields import Table, field
from diffcb.schema.values import Time

MULTIPLE = "it is a multiple of the conversion price, so write 1.3 or 130%, not 130"


class Window(Table):
    """A right that holds on a `date` or from `start` to `end`, and may wait for the stock to pass a `trigger`."""

    _: KW_ONLY
    date: Time | None = field(None, static=True)
    start: Time | None = field(None, static=True)
    end: Time | None = field(None, static=True)
    trigger: float | None = field(None, above=0, at_most=100, hint=MULTIPLE)
    days: int | None = field(None, at_least=1, at_most=1000, static=True)
    window: int | None = field(None, at_least=1, at_most=1000, static=True)
    closes_per_year: float = field(252, at_least=1, at_most=10_000, static=True)

    direction: ClassVar[int] = -1
    """1 if the stock must be at or above the trigger, -1 if at or below."""

    def check(self) -> None:
        if self.date is not None and (self.start is not None or self.end is not None):
            raise InputError("date", "give a date, or a start and an end, not both")
        if self.trigger is None:
            for key in ("days", "window", "latch", "release"):
                if (given := getattr(self, key, None)) is not None and given is not False:
                    raise InputError(key, "needs a trigger")
        check_count(self.days, self.window)

    def check_times(self, today: datetime.date | None) -> None:
        check_order(self, "start", "end", today)

    def times(self, today: datetime.date | None, maturity: float) -> tuple[float, float, float]:
        """The years to its first and last moment, and to the first close that counts."""
        first = years(self.start, today, -math.inf)
        if self.date is None:
            return first, years(self.end, today, math.inf), first
        return years(self.date, today), years(self.date, today), first

    @property
    def count(self) -> tuple[int, int]:
        """The days and the window, which are 0 if the trigger is watched continuously."""
        return self.days or 0, self.window or self.days or 0


def check_count(days: int | None, window: int | None) -> None:
    if window is not None and days is None:
        raise InputError("window", "needs days")
    if window is not None and days is not None and window < days:
        raise InputError("window", f"must be at least days ({days}), got {window}")

"""Calls, puts and resets."""

import datetime
from dataclasses import KW_ONLY
from typing import ClassVar

from diffcb.contract.times import check_order
from diffcb.schema.errors import InputError
from diffcb.schema.fields import Table, field
from diffcb.schema.values import Time, is_traced

MULTIPLE = "it is a multiple of the conversion price, so write 1.3 or 130%, not 130"


class Clause(Table):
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
        if self.window is not None:
            if self.days is None:
                raise InputError("window", "needs days")
            if self.window < self.days:
                raise InputError("window", f"must be at least days ({self.days}), got {self.window}")

    def check_times(self, today: datetime.date | None) -> None:
        check_order(self, "start", "end", today)


class _Redemption(Clause):
    _: KW_ONLY
    price: float = field(at_least=0, at_most=1e6)
    latch: bool = field(False, static=True)
    release: float | None = field(None, above=0)

    def check(self) -> None:
        super().check()
        if self.release is None:
            return
        if self.latch:
            raise InputError("release", "a latched right is never released; drop latch or release")
        if not (is_traced(self.release) or is_traced(self.trigger)) and self.trigger is not None:
            side = "below" if self.direction > 0 else "above"
            if self.direction * (self.release - self.trigger) > 0:
                raise InputError("release", f"must be at or {side} the trigger ({self.trigger:g})")


class Call(_Redemption):
    """The issuer's right to redeem at a clean `price`, if the stock is at or above any `trigger`."""

    _: KW_ONLY
    notice_days: float = field(0, at_least=0, at_most=366, static=True)

    direction: ClassVar[int] = 1


class Put(_Redemption):
    """The holder's right to sell back at a clean `price`, if the stock is at or below any `trigger`."""


class Reset(Clause):
    """Lowers the conversion price to `premium` × the stock, but not below `floor` × today's conversion price."""

    _: KW_ONLY
    premium: float = field(1, above=0, at_most=10, hint=MULTIPLE)
    floor: float = field(0, at_least=0, at_most=1, hint=MULTIPLE)
    probability: float | None = field(None, at_least=0, at_most=1)

    def check(self) -> None:
        super().check()
        if self.date is None and self.trigger is None:
            raise InputError("date", "a reset needs a date or a trigger")

    @property
    def is_free_choice(self) -> bool:
        """Whether it is left to the issuer, and so cannot be valued."""
        return self.trigger is not None and self.probability is None

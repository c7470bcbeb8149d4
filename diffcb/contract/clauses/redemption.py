"""Calls and puts."""

import datetime
import math
from dataclasses import KW_ONLY
from typing import ClassVar, Literal

import numpy as np

from diffcb.contract.clauses.window import Window
from diffcb.contract.coupons.day_count import DAYS_A_YEAR
from diffcb.schema.errors import InputError
from diffcb.schema.fields import field
from diffcb.schema.values import Time, is_traced


class _Redemption(Window):
    _: KW_ONLY
    price: float | Literal["accreted"] = field(at_least=0, at_most=1e6)
    latch: bool = field(False, static=True)
    release: float | None = field(None, above=0)

    @property
    def is_accreted(self) -> bool:
        return isinstance(self.price, str)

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
    dates_bound: Literal["notice", "redemption"] = field("notice", static=True)
    make_whole: bool = field(False, static=True)
    coupons_until: Time | None = field(None, static=True)

    direction: ClassVar[int] = 1

    def times(self, today: datetime.date | None, maturity: float) -> tuple[float, float, float]:
        start, end, first_close = super().times(today, maturity)
        if self.dates_bound == "notice":
            return start, end, first_close
        notice = self.notice_days / DAYS_A_YEAR
        return start - notice, np.minimum(end, maturity) - notice, -math.inf


class Put(_Redemption):
    """The holder's right to sell back at a clean `price`, if the stock is at or below any `trigger`."""

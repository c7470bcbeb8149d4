"""The quotes that a deal's models can be fitted to."""

import datetime
from dataclasses import KW_ONLY
from typing import Literal

from diffcb.contract.coupons.terms import check_maturity
from diffcb.schema.errors import InputError
from diffcb.schema.fields import DECIMAL, Table, field
from diffcb.schema.values import Time


class StraightBond(Table):
    """A quote for one of the issuer's straight bonds: a clean `price`, or a continuously compounded `yield`."""

    _: KW_ONLY
    maturity: Time = field(static=True)
    coupon: float = field(0, at_least=0, below=0.5, hint=DECIMAL)
    frequency: int | Literal["continuous"] = field(1, at_least=1, at_most=365, static=True)
    price: float | None = field(None, above=0)
    yield_: float | None = field(None, above=-1, below=1, hint=DECIMAL)
    weight: float = field(1, at_least=0)

    def check(self) -> None:
        if (self.price is None) == (self.yield_ is None):
            raise InputError("price", "give one of price and yield")

    def check_times(self, today: datetime.date | None) -> None:
        check_maturity(self.maturity, self.frequency, today)


class CreditDefaultSwap(Table):
    """A par `spread` for protection from today, with the premium paid quarterly on actual/360."""

    _: KW_ONLY
    maturity: Time = field(static=True)
    spread: float = field(above=0, below=1, hint="it is a decimal, so write 0.015 or 1.5% for 150 basis points")
    weight: float = field(1, at_least=0)

    def check_times(self, today: datetime.date | None) -> None:
        check_maturity(self.maturity, 4, today)


class CallOption(Table):
    """A European call on the stock, quoted as a Black–Scholes `volatility` without default."""

    _: KW_ONLY
    maturity: Time = field(static=True)
    strike: float = field(above=0)
    volatility: float = field(above=0, at_most=5, hint="it is a decimal, so write 35% or 0.35, not 35")
    weight: float = field(1, at_least=0)

    def check_times(self, today: datetime.date | None) -> None:
        check_maturity(self.maturity, 1, today)


class Quotes(Table):
    """The keys of `[market]` that no price depends on."""

    _: KW_ONLY
    convertible_price: float | None = field(None, above=0)
    quote: Literal["clean", "dirty"] = field("clean", static=True)
    bonds: tuple[StraightBond, ...] = ()
    cds: tuple[CreditDefaultSwap, ...] = ()
    cds_recovery: float = field(0.4, at_least=0, below=1, hint=DECIMAL)
    options: tuple[CallOption, ...] = ()

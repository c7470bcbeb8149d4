"""What the market says today: the stock, its dividends, and quotes to calibrate to."""

from dataclasses import KW_ONLY
from typing import Literal

from diffcb.errors import InputError
from diffcb.fields import DECIMAL, Table, field
from diffcb.values import Time


class Dividend(Table):
    """The stock drops on `date` by `cash` a share, or by a `fraction` of its price."""

    _: KW_ONLY
    date: Time = field(static=True)
    cash: float | None = field(None, at_least=0)
    fraction: float | None = field(None, at_least=0, below=1, hint=DECIMAL)

    def check(self) -> None:
        if (self.cash is None) == (self.fraction is None):
            raise InputError("cash", "give one of cash and fraction")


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


class Market(Table):
    """The stock and the quotes. Yields and volatilities are decimals a year."""

    _: KW_ONLY
    spot: float | None = field(None, above=0)
    volatility: float | None = field(None, above=0, at_most=5, hint="it is a decimal, so write 35% or 0.35, not 35")
    dividend_yield: float = field(0, above=-1, below=1, hint=DECIMAL)
    borrow_cost: float = field(0, above=-1, below=1, hint=DECIMAL)
    dividends: tuple[Dividend, ...] = ()
    closes: tuple[float, ...] = field((), above=0, static=True)
    convertible_price: float | None = field(None, above=0)
    quote: Literal["clean", "dirty"] = field("clean", static=True)
    bonds: tuple[StraightBond, ...] = ()

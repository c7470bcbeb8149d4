"""What the market says today: the stock, its dividends, and quotes to calibrate to."""

import datetime
from dataclasses import KW_ONLY
from typing import Any

from diffcb.contract.clauses.cross_currency import CrossCurrency
from diffcb.contract.clauses.takeover import Takeover
from diffcb.contract.coupons.day_count import years
from diffcb.contract.quotes import Quotes
from diffcb.schema.errors import InputError
from diffcb.schema.fields import DECIMAL, MONEY, Table, field
from diffcb.schema.values import Time


class Dividend(Table):
    """The stock drops on `date` by `cash` a share, or by a `fraction` of its price."""

    _: KW_ONLY
    date: Time = field(static=True)
    cash: float | None = field(None, at_least=0, hint=MONEY)
    fraction: float | None = field(None, at_least=0, below=1, hint=DECIMAL)

    def check(self) -> None:
        if (self.cash is None) == (self.fraction is None):
            raise InputError("cash", "give one of cash and fraction")


class Market(Quotes):
    """The stock and the quotes. Yields and volatilities are decimals a year."""

    _: KW_ONLY
    spot: float | None = field(None, above=0)
    volatility: float | None = field(None, above=0, at_most=5, hint="it is a decimal, so write 35% or 0.35, not 35")
    dividend_yield: float = field(0, above=-1, below=1, hint=DECIMAL)
    borrow_cost: float = field(0, above=-1, below=1, hint=DECIMAL)
    dividends: tuple[Dividend, ...] = ()
    closes: tuple[float, ...] = field((), above=0, static=True)
    fx: CrossCurrency | None = None
    takeover: Takeover | None = None
    stock_hazard: float | None = field(None, at_least=0, at_most=20, hint=DECIMAL)

    def _cash_dividends(self, today: datetime.date | None, life: float) -> list[Any] | None:
        """Each one's amount, which is 0 outside the bond's life. None if any is a fraction of the price."""
        if any(each.cash is None for each in self.dividends):
            return None
        times = [years(each.date, today) for each in self.dividends]
        return [each.cash * (t > 0) * (t <= life) for each, t in zip(self.dividends, times, strict=True)]  # type: ignore[operator]

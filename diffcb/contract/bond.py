"""The terms of a convertible bond."""

import datetime
import math
from dataclasses import KW_ONLY
from typing import Literal

import equinox as eqx

from diffcb.contract.clauses import Call, Put, Reset
from diffcb.contract.clauses.called import Called
from diffcb.contract.clauses.contingent_conversion import ContingentConversion
from diffcb.contract.clauses.conversion_changes import ConversionChange
from diffcb.contract.clauses.cross_currency import CrossCurrency, rate_of
from diffcb.contract.clauses.dividend_protection import DividendProtection
from diffcb.contract.clauses.floating import Floating
from diffcb.contract.clauses.make_whole import MakeWhole
from diffcb.contract.clauses.mandatory import Mandatory
from diffcb.contract.coupons.day_count import years
from diffcb.contract.coupons.terms import CouponTerms
from diffcb.contract.times import check_order
from diffcb.schema.errors import InputError
from diffcb.schema.fields import DECIMAL, field
from diffcb.schema.values import Time, is_traced

# Prospectuses round both the ratio and the price.
_AGREEMENT = 1e-3
_NEED_SHARES = ("resets", "conversion_changes", "contingent_conversion", "make_whole", "dividend_protection")


class Bond(CouponTerms):
    """A convertible bond. Prices are in percent of `face`; times are dates, or years from today."""

    _: KW_ONLY
    face: float = field(100, above=0)
    redemption: float = field(100, at_least=0, at_most=1e6)
    redemption_includes_coupon: bool = field(False, static=True)
    conversion_ratio: float | None = field(None, at_least=0)
    conversion_price: float | None = field(None, above=0)
    conversion_start: Time | None = field(None, static=True)
    conversion_end: Time | None = field(None, static=True)
    calls: tuple[Call, ...] = ()
    puts: tuple[Put, ...] = ()
    resets: tuple[Reset, ...] = ()
    floating: Floating | None = None
    accretion_yield: float | None = field(None, above=-0.5, below=0.5, hint=DECIMAL)
    on_conversion: Literal["forfeit", "last_coupon", "accrued"] = field("forfeit", static=True)
    conversion_changes: tuple[ConversionChange, ...] = ()
    contingent_conversion: ContingentConversion | None = None
    mandatory: Mandatory | None = None
    exchangeable: Literal["secured", "unsecured"] | None = field(None, static=True)
    fixed_fx: float | None = field(None, above=0)
    make_whole: MakeWhole | None = None
    called: Called | None = None
    takeover_put: float | Literal["accreted"] | None = field(None, at_least=0, at_most=1e6)
    ratchet: float | None = field(None, at_least=0, at_most=3, hint=DECIMAL)
    dividend_protection: DividendProtection | None = None
    converts: bool = eqx.field(default=True, static=True, init=False, repr=False)

    def check(self) -> None:
        super().check()
        # Kept apart, since the ratio may be traced later.
        vars(self)["converts"] = (
            self.conversion_ratio is None or is_traced(self.conversion_ratio) or bool(self.conversion_ratio)
        )
        ratio, price = self.conversion_ratio, self.stated_price
        if ratio is None and price is None:
            raise InputError("conversion_ratio", "is required, or conversion_price")
        if ratio is not None and price is not None:
            self._check_price("conversion_price" if self.mandatory is None else "mandatory.upper_price", price)
        if self.mandatory is not None and self.conversion_price is not None:
            self._check_price("conversion_price", self.conversion_price)
        if not self.converts:
            needs_price = [key for key in _NEED_SHARES if getattr(self, key)]
            needs_price += [key for key in ("calls", "puts") if any(c.trigger is not None for c in getattr(self, key))]
            for key in needs_price:
                raise InputError(key, "refers to a conversion price, and a conversion_ratio of 0 has none")

    def _check_price(self, key: str, price: float) -> None:
        mismatch = self.shares_per_bond * price * self.fixed_rate / self.face - 1
        if not is_traced(mismatch) and abs(mismatch) > _AGREEMENT:
            implied = f"{self.face / self.shares_per_bond / self.fixed_rate:g}" if self.converts else "infinite"
            raise InputError(key, f"{price:g} disagrees with face / conversion_ratio, which is {implied}")

    @property
    def fixed_rate(self) -> float:
        """`fixed_fx`, or 1 for a bond in its stock's currency."""
        return 1 if self.fixed_fx is None else self.fixed_fx

    @property
    def stated_price(self) -> float | None:
        """The conversion price in the stock's currency, if the terms give one."""
        return self.conversion_price if self.mandatory is None else self.mandatory.upper_price

    @property
    def shares_per_bond(self) -> float:
        """The conversion ratio, whichever way it was given, before any change."""
        if self.conversion_ratio is not None:
            return self.conversion_ratio
        return self.face / (self.stated_price * self.fixed_rate)  # type: ignore[operator]

    def past_ratios(self, today: datetime.date | None) -> list[float]:
        """Those of the `conversion_changes` that have come into force."""
        return [change.conversion_ratio for change in self.conversion_changes if years(change.date, today) <= 0]

    def ratio_on(self, today: datetime.date | None) -> float:
        return [self.shares_per_bond, *self.past_ratios(today)][-1]

    def price_at_par(self, fx: CrossCurrency | None, today: datetime.date | None) -> float:
        """The share price at which parity is 100 today."""
        return self.face / (self.ratio_on(today) * rate_of(fx)) if self.converts else math.inf

    @property
    def is_mandatory(self) -> bool:
        return self.mandatory is not None

    def check_times(self, today: datetime.date | None) -> None:
        super().check_times(today)
        check_order(self, "conversion_start", "conversion_end", today)

"""The terms of a convertible bond."""

import datetime
from dataclasses import KW_ONLY

from diffcb.contract.clauses import Call, Put, Reset
from diffcb.contract.coupons.terms import CouponTerms
from diffcb.contract.times import check_order
from diffcb.schema.errors import InputError
from diffcb.schema.fields import field
from diffcb.schema.values import Time, is_traced

# Prospectuses round both the ratio and the price.
_AGREEMENT = 1e-3


class Bond(CouponTerms):
    """A convertible bond. Prices are in percent of `face`; times are dates, or years from today."""

    _: KW_ONLY
    face: float = field(100, above=0)
    redemption: float = field(100, at_least=0, at_most=1e6)
    redemption_includes_coupon: bool = field(False, static=True)
    conversion_ratio: float | None = field(None, above=0)
    conversion_price: float | None = field(None, above=0)
    conversion_start: Time | None = field(None, static=True)
    conversion_end: Time | None = field(None, static=True)
    calls: tuple[Call, ...] = ()
    puts: tuple[Put, ...] = ()
    resets: tuple[Reset, ...] = ()

    def check(self) -> None:
        super().check()
        ratio, price = self.conversion_ratio, self.conversion_price
        if ratio is None and price is None:
            raise InputError("conversion_ratio", "is required, or conversion_price")
        if ratio is not None and price is not None:
            mismatch = ratio * price / self.face - 1
            if not is_traced(mismatch) and abs(mismatch) > _AGREEMENT:
                cause = f"{price:g} disagrees with face / conversion_ratio, which is {self.face / ratio:g}"
                raise InputError("conversion_price", cause)

    @property
    def shares_per_bond(self) -> float:
        """The conversion ratio, whichever way it was given."""
        return self.face / self.conversion_price if self.conversion_ratio is None else self.conversion_ratio  # type: ignore[operator]

    def check_times(self, today: datetime.date | None) -> None:
        super().check_times(today)
        check_order(self, "conversion_start", "conversion_end", today)

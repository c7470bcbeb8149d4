"""The terms of a convertible bond."""

from dataclasses import KW_ONLY
from typing import Literal

from diffcb.contract.clauses import Call, Put, Reset
from diffcb.contract.day_count import DayCount
from diffcb.errors import InputError
from diffcb.fields import DECIMAL, Table, field
from diffcb.values import Time, is_traced

# Prospectuses round both the ratio and the price.
_AGREEMENT = 1e-3


class Bond(Table):
    """A convertible bond. Prices are in percent of `face`; times are dates, or years from today."""

    _: KW_ONLY
    maturity: Time = field(static=True)
    issue_date: Time | None = field(None, static=True)
    face: float = field(100, above=0)
    coupon: float | tuple[float, ...] = field(0, at_least=0, below=0.5, hint=DECIMAL)
    frequency: int | Literal["continuous"] = field(1, at_least=1, at_most=365, static=True)
    day_count: DayCount = field("ACT/ACT", static=True)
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
        ratio, price, steps = self.conversion_ratio, self.conversion_price, getattr(self.coupon, "size", 1)
        if ratio is None and price is None:
            raise InputError("conversion_ratio", "is required, or conversion_price")
        if ratio is not None and price is not None:
            mismatch = ratio * price / self.face - 1
            if not is_traced(mismatch) and abs(mismatch) > _AGREEMENT:
                cause = f"{price:g} disagrees with face / conversion_ratio, which is {self.face / ratio:g}"
                raise InputError("conversion_price", cause)
        if steps == 0:
            raise InputError("coupon", "is an empty list")
        if steps > 1 and self.issue_date is None:
            raise InputError("issue_date", "is required for a list of coupons, whose years count from it")

    @property
    def shares_per_bond(self) -> float:
        """The conversion ratio, whichever way it was given."""
        return self.face / self.conversion_price if self.conversion_ratio is None else self.conversion_ratio  # type: ignore[operator]

import datetime
from dataclasses import KW_ONLY
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from diffcb.contract.clauses.base import Clause, reads
from diffcb.contract.coupons.day_count import years
from diffcb.numerics.interpolation import bilinear
from diffcb.schema.errors import InputError
from diffcb.schema.fields import field
from diffcb.schema.values import Time, is_traced

MOST_EXTRA = 1.5
"""The most extra shares, as a multiple of the ratio. Issue premiums stay below it, so more is in another unit."""
_FAR = 3


class MakeWhole(Clause):
    """Extra shares a bond, with a row for each date and a column for each stock price. `cap` limits the whole ratio."""

    _: KW_ONLY
    dates: tuple[Time, ...] = field(static=True)
    prices: tuple[float, ...] = field(above=0)
    shares: tuple[tuple[float, ...], ...] = field(at_least=0)
    cap: float | None = field(None, above=0)

    key = "bond.make_whole"
    on_call = reads("bond.calls.make_whole")

    def check(self) -> None:
        if not self.dates or len(self.prices) < 2:
            raise InputError("prices" if self.dates else "dates", "a table needs a date and two prices")
        if np.shape(self.shares) != (len(self.dates), len(self.prices)):
            rows = f"{len(self.dates)} rows, one for each date, of {len(self.prices)} numbers, one for each price"
            raise InputError("shares", f"needs {rows}; it has {' rows of '.join(map(str, np.shape(self.shares)))}")
        if not is_traced(self.prices):
            _check_rises("prices", self.prices)

    def check_times(self, today: datetime.date | None) -> None:
        _check_rises("dates", [years(date, today) for date in self.dates])

    @classmethod
    def is_in(cls, bond: Any, market: Any) -> bool:
        return bond.make_whole is not None or any(call.make_whole for call in bond.calls)

    @classmethod
    def check_deal(cls, bond: Any, market: Any, today: datetime.date | None) -> None:
        table, ratio = bond.make_whole, bond.shares_per_bond
        if table is None:
            raise InputError(cls.key, "is required, because a call has make_whole = true")
        if any(map(is_traced, (ratio, table.cap, table.prices, table.shares, bond.fixed_fx))):
            return
        if table.cap is not None and table.cap < ratio * (1 - 1e-3):
            cause = (
                f"limits the whole ratio, so it must be at least the conversion ratio ({ratio:g}), got {table.cap:g}"
            )
            raise InputError(f"{cls.key}.cap", cause)
        for row, column in np.argwhere(np.asarray(table.shares) > MOST_EXTRA * ratio)[:1]:
            cause = f"{table.shares[row][column]:g} is too many beside a conversion ratio of {ratio:g}"
            raise InputError(f"{cls.key}.shares.{row}.{column}", f"{cause}; give shares for one bond of {bond.face:g}")
        price = bond.face / ratio / (bond.fixed_fx or 1)
        if not table.prices[0] / _FAR < price < table.prices[-1] * _FAR:
            cause = f"are far from the conversion price ({price:g}); give share prices, in the stock's currency"
            raise InputError(f"{cls.key}.prices", cause)

    @classmethod
    def binds(cls, deal: Any) -> bool:
        return deal.market.takeover is not None or any(call.make_whole for call in deal.bond.calls)

    @classmethod
    def notes(cls, deal: Any) -> dict[str, Any]:
        note = "the make-whole table is not valued: no call has make_whole = true, and there is no market.takeover"
        return {note: not cls.binds(deal)}

    def call_kinks(self, stocks: Array | None) -> Array:
        return jnp.asarray(self.prices)

    def extra_shares(self, extra: ArrayLike, t: Array, stock: Array, call: Array | None) -> Array:
        dates, prices, table, ratio = (
            *map(jnp.asarray, (self.dates, self.prices, self.shares)),
            self.bond.conversion_ratio,
        )
        shares = bilinear(t, stock, dates, prices, table)
        if self.cap is not None:
            shares = jnp.minimum(shares, jnp.maximum(self.cap - ratio, 0))
        applies = (prices[0] <= stock) & (stock <= prices[-1]) & (True if call is None else self.on_call[call] > 0)
        return jnp.where(applies, shares / ratio, 0)


def _check_rises(key: str, values: Any) -> None:
    for index in np.flatnonzero(np.diff(values) <= 0)[:1] + 1:
        raise InputError(f"{key}.{index}", "must be above the one before" if key == "prices" else "is out of order")

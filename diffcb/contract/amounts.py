"""The differentiable numbers of many bonds and their stocks, as arrays with a leading axis of bonds.

Shapes are written for one bond, as engines see them under `vmap`.
"""

from collections.abc import Sequence
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from diffcb.contract.bond import Bond
from diffcb.contract.coupons.schedule import CouponSchedule, pick
from diffcb.contract.market import Market
from diffcb.contract.sizes import Sizes, padded_length
from diffcb.schema.per_deal import stack
from diffcb.schema.values import Word


class RedemptionAmounts(NamedTuple):
    """Calls or puts. An absent `trigger` or `release` is 1, and its `ClauseTimes` say that it is absent."""

    price: Float[Array, " clauses"]
    trigger: Float[Array, " clauses"]
    release: Float[Array, " clauses"]


class ResetAmounts(NamedTuple):
    trigger: Float[Array, " clauses"]
    premium: Float[Array, " clauses"]
    floor: Float[Array, " clauses"]
    probability: Float[Array, " clauses"]
    intensity: Float[Array, " clauses"]


class CouponPeriods(NamedTuple):
    """Those of a `CouponSchedule`, for the clauses that read them."""

    start: Float[Array, " periods"]
    end: Float[Array, " periods"]
    length: Float[Array, " periods"]  # in years of the bond's day count
    fraction: Float[Array, " periods"]
    delay: Float[Array, " periods"]
    step: Int[Array, " periods"]
    last_withheld: Float[Array, ""]  # the last period's fraction, if it is the seller's


class DividendAmounts(NamedTuple):
    cash: Float[Array, " dividends"]
    fraction: Float[Array, " dividends"]


class BondAmounts(NamedTuple):
    """A bond that does not convert is given the ratio that puts parity at 100, so that its stock has a scale."""

    face: Float[Array, ""]
    converts: Bool[Array, ""]
    conversion_ratio: Float[Array, ""]
    conversion_price: Float[Array, ""]  # only so that `deal.inputs` can move the ratio through it
    redemption: Float[Array, ""]
    redemption_includes_coupon: Bool[Array, ""]
    coupon: Float[Array, " steps"]
    calls: RedemptionAmounts
    puts: RedemptionAmounts
    resets: ResetAmounts
    periods: Any = None  # `CouponPeriods`, if a clause needs them


class MarketAmounts(NamedTuple):
    """`spot` and `volatility` are 1 where the credit model needs none and none is given."""

    spot: Float[Array, ""]
    volatility: Float[Array, ""]
    dividend_yield: Float[Array, ""]
    borrow_cost: Float[Array, ""]
    dividends: DividendAmounts


def bond_amounts(
    bonds: Sequence[Bond], counts: Sequence[int], spots: Float[Array, " bonds"], sizes: Sizes
) -> BondAmounts:
    """`counts` is as in `stack`."""
    names = ("face", "shares_per_bond", "redemption", "fixed_fx")
    face, ratio, redemption, fixed_fx = stack([_fields(bond, names, 1.0) for bond in bonds], counts).T
    converts, includes = stack(list(map(attrgetter("converts", "redemption_includes_coupon"), bonds)), counts).T > 0
    ratio = ratio if converts.all() else ratio + ~converts * face / spots
    return BondAmounts(
        face=face,
        converts=converts,
        conversion_ratio=ratio,
        conversion_price=face / (ratio * fixed_fx),
        redemption=redemption,
        redemption_includes_coupon=includes,
        coupon=stack([_padded(_steps(bond.coupon), sizes.coupons, 0.0) for bond in bonds], counts),
        calls=_lists(RedemptionAmounts, [bond.calls for bond in bonds], counts, sizes.calls, 1.0),
        puts=_lists(RedemptionAmounts, [bond.puts for bond in bonds], counts, sizes.puts, 1.0),
        resets=_lists(ResetAmounts, [bond.resets for bond in bonds], counts, sizes.resets, 1.0),
    )


def market_amounts(markets: Sequence[Market], counts: Sequence[int], sizes: Sizes) -> MarketAmounts:
    numbers = stack([_fields(market, MarketAmounts._fields[:-1], 1.0) for market in markets], counts).T
    dividends = _lists(DividendAmounts, [market.dividends for market in markets], counts, sizes.dividends, 0.0)
    return MarketAmounts(*numbers, dividends)  # type: ignore[call-arg]


def periods_of(coupons: CouponSchedule) -> CouponPeriods:
    size = padded_length(coupons.end.shape[1], 32)
    places = np.minimum(np.arange(size), coupons.count[:, None] - 1)
    start, end, year, fraction, delay, step = (
        pick(getattr(coupons, name), places) for name in ("start", "end", "year", "fraction", "delay", "step")
    )
    is_real = np.arange(size) < coupons.count[:, None]
    withheld = coupons.withheld * (coupons.count == 1)
    return CouponPeriods(start, end, is_real * (end - start) / year, is_real * fraction, delay, step, withheld)  # type: ignore[arg-type]


def _steps(coupon: Any) -> list[Any]:
    return list(coupon) if getattr(coupon, "ndim", 0) else [coupon]


def _fields(table: Any, names: Sequence[str], absent: float) -> list[Any]:
    return [absent if number is None or type(number) is Word else number for number in attrgetter(*names)(table)]


def _padded(numbers: list[Any], size: int, absent: float) -> list[Any]:
    return numbers + [absent] * (size - len(numbers))


def _lists(arrays: Any, lists: Sequence[Sequence[Any]], counts: Sequence[int], size: int, absent: float) -> Any:
    """A named tuple of padded arrays, from lists of tables that have its fields."""
    names = arrays._fields
    rows = [[number for table in tables for number in _fields(table, names, absent)] for tables in lists]
    numbers = stack([_padded(row, size * len(names), absent) for row in rows], counts)
    return arrays(*(numbers[:, column :: len(names)] for column in range(len(names))))

"""The differentiable numbers of many bonds and their stocks, as arrays with a leading axis of bonds.

Shapes are written for one bond, as engines see them under `vmap`.
"""

from collections.abc import Iterable, Sequence
from itertools import chain
from operator import attrgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from diffcb.contract.bond import Bond
from diffcb.contract.coupons.schedule import CouponSchedule, pick
from diffcb.contract.market import Market
from diffcb.contract.sizes import Sizes, padded_length
from diffcb.schema.values import Word


class Redemptions(NamedTuple):
    """Calls or puts. An absent `trigger` or `release` is 1, and its `ClauseTimes` say that it is absent."""

    price: Float[Array, " clauses"]
    trigger: Float[Array, " clauses"]
    release: Float[Array, " clauses"]


class Resets(NamedTuple):
    trigger: Float[Array, " clauses"]
    premium: Float[Array, " clauses"]
    floor: Float[Array, " clauses"]
    probability: Float[Array, " clauses"]
    intensity: Float[Array, " clauses"]


class Periods(NamedTuple):
    """Those of a `CouponSchedule`, for the clauses that read them."""

    start: Float[Array, " periods"]
    end: Float[Array, " periods"]
    length: Float[Array, " periods"]  # in years of the bond's day count
    fraction: Float[Array, " periods"]
    delay: Float[Array, " periods"]
    step: Int[Array, " periods"]
    last_withheld: Float[Array, ""]  # the last period's fraction, if it is the seller's


class Dividends(NamedTuple):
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
    calls: Redemptions
    puts: Redemptions
    resets: Resets
    periods: Any = None  # `Periods`, if a clause needs them


class MarketAmounts(NamedTuple):
    """`spot` and `volatility` are 1 where the credit model needs none and none is given."""

    spot: Float[Array, ""]
    volatility: Float[Array, ""]
    dividend_yield: Float[Array, ""]
    borrow_cost: Float[Array, ""]
    dividends: Dividends


def stack(rows: Sequence[Any]) -> Any:
    """One array from nested lists of numbers: NumPy's, unless some of them are being traced."""
    try:
        return np.array(rows, dtype=np.float64)
    except (jax.errors.JAXTypeError, ValueError):
        return jnp.array(rows, dtype=float)


def bond_amounts(bonds: Sequence[Bond], spots: Float[Array, " bonds"], sizes: Sizes) -> BondAmounts:
    face, ratio, redemption, fixed_fx = _fields(bonds, ("face", "shares_per_bond", "redemption", "fixed_fx"), 1.0).T
    converts = np.array([bond.converts for bond in bonds])
    ratio = ratio if converts.all() else ratio + ~converts * face / spots
    return BondAmounts(
        face=face,
        converts=converts,  # type: ignore[arg-type]
        conversion_ratio=ratio,
        conversion_price=face / (ratio * fixed_fx),
        redemption=redemption,
        redemption_includes_coupon=np.array([bond.redemption_includes_coupon for bond in bonds]),  # type: ignore[arg-type]
        coupon=_padded([_steps(bond.coupon) for bond in bonds], sizes.coupons, 0.0),
        calls=_lists(Redemptions, [bond.calls for bond in bonds], sizes.calls, 1.0),
        puts=_lists(Redemptions, [bond.puts for bond in bonds], sizes.puts, 1.0),
        resets=_lists(Resets, [bond.resets for bond in bonds], sizes.resets, 1.0),
    )


def market_amounts(markets: Sequence[Market], sizes: Sizes) -> MarketAmounts:
    numbers = _fields(markets, MarketAmounts._fields[:-1], 1.0).T
    return MarketAmounts(*numbers, _lists(Dividends, [market.dividends for market in markets], sizes.dividends, 0.0))  # type: ignore[call-arg]


def periods_of(coupons: CouponSchedule) -> Periods:
    size = padded_length(coupons.end.shape[1], 32)
    places = np.minimum(np.arange(size), coupons.count[:, None] - 1)
    start, end, year, fraction, delay, step = (
        pick(getattr(coupons, name), places) for name in ("start", "end", "year", "fraction", "delay", "step")
    )
    is_real = np.arange(size) < coupons.count[:, None]
    withheld = coupons.withheld * (coupons.count == 1)
    return Periods(start, end, is_real * (end - start) / year, is_real * fraction, delay, step, withheld)  # type: ignore[arg-type]


def _steps(coupon: Any) -> Sequence[Any]:
    if not getattr(coupon, "ndim", 0):
        return (coupon,)
    return coupon.tolist() if isinstance(coupon, np.ndarray) else list(coupon)


def _fields(tables: Iterable[Any], names: Sequence[str], absent: float) -> Float[Array, "tables names"]:
    flat = chain.from_iterable(map(attrgetter(*names), tables))
    return stack([absent if number is None or type(number) is Word else number for number in flat]).reshape(
        -1, len(names)
    )


def _padded(lists: Sequence[Sequence[Any]], size: int, absent: float, items: Any = None) -> Any:
    """A row of `size` for each list. `items` has all their items in one array, if these are not plain numbers."""
    items = stack(list(chain.from_iterable(lists))) if items is None else items
    is_given = np.arange(size) < np.fromiter(map(len, lists), int)[:, None]
    xp = items.__array_namespace__()
    items = xp.concatenate([xp.full((1, *items.shape[1:]), absent), items])
    return items[is_given * is_given.cumsum().reshape(is_given.shape)]


def _lists(arrays: Any, lists: Sequence[Sequence[Any]], size: int, absent: float) -> Any:
    """A named tuple of padded arrays, from lists of tables that have its fields."""
    table = _padded(lists, size, absent, _fields(chain.from_iterable(lists), arrays._fields, absent))
    return arrays(*(table[..., column] for column in range(table.shape[-1])))

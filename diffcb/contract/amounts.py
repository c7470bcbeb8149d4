"""The differentiable numbers of many bonds and their stocks, as arrays with a leading axis of bonds.

Shapes are written for one bond, as engines see them under `vmap`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from diffcb.contract.bond import Bond
from diffcb.contract.calendar import Sizes
from diffcb.contract.market import Market


class Redemptions(NamedTuple):
    """Calls or puts. An absent `trigger` or `release` is 1, and the calendar says that it is absent."""

    price: Float[Array, " clauses"]
    trigger: Float[Array, " clauses"]
    release: Float[Array, " clauses"]


class Resets(NamedTuple):
    trigger: Float[Array, " clauses"]
    premium: Float[Array, " clauses"]
    floor: Float[Array, " clauses"]
    probability: Float[Array, " clauses"]


class Dividends(NamedTuple):
    cash: Float[Array, " dividends"]
    fraction: Float[Array, " dividends"]


class BondAmounts(NamedTuple):
    face: Float[Array, ""]
    conversion_ratio: Float[Array, ""]
    redemption: Float[Array, ""]
    redemption_includes_coupon: Bool[Array, ""]
    coupon: Float[Array, " steps"]
    calls: Redemptions
    puts: Redemptions
    resets: Resets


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


def bond_amounts(bonds: Sequence[Bond], sizes: Sizes) -> BondAmounts:
    tables = [vars(bond) for bond in bonds]
    return BondAmounts(
        face=stack([keys["face"] for keys in tables]),
        conversion_ratio=stack([bond.shares_per_bond for bond in bonds]),
        redemption=stack([keys["redemption"] for keys in tables]),
        redemption_includes_coupon=np.array([keys["redemption_includes_coupon"] for keys in tables]),  # type: ignore[arg-type]
        coupon=stack([_padded_coupon(keys["coupon"], sizes.coupons) for keys in tables]),
        calls=_lists(Redemptions, [keys["calls"] for keys in tables], sizes.calls, 1.0),
        puts=_lists(Redemptions, [keys["puts"] for keys in tables], sizes.puts, 1.0),
        resets=_lists(Resets, [keys["resets"] for keys in tables], sizes.resets, 1.0),
    )


def market_amounts(markets: Sequence[Market], sizes: Sizes) -> MarketAmounts:
    tables = [vars(market) for market in markets]
    numbers = {
        name: stack([1.0 if keys[name] is None else keys[name] for keys in tables])
        for name in ("spot", "volatility", "dividend_yield", "borrow_cost")
    }
    dividends = _lists(Dividends, [keys["dividends"] for keys in tables], sizes.dividends, 0.0)
    return MarketAmounts(**numbers, dividends=dividends)


def _padded_coupon(coupon: Any, size: int) -> list[Any]:
    steps = list(coupon) if getattr(coupon, "ndim", 0) else [coupon]
    return steps + [0.0] * (size - len(steps))


def _lists(arrays: Any, lists: Sequence[Sequence[Any]], size: int, absent: float) -> Any:
    """A named tuple of padded arrays, from lists of tables that have its fields."""
    names = arrays._fields
    flat: list[Any] = []
    for items in lists:
        for item in items:
            keys = vars(item)
            flat += [absent if keys[name] is None else keys[name] for name in names]
        flat += [absent] * (len(names) * (size - len(items)))
    table = stack(flat).reshape(len(lists), size, len(names))
    return arrays(*(table[..., column] for column in range(len(names))))

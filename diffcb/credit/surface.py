"""A costly function of time and the stock, computed at a few points and interpolated by cubics between them."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from diffcb.credit.base import MarketState
from diffcb.credit.capital import discount_left

_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Axes(NamedTuple):
    """Rows are even in time. Columns cover all forward stock prices, densest at today's.

    If `is_fixed`, the function is read at the same stocks on every step, under a known curve. Columns are then spot
    prices, so that the compiler can interpolate between them just once.
    """

    centre: Float[Array, ""]
    scale: Float[Array, ""]
    is_fixed: bool

    @classmethod
    def around(cls, today: MarketState, is_fixed: bool) -> "Axes":
        rates = today.rates.bond_volatility_integrals(today.maturity)[1] + jnp.log(today.discount) ** 2 / 9
        deviation = jnp.clip(jnp.sqrt(today.volatility**2 * today.maturity + rates), 0.02, 4)
        centre = jnp.log(today.state if is_fixed else today.state / today.discount)
        return cls(lax.stop_gradient(centre), lax.stop_gradient(2 * deviation), is_fixed)

    def points(self, now: MarketState, columns: int) -> MarketState:
        """The row of the table at a market state's time."""
        sine = (2 * jnp.arange(columns) + 1) / columns - 1
        unit = 1 if self.is_fixed else now.discount
        return now._replace(state=unit * jnp.exp(self.centre + self.scale * sine * lax.rsqrt(1 - sine**2)))

    def read(self, table: Float[Array, "rows columns"], now: MarketState) -> Array:
        """The value in a market state, of a function that is `table` at `points`."""
        rows, columns = table.shape
        first, weights = _cubic(lax.stop_gradient(now.t / now.maturity) * (rows - 1), rows)
        places = jnp.arange(rows) - first[..., None]
        in_time: Any = sum(jnp.where(places == k, weight[..., None], 0) for k, weight in enumerate(weights))

        gap = jnp.log(jnp.maximum(now.state, 1e-30)) - self.centre
        gap -= 0 if self.is_fixed else jnp.log(discount_left(now))
        first, weights = _cubic((gap * lax.rsqrt(gap**2 + self.scale**2) + 1) * (columns / 2) - 0.5, columns)
        if self.is_fixed and not jnp.ndim(now.t):
            histories = _weighted(weights, [table.at[:, first + k].get(**_IN_BOUNDS) for k in range(4)])
            return _weighted(list(in_time), list(histories))
        # As a product, the row is computed once. As a sum of four rows, it would be again for every node.
        row, starts = jnp.ravel(in_time @ table), columns * jnp.arange(jnp.size(now.t)).reshape(jnp.shape(now.t))
        return _weighted(weights, [row.at[starts + first + k].get(**_IN_BOUNDS) for k in range(4)])


def _weighted(weights: list[Array], values: list[Array]) -> Array:
    return lax.optimization_barrier(functools.reduce(jnp.add, map(jnp.multiply, weights, values)))


def _cubic(position: Array, count: int) -> tuple[Int[Array, "..."], list[Array]]:
    """The first of the four points nearest a position, and their weights."""
    position = jnp.clip(position, 0, count - 1)
    first = jnp.clip(lax.stop_gradient(position).astype(jnp.int32) - 1, 0, count - 4)
    x = position - first
    outer, inner = x * (x - 3) / 2, (x - 1) * (x - 2) / 6
    return first, [(3 - x) * inner, (x - 2) * outer, (1 - x) * outer, x * inner]

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffcb.equity.base import HINT, VolatilityModel
from diffcb.numerics.interpolation import bilinear, linear
from diffcb.rates.base import around
from diffcb.schema.errors import InputError
from diffcb.schema.fields import field
from diffcb.schema.values import is_traced


class LocalVolatility(VolatilityModel):
    """A table with a row for each time and a column for each stock price: linear in both, and flat outside."""

    times: tuple[float, ...] = field(at_least=0)
    prices: tuple[float, ...] = field(above=0)
    volatilities: tuple[tuple[float, ...], ...] = field(above=0, at_most=5, hint=HINT)

    def check(self) -> None:
        for key, axis in (("times", self.times), ("prices", self.prices)):
            if not len(axis) or (not is_traced(axis) and (np.diff(axis) <= 0).any()):
                raise InputError(key, "must be a list that rises")
        if np.shape(self.volatilities) != (len(self.times), len(self.prices)):
            cause = (
                f"needs {len(self.times)} rows, one for each time, of {len(self.prices)} numbers, one for each price"
            )
            raise InputError("volatilities", cause)

    def volatility(self, t: Array, stock: Array) -> Array:
        return bilinear(t, stock, *map(jnp.asarray, (self.times, self.prices, self.volatilities)))

    def volatility_over(self, t: Array, span: Array, stock: Array, market_volatility: Array) -> Array:
        """Exact at each of the table's prices, so that no step needs to end on one of its times."""
        times = jnp.concatenate([jnp.array([-1.0]), jnp.asarray(self.times), self.times[-1] + jnp.array([1e3])])
        table = jnp.pad(jnp.asarray(self.volatilities), ((1, 1), (0, 0)), "edge")
        slopes, (start, span) = jnp.diff(table, axis=0) / jnp.diff(times)[:, None], around(t, span)
        ends = [jnp.clip(end[..., None], times[:-1], times[1:])[..., None] for end in (start, start + span)]
        first, last = (table[:-1] + slopes * (end - times[:-1, None]) for end in ends)
        lengths = ends[1] - ends[0]
        variances = (lengths * (first**2 + first * last + last**2)).sum(axis=-2) / (3 * lengths.sum(axis=-2))
        return linear(stock, jnp.asarray(self.prices), jnp.moveaxis(jnp.sqrt(variances), -1, 0))

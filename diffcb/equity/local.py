import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffcb.equity.base import HINT, VolatilityModel
from diffcb.numerics.interpolation import bilinear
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

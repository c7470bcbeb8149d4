import jax.numpy as jnp
from jaxtyping import Array

import diffcb


class Skew(diffcb.VolatilityModel):
    """A volatility that is `level` at the `reference` price, and gains `slope` for each unit fall in the log stock."""

    level: float = diffcb.field(above=0)
    slope: float
    reference: float = diffcb.field(100, above=0)

    def volatility(self, t: Array, stock: Array) -> Array:
        return jnp.clip(self.level - self.slope * jnp.log(stock / self.reference), 0.01, 3)

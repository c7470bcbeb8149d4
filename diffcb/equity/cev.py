from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from diffcb.equity.base import VolatilityModel
from diffcb.schema.fields import field


class ConstantElasticity(VolatilityModel):
    """market.volatility × (stock / reference)^(beta − 1), at most 5"""

    beta: float = field(at_least=-5, at_most=3)
    reference: float = field(above=0)

    reads_market: ClassVar[bool] = True

    def volatility_over(self, t: Array, span: Array, stock: Array, market_volatility: Array) -> Array:
        power = (self.beta - 1) * jnp.log(jnp.maximum(stock, 1e-30) / self.reference)
        return jnp.minimum(market_volatility * jnp.exp(jnp.clip(power, -30, 30)), 5)

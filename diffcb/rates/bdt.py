from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from diffcb.rates.base import ShortRateModel, ZeroCurve


class BlackDermanToy(ZeroCurve, ShortRateModel):
    """A lognormal short rate fitted to the curve. `volatility` is that of its log."""

    is_binomial: ClassVar[bool] = True

    def short_rate(self, shift: Float[Array, "..."], factor: Float[Array, "..."]) -> Float[Array, "..."]:
        return shift * jnp.exp(factor)

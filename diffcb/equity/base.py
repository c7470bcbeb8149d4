"""What an engine may ask of an equity model."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from diffcb.numerics.tracing import samples_over
from diffcb.schema.fields import Model

HINT = "it is a decimal, so write 35% or 0.35, not 35"
VOLATILITY_SHIFT = "volatility_shift"


class VolatilityModel(Model):
    """The stock's volatility before default, as a function of time and the stock. Subclasses write `volatility`."""

    reads_market: ClassVar[bool] = False
    """Whether it starts from `market.volatility`, which is then required."""

    def volatility(self, t: Float[Array, "..."], stock: Float[Array, "..."]) -> ArrayLike:
        """A decimal a year, `t` years from today, at a share price in its own currency."""
        raise NotImplementedError(f"{type(self).__name__} must define volatility(self, t, stock)")

    def volatility_over(self, t: Array, span: Array, stock: Array, market_volatility: Array) -> ArrayLike:
        """The root mean square over `span` years centred on `t`. Override this instead to see all four.

        A model that uses `market_volatility` must say that it `reads_market`.
        """
        samples = samples_over(self.volatility, t, span, stock)
        if len(samples) == 1:
            return samples[0]
        # The sign is kept, so that a negative volatility is still refused.
        return jnp.sign(samples.sum(axis=0)) * jnp.sqrt(jnp.square(samples).mean(axis=0) + 1e-30)

    @property
    def vega_key(self) -> str:
        """The input that `vega` moves. By default it is added to whatever the model gives."""
        if self.reads_market:
            return "market.volatility"
        return "equity.volatilities" if hasattr(self, "volatilities") else VOLATILITY_SHIFT


class Lognormal(VolatilityModel):
    """market.volatility, at every time and price."""

    reads_market: ClassVar[bool] = True

    def volatility_over(self, t: Array, span: Array, stock: Array, market_volatility: Array) -> ArrayLike:
        return market_volatility

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from diffcb.rates.base import ShortRateModel, decayed
from diffcb.schema.fields import DECIMAL, field


class CoxIngersollRoss(ShortRateModel):
    """dr = `mean_reversion` (`long_rate` − r) dt + `volatility` √r dW. The factor is the rate itself."""

    rate: float = field(at_least=0, below=1, hint=DECIMAL, kw_only=True)
    long_rate: float = field(at_least=0, below=1, hint=DECIMAL, kw_only=True)
    mean_reversion: float = field(above=0, at_most=20, kw_only=True)

    is_gaussian: ClassVar[bool] = False

    def log_discount(self, t: Float[Array, "..."]) -> Float[Array, "..."]:
        # The textbook formula, rearranged so that it holds as the volatility vanishes.
        speed = self.mean_reversion
        gamma = jnp.sqrt(speed**2 + 2 * self.volatility**2)
        growth = decayed(gamma, t)
        x = self.volatility**2 / (gamma + speed) * growth
        is_small = x < 1e-6
        log_ratio = jnp.where(is_small, 1 + x / 2, -jnp.log1p(-x) / jnp.where(is_small, 1, x))
        return -2 * speed * self.long_rate / (gamma + speed) * (t - growth * log_ratio) - self.rate * growth / (1 - x)

    def shift_for(self, rate: Float[Array, "..."]) -> Float[Array, "..."]:
        return jnp.zeros_like(rate)

    def start(self) -> float:
        return self.rate

    def drift(self, factor: Float[Array, "..."]) -> Float[Array, "..."]:
        return self.mean_reversion * (self.long_rate - factor)

    def diffusion(self, factor: Float[Array, "..."]) -> Float[Array, "..."]:
        return self.volatility * jnp.sqrt(jnp.maximum(factor, 1e-16))

    def reach(self, years: Float[Array, ""]) -> tuple[Float[Array, ""], Float[Array, ""]]:
        # The root of the rate has constant volatility, half that of the model.
        spread = 2 * self.volatility * jnp.sqrt(decayed(self.mean_reversion, years)) + 1e-4
        mean = self.long_rate + (self.rate - self.long_rate) * jnp.exp(-self.mean_reversion * years)
        low, high = jnp.sqrt(jnp.minimum(self.rate, mean)), jnp.sqrt(jnp.maximum(self.rate, mean))
        return jnp.maximum(low - spread, 0) ** 2, (high + spread) ** 2

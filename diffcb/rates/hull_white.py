import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from diffcb.rates.base import ShortRateModel, ZeroCurve, decayed
from diffcb.schema.fields import field


class NormalShortRate(ShortRateModel):
    """What Hull–White and Vasicek share: dr = a (level − r) dt + σ dW."""

    mean_reversion: float = field(at_least=0, at_most=20, kw_only=True)
    volatility: float = field(at_least=0, at_most=0.2, hint="it is absolute, so 0.01 is 100 bp a year", kw_only=True)

    def reversion(self) -> float:
        return self.mean_reversion

    def bond_volatility_integrals(self, years: Float[Array, "..."]) -> tuple[ArrayLike, ArrayLike]:
        x = self.mean_reversion * years
        is_small = x < 1e-2
        safe = jnp.where(is_small, 1, x)
        once, twice = decayed(safe, 1.0), decayed(2 * safe, 1.0)
        first = jnp.where(is_small, 1 / 2 - x / 6 + x**2 / 24 - x**3 / 120, (1 - once) / safe)
        second = jnp.where(is_small, 1 / 3 - x / 4 + 7 * x**2 / 60 - x**3 / 24, (1 - 2 * once + twice) / safe**2)
        return self.volatility * years**2 * first, self.volatility**2 * years**3 * second


class HullWhite(ZeroCurve, NormalShortRate):
    """A normal short rate that reverts to a level fitted to the curve."""

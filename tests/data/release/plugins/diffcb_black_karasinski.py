import jax.numpy as jnp
from jaxtyping import Array

import diffcb


class BlackKarasinski(diffcb.ZeroCurve, diffcb.ShortRateModel):
    """A lognormal short rate whose log reverts to a level fitted to the curve."""

    mean_reversion: float = diffcb.field(at_least=0, at_most=20, kw_only=True)

    def reversion(self) -> float:
        return self.mean_reversion

    def short_rate(self, shift: Array, factor: Array) -> Array:
        return shift * jnp.exp(factor)

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffcb.equity.base import HINT, VolatilityModel
from diffcb.rates.base import around, check_pillars, integral_of_steps
from diffcb.schema.errors import InputError
from diffcb.schema.fields import field
from diffcb.schema.values import is_traced


class VolatilityCurve(VolatilityModel):
    """The root-mean-square volatility to each time. Forward variance is flat between times."""

    times: tuple[float, ...] = field(above=0)
    volatilities: tuple[float, ...] = field(above=0, at_most=5, hint=HINT)

    def check(self) -> None:
        check_pillars(self.times, self.volatilities, "volatilities")
        if is_traced(self.times) or is_traced(self.volatilities):
            return
        for index in np.flatnonzero(np.diff(np.square(self.volatilities) * self.times) < -1e-12)[:1] + 1:
            cause = f"{self.volatilities[index]:g} is so far below the one before that the forward variance is negative"
            raise InputError(f"volatilities.{index}", cause)

    def volatility(self, t: Array, stock: Array) -> Array:
        return self.volatility_over(t, jnp.zeros(()), stock, jnp.zeros(()))

    def volatility_over(self, t: Array, span: Array, stock: Array, market_volatility: Array) -> Array:
        times, variances = jnp.asarray(self.times), jnp.square(jnp.asarray(self.volatilities))
        forwards = jnp.diff(variances * times, prepend=0) / jnp.diff(times, prepend=0)
        start, span = around(t, span)
        before, after = (integral_of_steps(end, times, forwards, beyond=variances[-1]) for end in (start, start + span))
        return jnp.sqrt(jnp.maximum((after - before) / span, 1e-8))

"""Rates that are known today."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from diffcb.rates.base import RateModel, ZeroCurve
from diffcb.schema.fields import DECIMAL, field


class Flat(RateModel):
    """One continuously compounded rate for every maturity."""

    rate: float = field(above=-1, below=1, hint=DECIMAL)

    def log_discount(self, t: Float[Array, "..."]) -> Float[Array, "..."]:
        return -self.rate * t

    def forward_rate(self, t: Float[Array, "..."], span: Float[Array, "..."]) -> Float[Array, ""]:
        # Not touching `t` lets an engine see that the rate is constant, and build its equations once.
        return jnp.asarray(self.rate)


class Curve(ZeroCurve, RateModel):
    """Zero rates, log-linear in discount factors."""

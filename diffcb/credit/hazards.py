"""Hazards given by a formula. The three that depend on the stock are Takahashi, Kobayashi and Nakagawa's (4.3–4.5)."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from diffcb.credit.base import HazardModel, MarketState
from diffcb.rates.base import around, check_pillars, integral_of_steps
from diffcb.schema.fields import DECIMAL, field

MOST = 20.0
"""The largest hazard that an input may state: default within weeks."""


class Constant(HazardModel):
    """A constant hazard."""

    hazard: float = field(at_least=0, at_most=MOST, hint=DECIMAL)  # type: ignore[assignment]

    def hazard_in(self, now: MarketState) -> ArrayLike:
        return self.hazard


class HazardCurve(HazardModel):
    """Hazards that each hold up to their time. The last carries on."""

    times: tuple[float, ...] = field(above=0)
    hazards: tuple[float, ...] = field(at_least=0, at_most=MOST, hint=DECIMAL)

    def check(self) -> None:
        check_pillars(self.times, self.hazards, "hazards")

    def hazard_in(self, now: MarketState) -> ArrayLike:
        # The mean over the step, so that no step needs to end where the hazard changes.
        times, hazards = jnp.asarray(self.times), jnp.asarray(self.hazards)
        start, span = around(now.t, now.span)
        before, after = (integral_of_steps(t, times, hazards, beyond=hazards[-1]) for t in (start, start + span))
        return (after - before) / span


class Power(HazardModel):
    """theta + a (reference / stock)^b"""

    theta: float = field(at_least=0, at_most=MOST, hint=DECIMAL)
    a: float = field(at_least=0)
    b: float = field(at_least=0, at_most=20)
    reference: float = field(1, above=0)

    def hazard(self, t: Array, stock: Array) -> Array:
        return self.theta + self.a * jnp.exp(jnp.minimum(self.b * jnp.log(self.reference / stock), 60))


class Exponential(HazardModel):
    """theta + b exp(−a stock)"""

    theta: float = field(at_least=0, at_most=MOST, hint=DECIMAL)
    a: float = field(at_least=0)
    b: float = field(at_least=0)

    def hazard(self, t: Array, stock: Array) -> Array:
        return self.theta + self.b * jnp.exp(-self.a * stock)


class Linear(HazardModel):
    """max(theta − a stock, 0)"""

    theta: float = field(at_least=0, at_most=MOST, hint=DECIMAL)
    a: float = field(at_least=0)

    def hazard(self, t: Array, stock: Array) -> Array:
        hazard = self.theta - self.a * stock
        return jnp.where(hazard >= 0, hazard, 0)  # `maximum` would halve the slope in theta at 0.

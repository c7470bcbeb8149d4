from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
from jax.scipy.special import log_ndtr
from jaxtyping import Array, ArrayLike, Bool, Float

from diffcb.credit.base import CreditModel, MarketState
from diffcb.schema.fields import DECIMAL, field


class Barrier(CreditModel):
    """Default when the stock first touches `level`."""

    level: float = field(above=0)
    recovery: float = field(0, at_least=0, at_most=1, hint=DECIMAL)

    can_default: ClassVar[bool] = True

    def barrier_level(self, today: MarketState) -> float:
        return self.level

    def default_value(self, now: MarketState, value: Array, conversion: Array) -> Array:
        return jnp.maximum(now.principal * self.recovery, conversion)

    def faults(self, today: MarketState) -> dict[str, Bool[Array, ""]]:
        return {
            "credit.level: the stock is at or below the barrier, so the issuer has defaulted": today.state <= self.level
        }


def barrier_bond(
    *,
    spot: ArrayLike,
    level: ArrayLike,
    volatility: ArrayLike,
    rate: ArrayLike,
    maturity: ArrayLike,
    coupon_times: Float[ArrayLike, " coupons"] | Sequence[float] = (),
    coupons: Float[ArrayLike, " coupons"] | Sequence[float] = 0.0,
    recovery: ArrayLike = 0.0,
    dividend_yield: ArrayLike = 0.0,
    recovers_coupons: bool = False,
) -> Float[Array, ""]:
    """The dirty price of a straight bond that defaults when the stock first touches `level`, under a flat `rate`.

    This is Takahashi, Kobayashi and Nakagawa's 4.22–4.24. `coupons` are the amounts paid at `coupon_times`, in percent
    of face. Default pays `recovery` × 100 at once, as on the engines. With `recovers_coupons` it also pays that share
    of every coupon still to come, as in the paper. It works under `jit`, `grad` and `vmap`.
    """
    times = jnp.append(jnp.asarray(coupon_times, float), maturity)
    amounts = jnp.append(jnp.broadcast_to(jnp.asarray(coupons, float), len(times) - 1), 100)
    distance, variance = jnp.maximum(jnp.log(spot / level), 0), jnp.square(volatility)
    rate = jnp.asarray(rate)
    drift, deviation = rate - dividend_yield - variance / 2, jnp.sqrt(variance * times)

    def touched(discount_rate: ArrayLike) -> Array:
        """The price of 1 paid at the touch, if that comes by each time. Logs keep it finite at a low volatility."""
        squared = drift**2 + 2 * discount_rate * variance
        # It is negative only if both the rate and the yield are, and this formula then has no real value.
        speed = jnp.sqrt(jnp.where(jnp.abs(squared) < 1e-16, 1e-16, squared))
        terms = [
            log_ndtr((signed * times - distance) / deviation) - distance * (drift + signed) / variance
            for signed in (speed, -speed)
        ]
        return jnp.exp(jnp.logaddexp(*terms))

    recovered = recovery * amounts * touched(rate)
    promised = (amounts * jnp.exp(-rate * times) * (1 - touched(0.0))).sum()
    return promised + (recovered.sum() if recovers_coupons else recovered[-1])

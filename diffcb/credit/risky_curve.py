"""Jarrow and Turnbull's model: the hazards at which the issuer's zero-coupon bonds are worth what its curve says."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from diffcb.credit.base import HazardModel, MarketState
from diffcb.rates.base import ZeroCurve, around, decayed
from diffcb.schema.fields import field

_INTERVALS = 128


class _OptionalDrift(HazardModel):
    drift_compensation: bool = field(True, static=True, kw_only=True)

    def growth(self, now: MarketState, intensity: ArrayLike) -> ArrayLike:
        return super().growth(now, intensity) if self.drift_compensation else 0.0


class RiskyCurve(ZeroCurve, _OptionalDrift):
    """The hazards that reprice a curve of the issuer's zero rates.

    Without `drift_compensation` the hazard is left out of the stock's drift, as Hung and Wang leave it.
    """

    def fitted(
        self, log_discount: Callable[[Array], Array], times: Float[Array, " nodes"], *, recovers_at_step_end: bool
    ) -> "_Fitted":
        if not recovers_at_step_end:
            pillars = () if self.times is None else (jnp.minimum(jnp.asarray(self.times), times[-1]),)
            times = jnp.sort(jnp.concatenate([times, jnp.linspace(0, times[-1], _INTERVALS + 1), *pillars]))
        survival = self._survival(log_discount(times), self.log_discount(times), recovers_at_step_end)
        return _Fitted(
            knots=times,
            summed_hazards=-jnp.log(survival),
            recovery=self.recovery,
            recovery_of=self.recovery_of,
            stock_loss=self.stock_loss,
            drift_compensation=self.drift_compensation,
        )

    def hazard_in(self, now: MarketState) -> ArrayLike:
        return self._over_life(now).hazard_in(now)

    def faults(self, today: MarketState) -> dict[str, Bool[Array, ""]]:
        summed = self._over_life(today).summed_hazards
        rounding = max(1e4 * jnp.finfo(summed.dtype).eps, 1e-7)
        is_reached = jnp.isfinite(summed).all() & (self.recovery < 1)
        return {
            "credit.recovery: it alone is worth more than the issuer's curve allows, so no hazard fits": ~is_reached,
            "credit: the issuer's curve implies a negative hazard; check it against the riskless curve and recovery": (
                is_reached & (lax.cummax(summed) - summed > rounding).any()
            ),
        }

    def _over_life(self, now: MarketState) -> "_Fitted":
        return self.fitted(now.rates.log_discount, now.maturity * jnp.arange(2), recovers_at_step_end=False)

    def _survival(self, riskless: Array, risky: Array, recovers_at_step_end: bool) -> Float[Array, " nodes"]:
        """The chance of surviving to each time, given both curves' log discount factors."""
        recovery, loss = self.recovery, 1 - self.recovery
        riskless_fall, risky_fall = -jnp.diff(riskless), -jnp.diff(risky)
        if self.recovery_of == "market_value":
            if not recovers_at_step_end:
                return jnp.exp((risky - riskless) / loss)
            return jnp.append(1, jnp.cumprod((jnp.exp(riskless_fall - risky_fall) - recovery) / loss))

        # 1 paid only on survival is worth the risky price Z plus D, which follows D' = growth × D + gain from each time
        # to the next. The growth magnifies rounding, so D is what is carried: with no spread it stays at zero.
        spread = risky_fall - riskless_fall
        is_rounding = jnp.abs(spread) < 8 * jnp.finfo(spread.dtype).eps * jnp.abs(risky[1:])
        spread -= lax.stop_gradient(is_rounding * spread)
        if recovers_at_step_end:
            growth = (1 - recovery * jnp.exp(-riskless_fall)) / loss
            gain = jnp.exp(-riskless_fall) * jnp.expm1(-spread)
        else:
            # With constant forward rates r and spreads s this solves loss × dD = recovery × (r D − s Z) dt.
            rise = recovery * riskless_fall / loss
            growth = jnp.exp(rise)
            gain = -growth * spread * decayed(rise + risky_fall, 1.0)
        gain *= recovery / loss * jnp.exp(risky[:-1])
        _, excess = lax.scan(lambda last, by: (by[0] * last + by[1],) * 2, jnp.zeros(()), (growth, gain))
        return (jnp.exp(risky) + jnp.append(0, excess)) * jnp.exp(-riskless)


class _Fitted(_OptionalDrift):
    knots: Any = field(kw_only=True)
    summed_hazards: Any = field(kw_only=True)  # from today to each knot

    def hazard_in(self, now: MarketState) -> ArrayLike:
        start, span = around(now.t, now.span)
        start = jnp.minimum(start, self.knots[-1] - span)
        before, after = (jnp.interp(t, self.knots, self.summed_hazards) for t in (start, start + span))
        return (after - before) / span

"""What an engine may ask of a rate model."""

import abc
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from diffcb.schema.errors import InputError
from diffcb.schema.fields import DECIMAL, Model, Table, field, redefines
from diffcb.schema.values import is_traced


class RateModel(Model):
    """Today's riskless curve. Unless it is a `ShortRateModel`, its forward rates come true."""

    is_random: ClassVar[bool] = False

    @abc.abstractmethod
    def log_discount(self, t: Float[Array, "..."]) -> Float[Array, "..."]:
        """The log of today's price of 1 paid in `t` years."""

    def forward_rate(self, t: Float[Array, "..."], span: Float[Array, "..."]) -> Float[Array, "..."]:
        """The mean forward rate over `span` years centred on `t`."""
        start, span = around(t, span)
        return (self.log_discount(start) - self.log_discount(start + span)) / span

    def bond_volatility_integrals(self, years: Float[Array, "..."]) -> tuple[ArrayLike, ArrayLike]:
        """∫ v and ∫ v² over a zero-coupon bond's last `years`, v being the size of its volatility."""
        return 0.0, 0.0


def around(t: Array, span: Array) -> tuple[Array, Array]:
    """The start and length of an interval centred on `t`, long enough to difference over and not in the past."""
    span = jnp.maximum(span, jnp.sqrt(jnp.finfo(jnp.result_type(float)).eps) * 10)
    return jnp.maximum(t - span / 2, 0), span


class ShortRateModel(RateModel):
    """A short rate driven by one factor: dx = drift(x) dt + diffusion(x) dW, and r = short_rate(shift(t), x).

    Engines fit the shift, step by step, so that they reprice `log_discount`. By default the factor is Gaussian, starts
    at zero and is added to the shift, so a subclass needs only a curve, `reversion` and whatever differs.
    """

    volatility: float = field(at_least=0, at_most=2, hint=DECIMAL, kw_only=True)
    correlation: float = field(0, at_least=-1, at_most=1, kw_only=True)

    is_random: ClassVar[bool] = True

    is_gaussian: ClassVar[bool] = True
    """Whether the factor's methods are the defaults. The tree needs that."""

    is_binomial: ClassVar[bool] = False
    """Whether the tree gives the factor two equally likely branches. It then cannot revert."""

    def has_own_dynamics(self) -> bool:
        return redefines(self, ShortRateModel, "start", "drift", "diffusion")

    def reversion(self) -> ArrayLike:
        """The speed at which the factor returns to its mean."""
        return 0.0

    def short_rate(self, shift: Float[Array, "..."], factor: Float[Array, "..."]) -> Float[Array, "..."]:
        """It must rise with `shift`."""
        return shift + factor

    def shift_for(self, rate: Float[Array, "..."]) -> Float[Array, "..."]:
        """A first guess at the shift that makes the mean short rate `rate`."""
        return rate

    def start(self) -> ArrayLike:
        return 0.0

    def drift(self, factor: Float[Array, "..."]) -> Float[Array, "..."]:
        return -factor * self.reversion()

    def diffusion(self, factor: Float[Array, "..."]) -> Float[Array, "..."]:
        return self.volatility * jnp.ones_like(factor)

    def reach(self, years: Float[Array, ""]) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The lowest and highest values of the factor that matter over `years`."""
        deviation = self.volatility * jnp.sqrt(decayed(2 * jnp.asarray(self.reversion()), years))
        start = jnp.asarray(self.start(), float)
        drift, slope = jax.jvp(self.drift, (start,), (jnp.ones_like(start),))
        mean = start + drift * decayed(-slope, years)
        return jnp.minimum(start, mean) - 4 * deviation - 1e-6, jnp.maximum(start, mean) + 4 * deviation + 1e-6


def decayed(speed: ArrayLike, years: ArrayLike) -> Array:
    """(1 − exp(−speed × years)) / speed, which is `years` at no speed."""
    x = jnp.asarray(speed) * years
    is_small = jnp.abs(x) < 1e-4
    safe = jnp.where(is_small, 1, x)
    return jnp.where(is_small, 1 - x / 2 + x * x / 6, -jnp.expm1(-safe) / safe) * years


class ZeroCurve(Table):
    """A `rate`, or `times` and `zero_rates`: log-linear in discount factors, with the last zero rate beyond the end."""

    rate: float | None = field(None, above=-1, below=1, hint=DECIMAL, kw_only=True)
    times: tuple[float, ...] | None = field(None, above=0, kw_only=True)
    zero_rates: tuple[float, ...] | None = field(None, above=-1, below=1, hint=DECIMAL, kw_only=True)

    def check(self) -> None:
        super().check()
        if self.rate is None:
            if self.times is None and self.zero_rates is None:
                raise InputError("rate", "is required, or times and zero_rates")
            check_pillars(self.times, self.zero_rates, "zero_rates")
        elif self.times is not None or self.zero_rates is not None:
            raise InputError("rate", "give a rate, or times and zero_rates, not both")

    def log_discount(self, t: Float[Array, "..."]) -> Float[Array, "..."]:
        if self.rate is not None:
            return -self.rate * t
        times, rates = jnp.asarray(self.times), jnp.asarray(self.zero_rates)
        forwards = jnp.diff(rates * times, prepend=0) / jnp.diff(times, prepend=0)
        return -integral_of_steps(t, times, forwards, beyond=rates[-1])


def integral_of_steps(t: ArrayLike, times: Array, levels: Array, beyond: Array) -> Array:
    """∫ from 0 to `t` of a function that is `levels[i]` up to `times[i]`, and `beyond` after the last."""
    t, ends = jnp.asarray(t)[..., None], jnp.append(0, times)
    # A step's end and the next one's start differ by rounding, but must lie on one side of a pillar for its derivative.
    reached = jnp.where(t < ends * (1 - 8 * jnp.finfo(jnp.result_type(float)).eps), t, ends)
    return (levels * jnp.diff(reached)).sum(-1) + beyond * (t - reached)[..., -1]


def check_pillars(times: tuple[float, ...] | None, levels: tuple[float, ...] | None, key: str) -> None:
    if times is None or not len(times):
        raise InputError("times", f"is required with {key}")
    if levels is None or len(levels) != len(times):
        raise InputError(key, f"needs one value for each of the {len(times)} times")
    if not is_traced(times) and (np.diff(times) <= 0).any():
        raise InputError("times", "must rise")

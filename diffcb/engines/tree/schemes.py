"""How the stock branches from a node, if the issuer survives the step. Distances are in units of the log stock."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

Three = tuple[Array, Array, Array]


class Branches(NamedTuple):
    """Three neighbouring nodes of the next layer, lowest first. A binomial step leaves the third out."""

    middle: Int[Array, "..."]  # in units from the node
    chances: Three
    leans: Three  # what correlation adds to each chance, for a covariance of one deviation of the stock
    heading: Float[Array, "..."]  # in units: where the bulk of the tree is going
    is_bent: Bool[Array, "..."]  # whether the drift is too large for the step, so that the mean or variance is off


class Scheme(eqx.Module):
    deviation: Float[Array, ""]  # of the log stock over one step
    unit: Float[Array, ""]

    stride: ClassVar[int] = 2
    """The units between neighbouring nodes of a layer."""

    def slide(self, riskless_growth: Array) -> Array:
        """How far the whole layer moves in log stock, given the growth that it would have without default."""
        return jnp.zeros_like(riskless_growth)

    @abc.abstractmethod
    def branches(self, growth: Array) -> Branches:
        """`growth` is the log of the stock's expected growth over the step, less `slide`."""

    @property
    def staying(self) -> ArrayLike:
        """The chance of not moving."""
        return 0.0


class CoxRossRubinstein(Scheme):
    """Up or down by one deviation. Where that cannot carry the drift, Dai's stair matches two moments instead."""

    def branches(self, growth: Array) -> Branches:
        unit = self.unit
        is_stair = jnp.abs(growth) >= unit
        up = (jnp.exp(jnp.where(is_stair, 0, growth)) - jnp.exp(-unit)) / (2 * jnp.sinh(unit))
        lean, zero = jnp.sqrt(up * (1 - up)), jnp.zeros_like(up)

        mean = growth / unit - unit / 2
        middle = 2 * jnp.floor(mean / 2) + 1
        miss = (mean - middle) / 2
        low, high = (miss - 0.5) ** 2 / 2, (miss + 0.5) ** 2 / 2
        fall, rise = jnp.expm1(-2 * unit), jnp.expm1(2 * unit)
        stair_lean = jnp.sqrt(low * fall**2 + high * rise**2 - (low * fall + high * rise) ** 2) / (rise - fall)

        def either(stair: Three, binomial: Three) -> Three:
            first, second, third = (jnp.where(is_stair, *pair) for pair in zip(stair, binomial, strict=True))
            return first, second, third

        return Branches(
            middle=jnp.where(is_stair, jnp.clip(middle, -1e9, 1e9), 1).astype(jnp.int32),
            chances=either((low, 1 - low - high, high), (1 - up, up, zero)),
            leans=either((-stair_lean, zero, stair_lean), (-lean, lean, zero)),
            heading=jnp.where(is_stair, mean, growth / unit),
            is_bent=~is_stair & (up * (1 - up) < 0.95 / 4),
        )


class Takahashi(Scheme):
    """Takahashi et al.'s 4.10–4.15: the layers carry the riskless drift, and the chances the hazard."""

    def slide(self, riskless_growth: Array) -> Array:
        return riskless_growth - self.deviation**2 / 2

    def branches(self, growth: Array) -> Branches:
        wanted = (growth - self.deviation**2 / 2) / self.unit
        mean = jnp.clip(wanted, -1, 1)
        zero = jnp.zeros_like(mean)
        chances = ((1 - mean) / 2, (1 + mean) / 2, zero)
        return Branches(jnp.ones_like(mean, jnp.int32), chances, (zero, zero, zero), mean, mean != wanted)


class Ritchken(Scheme):
    """Ritchken's trinomial, as in Takahashi's 4.25–4.31: the unit is stretched so that a layer lies on the barrier."""

    stride: ClassVar[int] = 1

    @property
    def staying(self) -> Array:
        return 1 - (self.deviation / self.unit) ** 2

    def branches(self, growth: Array) -> Branches:
        mean = (growth - self.deviation**2 / 2) / self.unit
        moving = jnp.maximum(1 - self.staying, jnp.abs(mean))
        # A drift of over a unit a step is beyond any three branches, and no price is better than a wrong one.
        moving = jnp.where(moving > 1, jnp.nan, moving)
        zero = jnp.zeros_like(mean)
        chances = ((moving - mean) / 2, 1 - moving, (moving + mean) / 2)
        heading = jnp.clip(growth / self.unit, -1, 1)
        return Branches(jnp.zeros_like(mean, jnp.int32), chances, (zero, zero, zero), heading, moving == jnp.abs(mean))


def scheme_of(name: str, state: Array, deviation: Array, barrier: ArrayLike | None) -> tuple[Scheme, Array]:
    """The scheme, and the state at the middle node of today's layer."""
    if name != "ritchken" or barrier is None:
        return (Takahashi if name == "takahashi" else CoxRossRubinstein)(deviation, deviation), state
    distance = jnp.log(state / barrier)
    layers = lax.stop_gradient(jnp.floor(distance / deviation))
    # The paper has no tree for a stock within one deviation of the barrier. Ours then starts from the barrier.
    is_near = layers < 1
    unit = jnp.where(is_near, 1.5**0.5 * deviation, distance / jnp.maximum(layers, 1))
    return Ritchken(deviation, unit), jnp.where(is_near, jnp.asarray(barrier), state)

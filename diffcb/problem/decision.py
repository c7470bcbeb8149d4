"""Who gets what at one moment: value = max(conversion, put, min(hold, call)), as a policy plays it."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from diffcb.credit.base import SplitSpreadModel

FAR = 1e15
"""Stands for infinity, which would poison gradients."""

Chance = Callable[[Array], Array]
Blur = Callable[[Array], Array]
"""Maps a gain to how much it varies across the cell that each of its entries stands for."""


class Offer(NamedTuple):
    """An `amount` that may be had, in the `share` of each cell where the right is live and its trigger is met."""

    amount: Array
    share: ArrayLike
    slope: ArrayLike = 0.0  # how much the amount rises across the cell
    in_shares: ArrayLike = 0.0  # the chance that a called holder takes the amount in shares


class Decision(NamedTuple):
    """The value, and the chances of each ending. A holder who is called and converts has `converted`."""

    value: Array
    converted: Array
    put: Array
    called: Array
    put_amount: Array
    call_amount: Array

    @property
    def held(self) -> Array:
        return 1 - self.converted - self.put - self.called

    def tracked(self, credit: SplitSpreadModel, if_held: Array) -> Array:
        """What a spread model tracks, given what it is if the bond lives on."""
        return (
            self.held * if_held
            + self.converted * credit.tracked_at("conversion", self.value)
            + self.put * credit.tracked_at("put", self.put_amount)
            + self.called * credit.tracked_at("call", self.call_amount)
        )


def sharply(gain: Array) -> Array:
    """The chance of one who takes any gain and no loss."""
    return (gain > 0).astype(gain.dtype)


def positive_share(gain: Array, width: Array) -> Array:
    """The share of a cell in which a gain is positive, if it varies linearly by `width` across the cell."""
    is_wide = width > 1e-12
    return jnp.where(is_wide, jnp.clip(0.5 + gain / jnp.where(is_wide, width, 1), 0, 1), gain > 0)


def exercise(gain: Array, chance: Chance, width: Array | None) -> tuple[Array, Array]:
    """The expected gain and the chance of exercise, averaged over each cell so that a kink leaves no sawtooth."""
    if width is None:
        taken = chance(gain)
        return taken * gain, taken
    share = positive_share(gain, width)
    if chance is sharply:
        return _mean_upside(gain, width), share
    good, bad = jnp.maximum(gain, gain / 2 + width / 4), jnp.minimum(gain, gain / 2 - width / 4)
    wisely, unwisely, upside = chance(good), chance(bad), _mean_upside(gain, width)
    return wisely * upside + unwisely * (gain - upside), share * wisely + (1 - share) * unwisely


@jax.custom_jvp
def _mean_upside(gain: Array, width: Array) -> Array:
    return positive_share(gain, width) * jnp.maximum(gain, gain / 2 + width / 4)


@_mean_upside.defjvp
def _mean_upside_jvp(at: tuple, moved: tuple) -> tuple[Array, Array]:
    """Its slope is known, and is far cheaper than what autodiff would make of it."""
    upside, share = lax.optimization_barrier((_mean_upside(*at), positive_share(*at)))
    return upside, share * moved[0]


def decide(
    hold: Array,
    *,
    conversion: Offer,
    calls: Sequence[Offer],
    puts: Sequence[Offer],
    holder_chance: Chance,
    issuer_chance: Chance,
    slope: Array | None = None,
    blur: Blur | None = None,
) -> Decision:
    """The two chances are a policy's methods.

    Each entry is a point, unless it is a cell across which `hold` rises by `slope`, or `blur` says how wide it is.
    With both, `blur` is the width in a second direction.
    """
    zero = jnp.zeros_like(hold)

    def weigh(gain: Array, rise: Array, chance: Chance) -> tuple[Array, Array]:
        if slope is not None:
            return exercise(gain, chance, jnp.abs(rise) if blur is None else jnp.hypot(rise, blur(gain)))
        return exercise(gain, chance, None if blur is None else lax.stop_gradient(blur(gain)))

    def holder_answers(value: Array, rise: Array) -> tuple[Array, Array, Array, Array]:
        chances = []
        for offer in (*puts, conversion):
            gain, chance = weigh(offer.amount - value, jnp.subtract(offer.slope, rise), holder_chance)
            chances.append(chance * offer.share)
            value, rise = value + offer.share * gain, rise + chances[-1] * (offer.slope - rise)
        kept = functools.reduce(lambda left, chance: left * (1 - chance), chances[:-1], zero + 1)
        return value, rise, chances[-1], (1 - chances[-1]) * (1 - kept)

    value, rise, converted, put = holder_answers(hold, zero if slope is None else slope)
    called = zero
    for call in calls:
        # A dead call is moved near, since rounding against `FAR` would swallow the holder's answer.
        is_live = call.amount < FAR / 2
        answer, then_rise, then_converted, then_put = holder_answers(
            jnp.where(is_live, call.amount, hold), zero + call.slope
        )
        then_converted += call.in_shares * (1 - then_converted - then_put)
        saving, chance = weigh(value - answer, rise - then_rise, issuer_chance)
        share = jnp.where(is_live, call.share, 0)
        value, chance = value - share * saving, share * chance
        rise = rise + chance * (then_rise - rise)
        converted, put = converted + chance * (then_converted - converted), put + chance * (then_put - put)
        called = called + chance * (1 - then_converted - then_put - called)
    put_amount = functools.reduce(jnp.maximum, [jnp.where(p.share, p.amount, 0) for p in puts], zero)
    call_amount = functools.reduce(jnp.minimum, [jnp.where(c.share, c.amount, FAR) for c in calls], zero + FAR)
    return Decision(value, converted, put, called, put_amount, call_amount)

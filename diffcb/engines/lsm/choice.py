"""The decision at a node, as the exercise policy makes it from an estimate of the value of holding on."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from diffcb.engines.lsm.course import Course, Node
from diffcb.engines.lsm.motion import Paths, Point, local_at, scene_at
from diffcb.engines.notice import Notice, called_value
from diffcb.exercise.base import ExercisePolicy
from diffcb.exercise.decision import Chance, Decision, Offer, decide

_RAMP = 0.01
"""With `smoothing` at 1, the points of gain over which a sharp choice goes from never to always."""

_MARGIN = 1e-7


class Choice(NamedTuple):
    """The value before it is `cash` + `weight` × the value of holding on."""

    cash: Paths
    weight: Paths
    converted: Paths
    put: Paths
    called: Paths

    @property
    def ended(self) -> Paths:
        return self.converted + self.put + self.called


def final_payment(course: Course, node: Node, point: Point) -> Array:
    return course.case.credit.final_payment(scene_at(course, node, point), course.schedule.final_payment)


def choose(
    course: Course, node: Node, point: Point, hold: Paths, calls: Sequence[ArrayLike], puts: Sequence[ArrayLike]
) -> Choice:
    """`hold` is an estimate. `calls` and `puts` are the shares for which each lane is open.

    An error in the estimate moves the result only at second order, because `weight` is the slope of the value in it.
    """
    offers = offers_at(course, node, point, calls, puts)
    conversion, is_mixed = offers[0], not course.case.exercise.is_sharp and not course.shape.is_continuous
    width = _RAMP * course.smoothing
    hold = jnp.where(_waiting_is_free(course, node, point), jnp.maximum(hold, conversion.amount + _MARGIN), hold)
    if not is_mixed:
        # A call that forces conversion pays the same whatever the estimate, so rounding must not put it off.
        for call in offers[1]:
            is_forced = (call.amount <= conversion.amount) & (jnp.multiply(call.share, conversion.share) > 0.999)
            hold = jnp.where(is_forced, jnp.maximum(hold, conversion.amount + width + _MARGIN), hold)
    hold = jnp.where(node.is_last, final_payment(course, node, point), hold)

    def decided(hold: Paths) -> Decision:
        return decision_of(course, hold, offers, jnp.where(node.is_last, 0, width))

    if is_mixed:
        decision, slopes = jax.jvp(decided, (hold,), (jnp.ones_like(hold),))
        weight = slopes.value
    else:
        decision = decided(hold)
        weight = decision.held
    cash = decision.value - jnp.where(node.is_last, 0, weight) * hold
    return Choice(cash, jnp.where(node.is_last, 0, weight), decision.converted, decision.put, decision.called)


def offers_at(
    course: Course, node: Node, point: Point, calls: Sequence[ArrayLike], puts: Sequence[ArrayLike]
) -> tuple[Offer, list[Offer], list[Offer]]:
    case, scene = course.case, scene_at(course, node, point)
    amounts = [
        call.price if node.notice is None else called_value(case, scene, Notice(*(a[slot] for a in node.notice)))
        for slot, call in enumerate(node.calls)
    ]
    return (
        Offer(case.credit.conversion_value(scene), 1.0 * (node.decides & node.convertible)),
        [Offer(amount, node.decides * share) for amount, share in zip(amounts, calls, strict=True)],
        [
            Offer(jnp.maximum(put.price, 0), (node.decides & put.watch.is_live) * share)
            for put, share in zip(node.puts, puts, strict=True)
        ],
    )


def decision_of(
    course: Course, hold: Array, offers: tuple[Offer, list[Offer], list[Offer]], width: ArrayLike
) -> Decision:
    policy = course.case.exercise

    def chance(name: str) -> Chance:
        if not policy.is_sharp and not course.shape.is_continuous:
            return getattr(policy, name)
        sharp = functools.partial(getattr(type(policy) if policy.is_sharp else ExercisePolicy, name), policy)
        # The ramp lies wholly on the side of gain, so no date leaks exercise at a loss. At an optimal boundary the
        # choice has no first-order effect on the price, and its derivative would be only noise.
        return lambda gain: sharp(gain) * lax.stop_gradient(jnp.clip(gain / (width + _MARGIN / 10), 0, 1))

    return decide(
        hold,
        conversion=offers[0],
        calls=offers[1],
        puts=offers[2],
        holder_chance=chance("holder_chance"),
        issuer_chance=chance("issuer_chance"),
    )


def _waiting_is_free(course: Course, node: Node, point: Point) -> Array:
    """Where converting at the next decision is worth as much as converting now, so that only noise could advise it."""
    credit, local = course.case.credit, local_at(course, node, point)
    conversion, parity = credit.conversion_value(local.scene), jnp.exp(point.level)
    recovered = local.intensity * credit.default_value(local.scene, conversion, conversion)
    loss = (local.discounting - local.growth) * conversion - recovered
    is_undiluted = jnp.abs(conversion - parity) <= 1e-9 * parity
    return node.can_wait & is_undiluted & (loss <= 1e-12 * parity)

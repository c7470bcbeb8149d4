"""Where continuous rights and barriers bound the value during a step, or fix it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from diffcb.contract.schedule import FAR, Offers, Rights
from diffcb.engines.lattice.grid import least_share, rounding
from diffcb.engines.lattice.problem import Gauges, Problem, Values
from diffcb.engines.tridiagonal import Operator, above, below

Mask = Bool[Array, "#nodes #layers #factor bonds"]


def reaches(parity: Values, level: Array, direction: int) -> Mask:
    """Whether parity is at or past a level, upwards or downwards. A node that was put on it counts."""
    return parity >= level * (1 - rounding()) if direction > 0 else parity <= level * (1 + rounding())


def best_offer(offers: Offers, parity: Values, direction: int) -> Values:
    """The cheapest call, or the dearest put, whose trigger is met."""
    best = None
    for price, trigger in zip(offers.price, offers.trigger, strict=True):
        offer = jnp.where(reaches(parity, trigger, direction), price, direction * FAR)
        best = offer if best is None else jnp.where(direction * offer < direction * best, offer, best)
    return jnp.full_like(parity, direction * FAR) if best is None else best


def bounds_of(rights: Rights, gauges: Gauges, has_puts: bool) -> tuple[Values, Values]:
    floor = jnp.where(rights.convertible, gauges.conversion, -FAR)
    if has_puts:
        put = best_offer(rights.puts, gauges.parity, -1)
        floor = jnp.where(put > floor, put, floor)
    return floor, best_offer(rights.calls, gauges.parity, 1)


class Forced(NamedTuple):
    """From a conversion value of `level` upwards, a call forces conversion, so the bond is worth just that."""

    level: Values  # with one node
    nodes: Mask


def forced_conversion(problem: Problem, rights: Rights, gauges: Gauges) -> Forced:
    parity, conversion = gauges
    level = jnp.full((1, 1, 1, 1), FAR)
    for price, trigger in zip(rights.calls.price, rights.calls.trigger, strict=True):
        start = _conversion_at(trigger, gauges) if problem.dilutes else trigger
        level = jnp.minimum(level, jnp.maximum(price, start))
    if problem.shape.has_put_window:
        for price, trigger in zip(rights.puts.price, rights.puts.trigger, strict=True):
            level = jnp.where(trigger >= level, jnp.maximum(level, price), level)
    level = jnp.where(rights.convertible, level, FAR)
    return Forced(level, conversion + least_share() * (conversion - below(conversion)) >= level)


def _conversion_at(trigger: Values, gauges: Gauges) -> Values:
    """The conversion value where parity equals a trigger, between nodes."""
    parity, conversion = jnp.broadcast_arrays(*gauges)
    gaps = jnp.diff(parity, axis=0)
    passed = jnp.clip((trigger - parity[:-1]) / jnp.maximum(gaps, 1e-12), 0, 1)
    within = conversion[:1] + (passed * jnp.diff(conversion, axis=0)).sum(axis=0, keepdims=True)
    return jnp.where(trigger > parity[-1:], FAR, within)


def reaching(operator: Operator, forced: Forced, conversion: Values) -> Operator:
    """Shorten the last free node's upper spacing so that it ends on the boundary (Shortley and Weller)."""
    is_last = above(forced.nodes) & ~forced.nodes
    down, up = conversion - below(conversion), above(conversion) - conversion
    short = jnp.where(is_last, forced.level - conversion, 1)
    common = jnp.where(is_last, up / (short * jnp.where(is_last, down * (short + down), 1)), 0)
    lower = operator.lower + operator.upper * (common * short * (up - short))
    return Operator(lower, operator.upper * jnp.where(is_last, common * down * (up + down), 1), operator.decay)


def value_at_boundary(forced: Forced, conversion: Values, values: Values, level: Values, converted: Values) -> Values:
    """At the first forced node: what `values` are on the boundary, though theirs stood at `level` of `converted`.

    Interest accrues, so the boundary moves up during a step. The equations keep it at its earliest place, which is
    inside the free region throughout, and need the value there at the step's end.
    """
    is_first = forced.nodes & ~below(forced.nodes)
    last, gap = below(conversion), conversion - below(conversion)
    reached = below(converted) + (forced.level - last) / jnp.where(is_first, gap, 1) * (converted - below(converted))
    share = (level - reached) / jnp.where(is_first & (level > reached), level - below(converted), FAR)
    return jnp.where(level > reached, level + share * (below(values) - level), reached)


def pinned(operator: Operator, is_pinned: Mask | None) -> Operator:
    """An operator under which pinned nodes keep their right-hand side."""
    return operator if is_pinned is None else jax.tree.map(lambda part: jnp.where(is_pinned, 0, part), operator)

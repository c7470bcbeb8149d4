"""Where continuous rights and barriers bound the value during a step, or fix it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from diffcb.engines.lattice.grid import Shares, StockGrid, Values
from diffcb.engines.lattice.mesh import Step
from diffcb.engines.lattice.nodes import least_share, reaches, rounding
from diffcb.numerics.tridiagonal import Operator, above, below
from diffcb.problem.decision import FAR
from diffcb.problem.schedule import Offers, Rights

Mask = Bool[Array, "#nodes #layers #factor bonds"]


def best_offer(offers: Offers, parity: Values, direction: int) -> Values:
    """The cheapest call, or the dearest put, whose trigger is met."""
    best = None
    for price, trigger in zip(offers.price, offers.trigger, strict=True):
        offer = jnp.where(reaches(parity, trigger, direction), price, direction * FAR)
        best = offer if best is None else jnp.where(direction * offer < direction * best, offer, best)
    return jnp.full_like(parity, direction * FAR) if best is None else best


def bounds_of(rights: Rights, shares: Shares, has_puts: bool) -> tuple[Values, Values]:
    is_open = rights.convertible
    if rights.conversion_trigger is not None:
        is_open &= reaches(shares.parity, rights.conversion_trigger, 1)
    floor = jnp.where(is_open, shares.conversion, -FAR)
    if has_puts:
        put = best_offer(rights.puts, shares.parity, -1)
        floor = jnp.where(put > floor, put, floor)
    return floor, best_offer(rights.calls, shares.parity, 1)


class CallBoundary(NamedTuple):
    """From a conversion value of `level` upwards, a call forces conversion, so the bond is worth just that."""

    level: Values  # with one node, like `first`
    first: Int[Array, "1 #layers #factor bonds"]  # the first node there, or the count of nodes if none is
    place: Float[Array, "nodes 1 1 1"]

    @property
    def nodes(self) -> Mask:
        return self.place >= self.place_of(0)

    def place_of(self, offset: int) -> Values:
        """As a stored float, since a mask that is made from narrower numbers must be widened at every node."""
        return lax.optimization_barrier(self.first.astype(float) + offset)

    def near(self, values: Values, offset: int) -> Values:
        """Values at the node that is `offset` above the first forced one, or at the nearest end."""
        return jnp.take_along_axis(
            values, jnp.clip(self.first + offset, 0, len(values) - 1), axis=0, mode="promise_in_bounds"
        )


def forced_level(grid: StockGrid, rights: Rights, shares: Shares) -> Values:
    level = jnp.full((1, 1, 1, 1), FAR)
    for price, trigger in zip(rights.calls.price, rights.calls.trigger, strict=True):
        start = _conversion_at(trigger, shares) if grid.problem.credit.dilutes() else trigger
        if rights.conversion_cash is not None and not grid.problem.credit.dilutes():
            start += shares.conversion[:1] - shares.parity[:1]
        level = jnp.minimum(level, jnp.maximum(price, start))
    if grid.shape.has_put_window:
        for price, trigger in zip(rights.puts.price, rights.puts.trigger, strict=True):
            level = jnp.where(trigger >= level, jnp.maximum(level, price), level)
    return jnp.where(rights.convertible, level, FAR)


def forced_conversion(level: Values, conversion: Values, least_gap: float = 0.0) -> CallBoundary:
    place = jnp.arange(len(conversion), dtype=float)[:, None, None, None]
    # A node just short of the boundary counts as on it, or its spacing would vanish.
    reach = conversion + max(least_gap, least_share()) * (conversion - below(conversion))
    return CallBoundary(level, (reach < level).sum(axis=0, keepdims=True, dtype=jnp.int32), place)


def _conversion_at(trigger: Values, shares: Shares) -> Values:
    """The conversion value where parity equals a trigger, between nodes."""
    parity, conversion = jnp.broadcast_arrays(*shares)
    gaps = jnp.diff(parity, axis=0)
    passed = jnp.clip((trigger - parity[:-1]) / jnp.maximum(gaps, 1e-12), 0, 1)
    within = conversion[:1] + (passed * jnp.diff(conversion, axis=0)).sum(axis=0, keepdims=True)
    return jnp.where(trigger > parity[-1:], FAR, within)


def reaching(operator: Operator, forced: CallBoundary, conversion: Values) -> Operator:
    """Shorten the last free node's upper spacing so that it ends on the boundary (Shortley and Weller)."""
    is_inside = (forced.first >= 2) & (forced.first < len(conversion))
    before, last, first = (forced.near(conversion, offset) for offset in (-2, -1, 0))
    down, up, short = (jnp.where(is_inside, gap, 1) for gap in (last - before, first - last, forced.level - last))
    to_lower, to_upper = up * (up - short) / (down * (short + down)), up * (up + down) / (short * (short + down))
    to_lower, to_upper = map(lax.optimization_barrier, (to_lower, to_upper))
    is_last = forced.place == forced.place_of(-1)
    lower = operator.lower + operator.upper * jnp.where(is_last, to_lower, 0)
    return Operator(lower, operator.upper * jnp.where(is_last, to_upper, 1), operator.decay)


class Shortfall(NamedTuple):
    """At a node that is θ of a spacing short of a level where the issuer may call."""

    nearness: Values  # (1 − θ) / θ, and 0 at other nodes
    called: Values  # the call's value beyond that level, continued down to the node


def short_of_trigger(calls: Offers, parity: Values) -> Shortfall:
    nearness, called = jnp.zeros(()), jnp.zeros(())
    gaps = jnp.maximum(jnp.diff(parity, axis=0, append=2 * parity[-1:]), 1e-12)
    for price, trigger in zip(calls.price, calls.trigger, strict=True):
        is_last = ~reaches(parity, trigger, 1) & (trigger < parity + gaps) & (price < FAR / 2)
        is_last &= (nearness == 0) | (price < called)
        theta = jnp.maximum(jnp.where(is_last, trigger - parity, gaps) / gaps, 1e-6)
        nearness, called = jnp.where(is_last, 1 / theta - 1, nearness), jnp.where(is_last, price, called)
    return Shortfall(nearness, called)


def short_of_kink(cap: Values, parity: Values) -> Shortfall:
    """Where the shares overtake a call's price, so that the cap stops being flat."""
    gaps, rise = jnp.maximum(jnp.diff(parity, axis=0, append=2 * parity[-1:]), 1e-12), above(cap) - cap
    is_flat = jnp.abs(rise) <= rounding() * cap
    is_last = below(is_flat) & ~is_flat & (rise > 0) & (above(rise) > 0) & (above(above(cap)) < FAR / 2)
    rise, in_shares = jnp.where(is_last, rise, 0), jnp.where(is_last, above(rise / gaps) * gaps, 1)
    return Shortfall(rise / jnp.maximum(in_shares - rise, 1e-6 * in_shares), cap - jnp.maximum(in_shares - rise, 0))


def at_step_end(grid: StockGrid, step: Step, forced: CallBoundary) -> tuple[Values, Values]:
    """A value on the boundary as the step ends: a share of the last free node's, and the rest converted for an amount.

    Interest accrues, so the boundary moves up during a step. The equations keep it at its earliest place, which is
    inside the free region throughout.
    """
    conversion, shares = grid.shares(step, 0).conversion, grid.shares(step, 1)
    level = forced_level(grid, grid.rights_in(step)(1), shares)
    is_inside = (forced.first >= 1) & (forced.first < len(conversion))
    later, reached = forced.near(shares.conversion, -1), _reached(forced, conversion, shares.conversion)
    is_free = is_inside & (level > reached)
    share = jnp.where(is_free, level - reached, 0) / jnp.where(is_free, level - later, 1)
    return share, jnp.where(is_free, level, jnp.where(is_inside, reached, forced.level))


def continued(grid: StockGrid, step: Step, forced: CallBoundary, values: Values) -> tuple[Mask, Values, Values]:
    """For a boundary that moves either way during a step, as it does where the shares or the trigger change with time.

    The free region's values are continued in a line to its earliest place. This gives the nodes that it falls past, the
    values with theirs continued, and the value on it.
    """
    earliest, conversion = grid.shares(step, 0).conversion, (shares := grid.shares(step, 1)).conversion
    later = forced_conversion(forced_level(grid, grid.rights_in(step)(1), shares), conversion)
    is_inside = (later.first >= 1) & (jnp.maximum(forced.first, later.first) < len(conversion))
    gap = jnp.where(is_inside, later.level - later.near(conversion, -1), 1)
    # A coupon, or the end of a call, leaves a jump at its trigger that fades at once, and is no slope.
    slope = jnp.clip(jnp.where(is_inside, later.level - later.near(values, -1), 0) / gap, -1, 1)
    is_passed = is_inside & later.nodes & ~forced.nodes
    values = jnp.where(is_passed, later.level + slope * (conversion - later.level), values)
    on_boundary = later.level + slope * (_reached(forced, earliest, conversion) - later.level)
    return is_passed, values, jnp.where(is_inside, on_boundary, forced.level)


def _reached(forced: CallBoundary, earliest: Values, latest: Values) -> Values:
    """The conversion value at the boundary's earliest place, as the step ends."""
    is_inside = (forced.first >= 1) & (forced.first < len(earliest))
    last, later = forced.near(earliest, -1), forced.near(latest, -1)
    passed = jnp.where(is_inside, forced.level - last, 0) / jnp.where(is_inside, forced.near(earliest, 0) - last, 1)
    return later + passed * (forced.near(latest, 0) - later)


def pinned(operator: Operator, is_pinned: Mask | None, span: Values | float = 1.0) -> Operator:
    """An operator over `span`, under which pinned nodes keep their right-hand side."""
    return operator.times(jnp.asarray(span) if is_pinned is None else jnp.where(is_pinned, 0.0, span))

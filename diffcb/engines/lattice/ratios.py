"""How the lattice remembers a conversion ratio that depends on the path: in layers, or by its mean."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from diffcb.contract.clauses.base import RATIO
from diffcb.engines.lattice.plan import Plan, Shape
from diffcb.numerics.interpolation import local_weights
from diffcb.numerics.tracing import depends_on
from diffcb.problem.dynamics import default_value, dynamics_at
from diffcb.problem.events import JUST_BEFORE, Dividends, jump_at, most_adjustment
from diffcb.problem.pricing import PricingProblem
from diffcb.problem.schedule import Schedule

_EVEN_UP_TO = 1.0
"""Layers are even in the adjustment up to about here, and then in its log."""

_EVEN_FROM_FLOOR = 0.5
"""Where a reset has a floor, the value changes most near it, so the layers crowd there instead."""

_FEW, _MANY = 6, 8
_MOST_ADJUSTMENT = {_FEW: 2.5, _MANY: 1.9}
"""By the number of layers in a range. Beyond it the ratio is taken to stop rising."""

_PAST_FLOOR = 0.65
"""Dividends can raise the ratio past the lowest floor, so four layers reach this much further."""

_NARROWEST = 1e-3


def layers_in_range(problem: PricingProblem, shape: Shape) -> int:
    """One, unless the ratio depends on the path and something besides parity tells the stock from it.

    None at all, if its mean serves instead.
    """
    if not (shape.has_resets or _is_protected(problem, shape)):
        return 1

    def models(one: PricingProblem, adjustment: Array) -> tuple:
        now = one.market_state(0.0, one.market.spot, adjustment=adjustment)
        return dynamics_at(one, now), default_value(one, now, jnp.ones(()), jnp.ones(()))

    def dividend(one: PricingProblem, adjustment: Array) -> tuple:
        unit = jnp.ones(())
        jump = jump_at(one, (unit, unit), Dividends(unit, unit), unit, adjustment)
        return jump.state, jump.paid

    if shape.reset_floors and _is_protected(problem, shape):
        return _FEW
    if depends_on(lambda moved: jax.vmap(models, (0, None))(problem, moved), 0.0):
        return _MANY
    if shape.reset_floors:
        return _FEW
    if shape.has_dividends and depends_on(lambda moved: jax.vmap(dividend, (0, None))(problem, moved), 0.0):
        return _FEW if shape.has_resets else 0 if RATIO in shape.forgets else _MANY
    return 1


def _is_protected(problem: PricingProblem, shape: Shape) -> bool:
    return shape.has_dividends and "ratio_growth" in problem.parts


class LayerRange(NamedTuple):
    """Layers between which the value is smooth. They are even in log(1 + adjustment past the first / `scale`)."""

    adjustments: Float[Array, "layers *bonds"]
    scale: Float[Array, "*bonds"]

    @classmethod
    def of(cls, start: Any, end: Any, count: int, ends_at_floor: Any = False) -> "LayerRange":
        scale = jnp.where(ends_at_floor, start - end - _EVEN_FROM_FLOOR, _EVEN_UP_TO)
        inner = scale * jnp.expm1(jnp.log1p((end - start) / scale) * np.linspace(0, 1, count)[:-1])
        return cls(jnp.append(start + inner, end), scale)

    def weights(self, adjustment: Array) -> Float[Array, "layers ..."]:
        first, last, count = self.adjustments[0], self.adjustments[-1], len(self.adjustments)
        within = jnp.where(adjustment > last + 1e-9, last, adjustment)
        place = (count - 1) * jnp.log1p((within - first) / self.scale) / jnp.log1p((last - first) / self.scale)
        return local_weights(lax.optimization_barrier(place), count)


class RatioLayers(NamedTuple):
    """The value has a kink at each reset's floor, so there one range ends, on the layer that starts the next."""

    ranges: list[LayerRange]

    @classmethod
    def of(cls, problem: PricingProblem, plan: Plan, shape: Shape, times: Array, count: int) -> "RatioLayers":
        most = _MOST_ADJUSTMENT[count]
        if not shape.reset_floors:
            return cls([LayerRange.of(0.0, most, count)])
        ranges, end = [], jnp.zeros(())
        for allowed, is_floor in Floors.of(problem, plan, times).chosen(shape.reset_floors):
            start, end = end, jnp.maximum(jnp.minimum(allowed, most), end + _NARROWEST)
            ranges.append(LayerRange.of(start, end, count, is_floor))
        if _is_protected(problem, shape):
            ranges.append(LayerRange.of(end, end + _PAST_FLOOR, 4))
        return cls(ranges)

    @property
    def adjustments(self) -> Float[Array, "ratios *bonds"]:
        return jnp.concatenate([self.ranges[0].adjustments, *(each.adjustments[1:] for each in self.ranges[1:])])

    def weights(self, adjustment: Array) -> Float[Array, "ratios ..."]:
        """Each later range adds the change across the part of it that `adjustment` has passed."""
        found = self.ranges[0].weights(adjustment)
        for each in self.ranges[1:]:
            first = each.adjustments[0]
            more = each.weights(jnp.where(adjustment > first + 1e-9, adjustment, first))
            found = jnp.concatenate([found[:-1], found[-1:] + more[:1] - 1, more[1:]])
        return found


class Floors(NamedTuple):
    """Where each of a bond's resets must stop, at the least and at the most."""

    adjustment: Float[Array, " floors"]
    rank: Int[Array, " floors"]  # among the different ones, rising; -1 for padding
    is_floored: Bool[Array, " floors"]

    @classmethod
    def of(cls, problem: PricingProblem, plan: Plan, times: Float[Array, " times"]) -> "Floors":
        resets = jax.tree.map(jnp.append, plan.dated_resets, plan.reset_windows)
        is_live = resets.is_live
        t = jnp.where(is_live, jnp.maximum(jnp.minimum(times[:, None], resets.end - JUST_BEFORE), resets.start), 0)
        most = jnp.broadcast_to(most_adjustment(problem, resets.index, t), t.shape)
        most = jnp.where(is_live, jnp.clip(most, -_NARROWEST, _MOST_ADJUSTMENT[_FEW]), -1)
        most = jnp.append(most.min(axis=0), most.max(axis=0))
        is_first = (most > -1) & ~jnp.tril(most[:, None] == most, -1).any(axis=1)
        rank = (is_first & (most <= most[:, None])).sum(axis=1) - 1
        return cls(most, rank, jnp.tile(problem.bond.resets.floor[resets.index] > 0, 2))

    def chosen(self, count: int) -> list[tuple[Array, Array]]:
        """So many adjustments, each with whether it is a floor's. Of too many, the ends and an even choice between."""
        last = self.rank.max()
        ranks = [jnp.maximum(k, k * last // (count - 1)) for k in range(count - 1)] + [last]
        return [
            (jnp.where(self.rank <= k, self.adjustment, -1).max(), ((self.rank != k) | self.is_floored).all())
            for k in ranks
        ]


class MeanAdjustment(NamedTuple):
    """What earlier dividends have added to the log of the ratio, on average over the paths that reach each state.

    A cash dividend adds in inverse proportion to the stock, whose log is a Brownian bridge from today's.
    """

    at_spot: Float[Array, " steps"]  # as each step ends
    power: Float[Array, " steps"]  # how far along the bridge they fell, on average

    @classmethod
    def of(cls, problem: PricingProblem, schedule: Schedule) -> "MeanAdjustment":
        (spot, volatility), t = problem.state_today(), schedule.times[1:]
        each: Any = jump_at(problem, (t, t), schedule.dividends, spot, jnp.zeros(())).adjustment
        total, first, second = (jnp.append(0, jnp.cumsum(each * t**order)[:-1]) for order in range(3))
        power = first / (total + 1e-12) / t
        variance = volatility**2 * (first - second / t) / (total + 1e-12)
        return cls(total * jnp.exp(jnp.minimum(variance / 2, 10)), power)

    def at(self, step: Array | int, over_spot: Array) -> Array:
        mean = self.at_spot[step] * jnp.exp(-self.power[step] * jnp.log(over_spot))
        return jnp.minimum(mean, _MOST_ADJUSTMENT[_MANY])


def may_outgrow_layers(problem: PricingProblem, schedule: Schedule) -> Bool[Array, ""]:
    """Whether the stock may well fall as low as its dividends, near which a protected ratio grows without limit."""
    spot, volatility = problem.state_today()
    deviation = volatility * jnp.sqrt(problem.maturity)
    return schedule.dividends.cash.sum() > spot * jnp.exp(-deviation - deviation**2 / 2)

"""A plan with its amounts filled in: all that one bond's paths meet at each node and in the step after it.

Levels are logs of parity.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from diffcb.credit.base import MarketState
from diffcb.engines.factor import fit_factor
from diffcb.engines.lsm.plan import Plan, Shape, Slot
from diffcb.engines.lsm.slots import Monitoring, SlotKind
from diffcb.numerics.roots import newton
from diffcb.problem.calls import Calls, calls_of, forces_conversion
from diffcb.problem.decision import FAR
from diffcb.problem.events import Dividends, reset_target
from diffcb.problem.pricing import PricingProblem
from diffcb.problem.schedule import Offers, Schedule, redemption_of, schedule_of

_FACTOR_NODES = 49
_OVERSHOOT = 0.5826
"""Broadie, Glasserman and Kou: a level watched at intervals acts like one this many deviations further out."""


class SmoothedLevel(NamedTuple):
    """A level that is passed gradually, over `width`."""

    at: Float[Array, ""]
    width: Float[Array, ""]


class TouchLevel(NamedTuple):
    """A level that forces conversion as soon as it is reached within a step."""

    is_live: Bool[Array, ""]
    start: Float[Array, ""]
    end: Float[Array, ""]
    amount: Float[Array, ""]


class Right(NamedTuple):
    """A slot of calls or puts."""

    monitoring: Monitoring
    price: Float[Array, ""]
    is_conditional: Bool[Array, ""]
    gate: SmoothedLevel  # must be passed at the moment of exercise: a plain trigger, or what the issuer waits for
    trigger: SmoothedLevel  # this and `release` drive the slot's state, if it has one
    release: SmoothedLevel
    touches: tuple[TouchLevel, ...]  # the first needs the state to be on


class ResetTerms(NamedTuple):
    monitoring: Monitoring
    trigger: Float[Array, ""]
    target: Float[Array, ""]  # the level just after a reset
    probability: Float[Array, ""]
    is_ahead: Bool[Array, ""]  # whether a later node looks at a trigger
    next_trigger: Float[Array, ""]


class Node(NamedTuple):
    t: Float[Array, ""]
    span: Float[Array, ""]  # of the step that follows
    previous_span: Float[Array, ""]
    is_last: Bool[Array, ""]
    decides: Bool[Array, ""]  # today's decision is made apart, on the mean over all paths
    convertible: Bool[Array, ""]
    convertible_in_step: Bool[Array, ""]
    can_wait: Bool[Array, ""]
    coupon: Float[Array, ""]
    flow: Float[Array, ""]
    accrued: Float[Array, ""]  # in the middle of the step
    dividends: Dividends
    conversion_trigger: Float[Array, ""] | None  # as a parity
    conversion_cash: Float[Array, ""] | None
    is_test: Bool[Array, ""] | None
    calls: tuple[Right, ...]
    puts: tuple[Right, ...]
    resets: tuple[ResetTerms, ...]
    called: Calls | None
    shift: Float[Array, ""] | None  # of the short rate
    discounts: Float[Array, " grid"] | None  # to maturity, from each value of the factor


class Simulation(eqx.Module):
    """Its `nodes` have a leading axis of nodes."""

    problem: PricingProblem
    plan: Plan
    shape: Shape = eqx.field(static=True)
    smoothing: float = eqx.field(static=True)
    schedule: Schedule
    nodes: Node
    grid: Float[Array, " grid"] | None
    spot: Float[Array, ""]  # the level today
    volatility: Float[Array, ""]  # a typical one, for scales

    @property
    def chances(self) -> int:
        """How many uniforms each node draws."""
        return len(self.shape.resets) + ("wipe_out" in self.problem.parts)

    def node(self, index: Any) -> Node:
        return jax.tree.map(lambda array: array[index], self.nodes)


def simulation_of(problem: PricingProblem, plan: Plan, shape: Shape, smoothing: float) -> Simulation:
    times = jnp.asarray(plan.time_grid.times)
    problem = problem.fitted(times)
    schedule, index = schedule_of(problem, plan.time_grid), jnp.arange(shape.nodes)
    factor = fit_factor(problem, times, _FACTOR_NODES) if shape.factors > 1 else None
    accrued = jnp.append(schedule.accrued_start, schedule.accrued_end[-1])
    called = calls_of(problem, schedule.at_nodes, plan.time_grid.at_nodes.calls, times, accrued, plan.notice)

    def rights(offers: Offers, direction: int) -> tuple[Right, ...]:
        slots, kinds = (plan.calls, shape.calls) if direction > 0 else (plan.puts, shape.puts)
        found = []
        for place, (slot, kind) in enumerate(zip(slots, kinds, strict=True)):
            offer = jax.tree.map(lambda array, place=place: array[:, place], offers)
            right = _right(problem, plan, shape, smoothing, offer, slot, kind, direction)
            if direction > 0 and shape.is_continuous:
                forces = called is None or forces_conversion(called)[:, place]
                right = _with_touches(problem, plan, schedule, right, kind, offer, forces)
            found.append(right)
        return tuple(found)

    nodes = Node(
        t=times,
        span=_each_node(jnp.diff(times), 1e-13),
        previous_span=jnp.diff(times, prepend=0),
        is_last=index == shape.nodes - 1,
        decides=schedule.is_decision & (index > plan.today),
        convertible=schedule.at_nodes.convertible,
        convertible_in_step=_each_node(schedule.at_starts.convertible, False),
        can_wait=jnp.asarray(plan.can_wait),
        coupon=_each_node(schedule.coupon, 0),
        flow=_each_node(schedule.flow, 0),
        accrued=_each_node((schedule.accrued_start + schedule.accrued_end) / 2, 0),
        dividends=Dividends(*map(_each_node, schedule.dividends, (0, 1))),
        conversion_trigger=schedule.at_nodes.conversion_trigger,
        conversion_cash=schedule.at_nodes.conversion_cash,
        is_test=None if plan.is_test is None else jnp.asarray(plan.is_test),
        calls=rights(schedule.at_nodes.calls, 1),
        puts=rights(schedule.at_nodes.puts, -1),
        resets=tuple(_reset_terms(problem, slot) for slot in plan.resets),
        called=called,
        shift=None if factor is None else _each_node(factor.shifts, factor.shifts[-1]),
        discounts=None if factor is None else factor.discounts,
    )
    spot = jnp.log(problem.today().parity(problem.market.spot))
    grid = None if factor is None else factor.grid
    return Simulation(problem, plan, shape, smoothing, schedule, nodes, grid, spot, problem.state_today()[1])


def _trigger(problem: PricingProblem, plan: Plan, monitoring: Monitoring, direction: int) -> Array:
    """The level of the clause that is watched at each node."""
    slots = plan.time_grid.at_nodes.calls if direction > 0 else plan.time_grid.at_nodes.puts
    slots = slots._replace(is_triggered=slots.is_triggered | True)
    return log_of(
        redemption_of(problem, slots, monitoring.clause, direction, plan.time_grid.times, jnp.zeros(())).trigger
    )


def log_of(parity: Array) -> Array:
    return jnp.log(jnp.clip(parity, 1 / FAR, FAR))


def _each_node(steps: Any, last: Any) -> Array:
    return jnp.append(steps, jnp.asarray(last, steps.dtype))


def _right(
    problem: PricingProblem,
    plan: Plan,
    shape: Shape,
    smoothing: float,
    offer: Offers,
    slot: Slot,
    kind: SlotKind,
    direction: int,
) -> Right:
    monitoring, volatility, times = slot.monitoring, problem.state_today()[1], plan.time_grid.times
    is_later = jnp.arange(shape.nodes) > plan.today
    typical_step = times[-1] / (shape.nodes - 1 - plan.today)
    # A watch that ends soon has far shorter steps.
    step = jnp.minimum(typical_step, jnp.where(monitoring.unseen > 1e-5, 4 * monitoring.unseen, typical_step))
    width = is_later * smoothing * volatility * jnp.sqrt(monitoring.spacing if kind.ring else step)
    amounts, trigger = (
        problem.bond.calls if direction > 0 else problem.bond.puts,
        _trigger(problem, plan, monitoring, direction),
    )
    release = trigger + jnp.log(amounts.release / amounts.trigger)[monitoring.clause]
    gate, has_gate = log_of(offer.trigger), offer.trigger > 0 if direction > 0 else offer.trigger < FAR

    def unseen(level: Array) -> Array:
        return direction * jax.vmap(_overshoot, (None, 0, 0, 0))(problem, times, monitoring.unseen, level)

    if not kind.ring:
        trigger, release = trigger - unseen(trigger), release + unseen(release)
    return Right(
        monitoring=monitoring,
        price=offer.price,
        is_conditional=monitoring.is_live & (has_gate | kind.has_state),
        gate=SmoothedLevel(gate - unseen(gate) if shape.is_continuous else gate, width),
        trigger=SmoothedLevel(trigger, width),
        release=SmoothedLevel(release, width),
        touches=(),
    )


def _overshoot(problem: PricingProblem, t: Any, span: Any, level: Array) -> Array:
    """For the `span` up to `t`, at the volatility on the level itself. An absent one is brought within reach."""
    state = jnp.exp(jnp.clip(level, 0, 7)) / problem.today().parity(1.0)
    now = problem.market_state(t - span / 2, state, span=span, adjustment=problem.adjustment(t))
    return _OVERSHOOT * problem.state_volatility(now) * jnp.sqrt(span)


def _with_touches(
    problem: PricingProblem,
    plan: Plan,
    schedule: Schedule,
    right: Right,
    kind: SlotKind,
    offer: Offers,
    forces: Any,
) -> Right:
    """A live call that `forces` ends the bond wherever parity reaches both the call price and the trigger.

    A Brownian bridge catches that within a step, so such a level needs neither moving nor smoothing at the nodes.
    """
    monitoring = right.monitoring
    goes_on = monitoring.is_live & _each_node(monitoring.clause[1:] == monitoring.clause[:-1], False)
    is_live = goes_on & _each_node(schedule.at_starts.convertible, False) & forces
    is_caught = jnp.append(False, is_live[:-1])
    start = jnp.where(monitoring.is_live, right.price, 100)
    end = start + _each_node(schedule.accrued_end - schedule.accrued_start, 0)
    first, last = (
        0 if rights.conversion_cash is None else _each_node(rights.conversion_cash, 0)
        for rights in (schedule.at_starts, schedule.at_ends)
    )
    levels = _level_worth(problem, schedule.times, start - first), _level_worth(problem, schedule.times, end - last)

    def touch(least: Array) -> TouchLevel:
        least = jnp.where(is_live, least, 0)
        amount = jnp.maximum((start + end) / 2, _conversion_at(problem, schedule.times, least) + (first + last) / 2)
        return TouchLevel(is_live, jnp.maximum(levels[0], least), jnp.maximum(levels[1], least), amount)

    def sharpened(level: SmoothedLevel, exact: Array) -> SmoothedLevel:
        is_sharp = is_caught & (exact >= levels[0])
        return SmoothedLevel(jnp.where(is_sharp, exact, level.at), jnp.where(is_sharp, 0, level.width))

    gate = log_of(offer.trigger)
    right = right._replace(gate=sharpened(right.gate, gate), touches=(touch(gate),))
    if kind.remembers and not kind.ring:
        trigger = _trigger(problem, plan, monitoring, 1)
        touches = (*right.touches, touch(jnp.maximum(gate, trigger)))
        right = right._replace(trigger=sharpened(right.trigger, trigger), touches=touches)
    return right


def _conversion_at(problem: PricingProblem, times: Array, levels: Array) -> Array:
    def one(t: Array, level: Array) -> Array:
        now: MarketState = problem.market_state(t, jnp.exp(level) / problem.today().parity(1.0))
        return problem.credit.conversion_value(now)

    return jax.vmap(one)(times, levels)


def _level_worth(problem: PricingProblem, times: Array, amounts: Array) -> Array:
    """Where converting is worth each amount. That is its log, unless conversion dilutes."""
    target = jnp.log(jnp.maximum(amounts, 1e-6))
    return newton(lambda level: log_of(_conversion_at(problem, times, level)) - target, target, 3, least_slope=0.1)


def _reset_terms(problem: PricingProblem, slot: Slot) -> ResetTerms:
    amounts, monitoring = problem.bond.resets, slot.monitoring
    trigger = jnp.where(monitoring.is_triggered, log_of(100 * amounts.trigger[monitoring.clause]), FAR)
    following = jnp.where(_each_node(monitoring.clause[1:] >= 0, False), jnp.arange(len(trigger)) + 1, slot.next_node)
    looks, by_intensity = (
        jnp.asarray(monitoring.is_triggered),
        -jnp.expm1(-amounts.intensity[monitoring.clause] * monitoring.unseen),
    )
    return ResetTerms(
        monitoring=monitoring,
        trigger=trigger,
        target=reset_target(problem, monitoring.clause),
        probability=jnp.where(monitoring.is_random, by_intensity, amounts.probability[monitoring.clause]),
        is_ahead=lax.cummax(_each_node(looks[1:], False).astype(int), reverse=True) > 0,
        next_trigger=jnp.where(looks[following], trigger[following], 0),
    )

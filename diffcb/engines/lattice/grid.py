"""A block's equation on one grid: what the models and the contract say at each node and step."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from diffcb.credit.base import MarketState
from diffcb.engines.factor import Factor, fit_factor
from diffcb.engines.lattice.differences import differences
from diffcb.engines.lattice.layers import layer_count, layered
from diffcb.engines.lattice.nodes import memory_levels, states_of
from diffcb.engines.lattice.passes import Pass
from diffcb.engines.lattice.plan import Plan, Shape
from diffcb.numerics.tridiagonal import Operator
from diffcb.problem.notice import Notice, called_value, notice_of
from diffcb.problem.pricing import PricingProblem, depends_on
from diffcb.problem.schedule import FAR, Offers, Rights, Schedule

Values = Float[Array, "#nodes #layers #factor bonds"]
Step = Int[Array, ""] | int


class Setting(NamedTuple):
    """What is fixed for the whole pass. Shapes are for one bond; in a `Grid`, bonds are a last axis."""

    states: Float[Array, "nodes 1 1"]
    kinks: list[Float[Array, ""]]
    barrier: Float[Array, ""] | None
    schedule: Schedule
    factor: Factor | None
    memory_levels: list[tuple[Array, Array]]
    notice_at_nodes: Notice | None
    notice_at_ends: tuple[Notice, ...] | None
    decides: Bool[Array, " nodes"]
    watches: Bool[Array, "nodes memories"]


class Shares(NamedTuple):
    parity: Values  # what triggers watch
    conversion: Values


class Local(NamedTuple):
    """The terms of the pricing equation over one step."""

    operator: Operator  # for a claim that neither defaults nor is discounted
    short_rate: Values
    intensity: Values
    extra_discount: Values


class Grid:
    """Its methods take a step's index, and are evaluated just once if the models ignore it.

    `problem` is one that `fitted` gave.
    """

    def __init__(self, problem: PricingProblem, plan: Plan, shape: Shape, refinement: int) -> None:
        self.shape, self.problem = shape, problem
        self.times = plan.fine(shape) if refinement == 2 else plan.coarse
        set_up = functools.partial(_setting, shape=shape, refinement=refinement)
        self.setting: Setting = jax.vmap(set_up, out_axes=-1)(self.problem, plan, self.times)
        self.states, self.schedule = self.setting.states, self.setting.schedule
        factor_nodes = refinement * shape.factor_nodes + 1
        self.size = (len(self.states), layer_count(shape.memories), factor_nodes, self.states.shape[-1])

        volatility, spans = jax.vmap(lambda one: one.state_today()[1])(problem), jnp.diff(self.schedule.times, axis=0)
        self._operator = differences(self.states, volatility, spans.max(axis=0), shape.has_put_window)
        self.local: Callable[[Step], Local] = _hoisted(self._local_in)
        self.shares: Callable[[Step, Any], Shares] = _between_nodes(self.across(_shares), len(self.schedule.times))
        self.dilutes = self.problem.credit.dilutes()
        recovers_value = depends_on(lambda value: self.across(_default_value)(0, value, jnp.zeros(())), 100.0)
        self._recoveries = None if recovers_value else _hoisted(self._recoveries_in)

    def across(self, function: Callable) -> Callable:
        """A function of one bond's case and setting, for the block. Other arguments are shared or have bonds last."""

        def mapped(*arguments: Any) -> Any:
            axes = [-1 if any(jnp.ndim(leaf) for leaf in jax.tree.leaves(argument)) else None for argument in arguments]
            return jax.vmap(function, (0, -1, *axes), -1)(self.problem, self.setting, *arguments)

        return mapped

    def _local_in(self, step: Step) -> Local:
        # Models work with bonds first. The barrier transposes their results once, not in each loop that reads them.
        growth, *rates = map(lax.optimization_barrier, self.across(_rates)(step))
        return Local(self._operator(growth), *rates)

    def _recoveries_in(self, step: Step) -> list[Values]:
        """If the bond is convertible, and if not."""
        zero = jnp.zeros(())
        return [self.across(_default_value)(step, zero, kept) for kept in (self.shares(step, 0.5).conversion, zero)]

    def default_terms(self, step: Step, values: Values) -> tuple[Values, Values | float]:
        """What default pays, as an amount and a share of the bond's value. It is linearised about `values`."""
        convertible = self.schedule.in_steps.convertible[step]
        if self._recoveries is not None:
            if_convertible, if_not = self._recoveries(step)
            return jnp.where(convertible, if_convertible, if_not), 0.0
        about, kept = lax.stop_gradient(values), jnp.where(convertible, self.shares(step, 0.5).conversion, 0)
        paid, share = jax.jvp(lambda v: self.across(_default_value)(step, v, kept), (about,), (jnp.ones_like(about),))
        return paid - share * about, share

    def rights_at(self, node: Step) -> Rights:
        """Offers have a leading axis of slots, and with notice a call's price is its value at each node."""
        rights = self._in_layers(jax.tree.map(lambda array: array[node], self.schedule.at_nodes))
        if self.setting.notice_at_nodes is None:
            return rights
        step = jnp.maximum(node - 1, 0)
        return self._with_notice(rights, step, node - step, _taken(self.setting.notice_at_nodes, node))

    def rights_in(self, step: Step) -> Callable[[float], Rights]:
        """The rights that last through a step, as a function of the part of it that has passed."""
        schedule, notices = self.schedule, self.setting.notice_at_ends
        middle = self._in_layers(_taken(schedule.in_steps, step))
        accrual = schedule.accrued_end[step] - schedule.accrued_start[step]
        if notices is not None:
            first, last = (
                self._with_notice(middle, step, end, _taken(notices[end], step)).calls.price for end in (0, 1)
            )

        def at(part: float) -> Rights:
            calls, puts = (offers._replace(price=offers.price + (part - 0.5) * accrual) for offers in middle[1:])
            calls = calls if notices is None else calls._replace(price=first + part * (last - first))
            return Rights(middle.convertible, calls, puts)

        return at

    def _with_notice(self, rights: Rights, step: Step, part: Any, notice: Notice) -> Rights:
        values = jnp.stack(
            [self.across(_called_value)(step, part, _taken(notice, slot)) for slot in range(len(notice.years))]
        )
        return rights._replace(calls=rights.calls._replace(price=jnp.where(rights.calls.price < FAR / 2, values, FAR)))

    def _in_layers(self, rights: Rights) -> Rights:
        """A clause with a memory is live in the layers where it is on, whatever the stock."""
        found = {
            kind: Offers(*(array[:, None, None, None] for array in getattr(rights, kind))) for kind in ("calls", "puts")
        }
        for memory, machine in zip(self.shape.memories, layered(self.shape.memories), strict=True):
            price, trigger, clause = found[memory.kind]
            is_own = clause == memory.column
            price = jnp.where(is_own & ~machine.is_on[:, None, None], memory.direction * FAR, price)
            found[memory.kind] = Offers(price, trigger, clause)
        return Rights(rights.convertible, **found)


def _hoisted(function: Callable[[Step], Any]) -> Callable[[Step], Any]:
    if depends_on(function, 0):
        return function
    constant = function(0)
    return lambda step: constant


def _between_nodes(function: Callable[[Step], Shares], nodes: int) -> Callable[[Step, Any], Shares]:
    """Its value `part` of the way through a step. A step asks often, so it is computed once at each node."""
    if not depends_on(function, 0):
        constant = function(0)
        return lambda step, part: constant
    table = lax.map(function, jnp.arange(nodes))
    return lambda step, part: jax.tree.map(lambda at: (1 - part) * at[step] + part * at[step + 1], table)


def fitted(problem: PricingProblem, plan: Plan, shape: Shape) -> PricingProblem:
    """A block's case, with its models fitted to the fine grid's times. Both grids share it."""
    return jax.vmap(functools.partial(PricingProblem.fitted, on_grid=True))(problem, plan.fine(shape).time_grid.times)


def _taken(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda array: array[index], tree)


def _setting(problem: PricingProblem, plan: Plan, times: Pass, shape: Shape, refinement: int) -> Setting:
    time_grid = times.time_grid
    states, kinks = states_of(problem, plan, shape, refinement)
    barrier = problem.credit.barrier_level(problem.today())
    has_factor = shape.factor_nodes > 0
    notice_at_nodes = notice_at_ends = None
    if times.notices is not None:
        notice_at_nodes = notice_of(problem, times.notices.at_nodes, time_grid.at_nodes.calls)
        notice_at_ends = tuple(notice_of(problem, end, time_grid.in_steps.calls) for end in times.notices.at_ends)

    def untriggered(live: Any) -> Any:
        for memory in shape.memories:
            slots = getattr(live, memory.kind)
            live = live._replace(
                **{memory.kind: slots._replace(is_triggered=slots.is_triggered.at[memory.column].set(False))}
            )
        return live

    unwatched = time_grid._replace(at_nodes=untriggered(time_grid.at_nodes), in_steps=untriggered(time_grid.in_steps))
    return Setting(
        states=states[:, None, None],
        kinks=kinks,
        barrier=None if barrier is None else jnp.asarray(barrier),
        schedule=problem.schedule(unwatched),
        factor=fit_factor(problem, time_grid.times, refinement * shape.factor_nodes + 1) if has_factor else None,
        memory_levels=[memory_levels(problem, time_grid, memory) for memory in shape.memories],
        notice_at_nodes=notice_at_nodes,
        notice_at_ends=notice_at_ends,
        decides=jnp.asarray(times.decides),
        watches=jnp.asarray(times.watches),
    )


def state_in(problem: PricingProblem, setting: Setting, step: Step, part: Any = None) -> MarketState:
    """One bond's scene over a step, or at the instant that is `part` of the way through it."""
    start, end = setting.schedule.times[step], setting.schedule.times[step + 1]
    span, part = (end - start, 0.5) if part is None else (0.0, part)
    short_rate = discount = None
    if setting.factor is not None and problem.factor_drives_stock:
        before, after = setting.factor.discounts[step], setting.factor.discounts[step + 1]
        # A straight bond's grid ends before the debt is due, and today's curve stands in for the rest.
        rest = jnp.exp(problem.log_discount(problem.maturity) - problem.log_discount(setting.schedule.times[-1]))
        short_rate, discount = (
            setting.factor.rates[step][None, None],
            (rest * before * (after / before) ** part)[None, None],
        )
    return problem.market_state(
        start + part * (end - start), setting.states, span=span, short_rate=short_rate, discount=discount
    )


def _shares(problem: PricingProblem, setting: Setting, node: Step) -> Shares:
    step = jnp.minimum(node, len(setting.schedule.coupon) - 1)
    now = state_in(problem, setting, step, node - step)
    return Shares(now.parity(problem.credit.stock(now)), problem.credit.conversion_value(now))


def _rates(problem: PricingProblem, setting: Setting, step: Step) -> tuple[Array, ...]:
    """The state's growth, and then the rates of a `Local`."""
    now, credit = state_in(problem, setting, step), problem.credit
    intensity = jnp.asarray(credit.intensity(now))
    growth = now.short_rate - problem.carry + credit.growth(now, intensity)
    rate = now.short_rate if setting.factor is None else setting.factor.rates[step][None, None]
    return growth, rate, intensity, jnp.asarray(credit.extra_discount(now))


def _default_value(problem: PricingProblem, setting: Setting, step: Step, value: Array, conversion: Array) -> Array:
    return problem.credit.default_value(state_in(problem, setting, step), value, conversion)


def _called_value(problem: PricingProblem, setting: Setting, step: Step, part: Any, notice: Notice) -> Array:
    return called_value(problem, state_in(problem, setting, step, part), notice)

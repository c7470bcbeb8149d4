"""A block's equation on one grid: what the problem says at each node and step."""

import copy
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from diffcb.contract.clauses.base import TESTS
from diffcb.engines.lattice.differences import differences
from diffcb.engines.lattice.jumps import JumpStencil, stencil_of
from diffcb.engines.lattice.layers import layer_count
from diffcb.engines.lattice.mesh import Mesh, Step, state_in
from diffcb.engines.lattice.nodes import reaches
from diffcb.engines.lattice.plan import Shape, is_rough
from diffcb.engines.lattice.resets import RandomJump, random_jumps
from diffcb.numerics.tracing import constant_of, depends_on
from diffcb.numerics.tridiagonal import Operator
from diffcb.problem.calls import Calls, binds_in_bands, called_value
from diffcb.problem.decision import FAR
from diffcb.problem.dynamics import Payments, default_value, dynamics_at, payments_at
from diffcb.problem.pricing import PricingProblem
from diffcb.problem.schedule import Offers, Rights

Values = Float[Array, "#nodes #layers #factor bonds"]


class Shares(NamedTuple):
    parity: Values  # what triggers watch
    conversion: Values  # with any cash that is paid beside them


class Coefficients(NamedTuple):
    """The terms of the pricing equation over one step."""

    operator: Operator  # for a claim that neither defaults nor is discounted
    volatility: Values
    short_rate: Values
    intensity: Values
    spread: Values


class StockGrid:
    """Its methods take a step's index, and are evaluated just once if the models ignore it.

    Nodes below the `lowest` and steps beyond the count of `steps` are padding, which has no effect on the rest.
    """

    def __init__(
        self, problem: PricingProblem, shape: Shape, mesh: Mesh, lowest: Step = 0, steps: Step | None = None
    ) -> None:
        self.problem, self.shape, self.mesh, self.ratios = problem, shape, mesh, mesh.ratios
        self.lowest, self.steps = lowest, len(mesh.schedule.coupon) if steps is None else steps
        self.states, self.schedule = self.mesh.states, self.mesh.schedule
        factor_nodes = 1 if mesh.factor is None else len(mesh.factor.grid)
        self.size = (len(self.states), self.ratios * layer_count(shape.memories), factor_nodes, self.states.shape[-1])
        self.memories = mesh.memories(shape)
        self.calls_vary = self.mesh.calls_at_nodes is not None
        """Whether what a call is worth varies with the state. Otherwise it forces conversion beyond a boundary."""
        self.pins_calls = binds_in_bands(self.mesh.calls_at_nodes) or shape.has_call_without_conversion
        self.pins_calls |= self.calls_vary and shape.has_put_window
        """Whether a sweep may run into a call's cap: from above a band where it binds, or from a put below it."""
        self.lowest_alive = lowest
        """Values are read from here up. A put makes them jump at a default barrier, which has a node just above it."""
        if mesh.barrier is not None:
            defaulted = reaches(self.states[:, 0, 0], mesh.barrier, -1).sum(axis=0, dtype=jnp.int32)
            self.lowest_alive = jnp.maximum(lowest, defaulted)
        self.stencil = functools.partial(stencil_of, self.states, self.lowest_alive, mesh.ratio_layers)
        self._jumps = _hoisted(self._jumps_in)
        self._volatility_changes = problem.volatility_changes()
        self._triggers_move = bool(problem.parts & {"call_terms", "put_terms"}) or self._volatility_changes
        self.boundary_drifts = problem.credit.dilutes() or self._triggers_move
        """Whether more than accrued interest moves the state at which a call forces conversion."""

        self._called = jax.jit(self._called_values)  # It is asked for in many places, and traced just once.
        longest_step = jnp.diff(self.schedule.times, axis=0).max(axis=0)
        self._operator = differences(self.states, lowest, longest_step, shape.has_put_window)
        self.coefficients: Callable[[Step], Coefficients] = _hoisted(self._coefficients_in)
        self._shares = _between_nodes(self.across(_shares), len(self.schedule.times))
        recovers_value = depends_on(lambda value: self.across(_default_value)(0, value, jnp.zeros(())), 100.0)
        self._recoveries = None if recovers_value else _hoisted(self._recoveries_in)
        is_smooth = not (shape.is_discrete or shape.has_put_window or shape.has_resets or shape.factor_nodes)
        # A plain call's step is so cheap that the care would cost too much of it.
        is_worth_it = self.calls_vary or not shape.call_slots
        self.rise = self._rise() if is_smooth and is_worth_it and not is_rough(problem.credit) else None
        """What the bond is worth over its shares, one node short of where the holder converts of their own will."""

    def across(self, function: Callable) -> Callable:
        """For the block, a function of one bond and its mesh. Other arguments are shared or have bonds last."""

        def mapped(*arguments: Any) -> Any:
            axes = [-1 if any(jnp.ndim(leaf) for leaf in jax.tree.leaves(argument)) else None for argument in arguments]
            return jax.vmap(function, (0, -1, *axes), -1)(self.problem, self.mesh, *arguments)

        return mapped

    def pointwise(self, function: Callable) -> Callable:
        """Like `across`, but each call sees one node and one layer of the ratio, so no result need be transposed."""

        def at(state: Array, adjustment: Array | None, arguments: tuple) -> Any:
            grid = copy.copy(self)
            grid.mesh = self.mesh._replace(states=state, adjustments=adjustment)
            return jax.tree.map(lambda array: array.reshape(-1, len(state)), grid.across(function)(*arguments))

        def mapped(*arguments: Any) -> Any:
            layers = self.mesh.ratio_layers and self.mesh.ratio_layers.adjustments
            by_layer = jax.vmap(at, (None, 0, None), axis_size=self.ratios)
            return jax.vmap(by_layer, (0, None, None))(self.states[:, 0, 0], layers, arguments)

        return mapped

    def in_all_layers(self, values: Values) -> Values:
        """From values for each layer of the ratio."""
        return jnp.repeat(values, self.size[1] // self.ratios, axis=1) if self.ratios > 1 else values

    def _coefficients_in(self, step: Step) -> Coefficients:
        # Models work with bonds first. The barrier transposes their results once, not in each loop that reads them.
        growth, volatility, *rates = map(lax.optimization_barrier, self.across(_rates)(step))
        return Coefficients(self._operator(growth, volatility), volatility, *rates)

    def _rise(self) -> Values:
        """There ½σ²S² × gamma makes up for what holding on loses a year. Today's terms matter most, so they serve."""
        operator, volatility, rate, intensity, spread = self.coefficients(0)
        shares, payments = self.shares(0, 0.5).conversion, self.payments(0)
        loss = (rate + spread) * shares - operator(shares) - self.schedule.flow[0]
        loss += intensity * (shares - self.across(_default_value)(0, shares, shares))
        if payments is not None:
            loss += payments.intensity * shares - payments.inflow
        first, last = self.schedule.at_starts.conversion_cash, self.schedule.at_ends.conversion_cash
        if first is not None and last is not None:  # Interest that conversion pays accrues meanwhile.
            loss -= (last[0] - first[0]) / self.schedule.times[1]
        gaps = jnp.diff(self.states, axis=0, append=self.states[-1:]) / self.states
        gaps *= jnp.arange(len(gaps))[:, None, None, None] > self.lowest  # The ends have no gamma.
        return jnp.maximum(loss * gaps**2 / (volatility**2 + 1e-12), 1e-12)

    def shares(self, step: Step, part: Any) -> Shares:
        """`part` of the way through a step."""
        first, last = self.schedule.at_starts.conversion_cash, self.schedule.at_ends.conversion_cash
        cash = None if first is None or last is None else _between(first[step], last[step], part)
        return _with_cash(self._shares(step, part), cash)

    def shares_after(self, step: Step) -> Shares:
        """At the node that ends a step, once its coupon is paid."""
        cash = self.schedule.at_nodes.conversion_cash
        return _with_cash(self._shares(step, 1), None if cash is None else cash[step + 1])

    def shares_tomorrow(self) -> Shares:
        """At a node that differs from bond to bond."""
        node, cash, shares = self.mesh.tomorrow_node, self.schedule.at_nodes.conversion_cash, self._shares(0, 0)
        if self.problem.credit.dilutes():
            shares = self.across(_shares)(node)
        return _with_cash(shares, None if cash is None else jnp.take_along_axis(cash, node[None], axis=0)[0])

    def jumps(self, step: Step) -> list[tuple[Values, JumpStencil]]:
        """Those that come at random, each with its intensity."""
        middle = (self.schedule.times[step] + self.schedule.times[step + 1]) / 2
        jumps = self._jumps(step)
        if self.shape.reset_windows and self._volatility_changes:  # Their triggers then move, but not where they lead.
            jumps = [(now, stencil) for now, (_, stencil) in zip(self._random_jumps(step, True), jumps, strict=True)]
        return [
            (jnp.where((jump.start < middle) & (middle < jump.end), jump.intensity, 0), stencil)
            for jump, stencil in jumps
        ]

    def _jumps_in(self, step: Step) -> list[tuple[RandomJump, JumpStencil]]:
        jumps = self._random_jumps(step, bool(self.shape.reset_floors))
        return [(jump, self.stencil(*jump.destination)) for jump in jumps]

    def _random_jumps(self, step: Step, is_timed: bool) -> list[RandomJump]:
        def one(problem: PricingProblem, mesh: Mesh) -> list[RandomJump]:
            t = state_in(problem, mesh, step).t if is_timed else jnp.zeros(())
            return random_jumps(problem, mesh.reset_windows, self.shape, t, mesh.states[:, 0, 0], mesh.ratio_layers)

        return self.across(one)()

    def payments(self, step: Step) -> Payments | None:
        return self.across(_payments)(step)

    def _recoveries_in(self, step: Step) -> list[Values]:
        """If the bond is convertible, and if not."""
        zero = jnp.zeros(())
        return [self.across(_default_value)(step, zero, kept) for kept in (self._shares(step, 0.5).conversion, zero)]

    def default_terms(self, step: Step, values: Values) -> tuple[Values, Values | float]:
        """What default pays, as an amount and a share of the bond's value. It is linearised about `values`."""
        convertible = self.schedule.at_starts.convertible[step]
        if self._recoveries is not None:
            if_convertible, if_not = self._recoveries(step)
            return jnp.where(convertible, if_convertible, if_not), 0.0
        about, kept = lax.stop_gradient(values), jnp.where(convertible, self._shares(step, 0.5).conversion, 0)
        paid, share = jax.jvp(lambda v: self.across(_default_value)(step, v, kept), (about,), (jnp.ones_like(about),))
        return paid - share * about, share

    def rights_at(self, node: Step) -> Rights:
        """Offers have a leading axis of slots. Where `calls_vary`, a call's price is its value at each node."""
        step = jnp.maximum(node - 1, 0)
        return self._placed(
            taken(self.schedule.at_nodes, node), taken(self.mesh.calls_at_nodes, node), step, node - step
        )

    def rights_in(self, step: Step) -> Callable[[float], Rights]:
        """The rights that last through a step, as a function of the part of it that has passed."""
        ends = zip((self.schedule.at_starts, self.schedule.at_ends), self.mesh.calls_at_ends, (0, 1), strict=True)
        first, last = (self._placed(taken(rights, step), taken(calls, step), step, end) for rights, calls, end in ends)

        def offers(old: Offers, new: Offers, part: float) -> Offers:
            trigger = _between(old.trigger, new.trigger, part) if self._triggers_move else old.trigger
            price = _between(old.price, new.price, part)
            if price.shape[1] == 1:  # One for all nodes is worth working out just once.
                price = lax.optimization_barrier(price)
            in_shares = jax.tree.map(functools.partial(_between, part=part), old.in_shares, new.in_shares)
            return Offers(price, lax.optimization_barrier(trigger), old.clause, in_shares)

        return lambda part: first._replace(
            convertible=lax.optimization_barrier(first.convertible),
            calls=offers(first.calls, last.calls, part),
            puts=offers(first.puts, last.puts, part),
        )

    def rights_tomorrow(self) -> Rights:
        """Those of the first step, with the calls' prices and triggers as they are tomorrow."""
        today = taken(self.schedule.at_starts, 0)
        step = jnp.minimum(self.mesh.tomorrow_node, len(self.schedule.coupon) - 1)[None, None]
        later = jax.tree.map(lambda array: jnp.take_along_axis(array, step, axis=0)[0], self.schedule.at_starts.calls)
        calls = jax.tree.map(functools.partial(jnp.where, later.clause == today.calls.clause), later, today.calls)
        return self._placed(today._replace(calls=calls), None, 0, 0)

    def _called_values(self, step: Step, part: Array, call: Calls) -> list[Values]:
        """Those of `called_value`."""

        def live() -> list[Values]:
            found = self.pointwise(_called_value)(step, part, call)
            return [self.in_all_layers(lax.optimization_barrier(each)) for each in found]

        value, chance = jax.eval_shape(live := jax.jit(live))
        return lax.cond((call.price < FAR / 2).any(), live, lambda: [jnp.full_like(value, FAR), jnp.zeros_like(chance)])

    def _placed(self, rights: Rights, calls: Calls | None, step: Step, part: Any) -> Rights:
        """On the nodes and layers. A clause with a memory is live in the layers where it is on, whatever the stock."""
        found = {kind: taken(getattr(rights, kind), (slice(None), None, None, None)) for kind in ("calls", "puts")}
        if calls is not None and len(calls.price):
            values = [
                self._called(jnp.asarray(step, int), jnp.asarray(part, float), taken(calls, slot))
                for slot in range(len(calls.price))
            ]
            prices, in_shares = map(jnp.stack, zip(*values, strict=True))
            found["calls"] = found["calls"]._replace(price=prices, in_shares=in_shares)
        for memory, machine in self.memories:
            is_off = ~machine.is_on[:, None, None]
            if memory.kind == TESTS:
                found["conversion_trigger"] = jnp.where(is_off & (rights.conversion_trigger > 0), FAR, -FAR)  # type: ignore[operator]
            else:
                price, _, clause, _ = offers = found[memory.kind]
                price = jnp.where((clause == memory.column) & is_off, memory.direction * FAR, price)
                found[memory.kind] = offers._replace(price=price)
        return rights._replace(**found)


def _between(first: Array, last: Array, part: Any) -> Array:
    return first if part == 0 else last if part == 1 else first + part * (last - first)


def _with_cash(shares: Shares, cash: Array | None) -> Shares:
    return shares if cash is None else shares._replace(conversion=shares.conversion + cash)


def _hoisted(function: Callable[[Step], Any]) -> Callable[[Step], Any]:
    constant = constant_of(function, 0)
    return function if constant is None else lambda step: constant


def _between_nodes(function: Callable[[Step], Shares], nodes: int) -> Callable[[Step, Any], Shares]:
    """Its value `part` of the way through a step. A step asks often, so it is computed once at each node."""
    if (constant := constant_of(function, 0)) is not None:
        return lambda step, part: constant
    table = lax.map(function, jnp.arange(nodes))
    return lambda step, part: jax.tree.map(lambda at: (1 - part) * at[step] + part * at[step + 1], table)


def taken(tree: Any, index: Any) -> Any:
    if isinstance(index, jax.Array):  # Never negative, and allowing for that would triple the operations.
        return jax.tree.map(
            lambda array: lax.dynamic_index_in_dim(array, index, 0, False, allow_negative_indices=False), tree
        )
    return jax.tree.map(lambda array: array[index], tree)


def _shares(problem: PricingProblem, mesh: Mesh, node: Step) -> Shares:
    step = jnp.minimum(node, len(mesh.schedule.coupon) - 1)
    now = state_in(problem, mesh, step, node - step, adjusted=False)
    return Shares(now.parity(problem.credit.stock(now)), problem.credit.conversion_value(now))


def _rates(problem: PricingProblem, mesh: Mesh, step: Step) -> tuple[Array, ...]:
    """The state's growth, and then the rest of a `Coefficients`."""
    now = state_in(problem, mesh, step)
    growth, volatility, intensity, spread = dynamics_at(problem, now)
    rate = now.short_rate if mesh.factor is None else mesh.factor.rates[step][None, None]
    return growth, volatility, rate, intensity, spread


def _payments(problem: PricingProblem, mesh: Mesh, step: Step) -> Payments | None:
    accrued = (mesh.schedule.accrued_start[step] + mesh.schedule.accrued_end[step]) / 2
    return payments_at(problem, state_in(problem, mesh, step, adjusted=False), accrued)


def _default_value(problem: PricingProblem, mesh: Mesh, step: Step, value: Array, conversion: Array) -> Array:
    return default_value(problem, state_in(problem, mesh, step), value, conversion)


def _called_value(problem: PricingProblem, mesh: Mesh, step: Step, part: Any, call: Calls) -> tuple[Array, Array]:
    return called_value(problem, state_in(problem, mesh, step, part, adjusted=call.notice is not None), call)

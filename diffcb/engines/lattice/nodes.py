"""One bond's nodes in the state."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from diffcb.contract.clauses.base import TESTS, Redemption
from diffcb.contract.coupons.schedule import SAME_TIME
from diffcb.engines.lattice.layers import Memory
from diffcb.engines.lattice.plan import Plan, Shape
from diffcb.numerics.tracing import depends_on
from diffcb.problem.calls import Calls, parity_at_price
from diffcb.problem.dynamics import Dynamics, dynamics_at
from diffcb.problem.events import WIPED_OUT, reset_target
from diffcb.problem.pricing import PricingProblem
from diffcb.problem.schedule import Schedule, conversion_trigger, redemption_of
from diffcb.problem.time_grid import TimeGrid

_REACH = 3.7
_CORE = 0.5
_LEEWAY = 0.5
"""In deviations over the bond's life: how far the grid extends from its centre, how far it stays near even, and
how far the centre may be from the spot."""

_LEAST_RELEASE_GAP = 5e-4


def rounding() -> float:
    """A relative error that arithmetic alone can leave in a node's position."""
    return 200 * float(jnp.finfo(jnp.result_type(float)).eps)


def reaches(parity: Array, level: Array, direction: int) -> Bool[Array, "..."]:
    """Whether parity is at or past a level, upwards or downwards. A node that was put on it counts."""
    return parity >= level * (1 - rounding()) if direction > 0 else parity <= level * (1 + rounding())


def least_share() -> float:
    """The shortest gap between nodes, as a share of the usual one, that leaves the equations well conditioned."""
    return 1e-3 if jnp.result_type(float) == jnp.float64 else 0.03


def _terms(problem: PricingProblem, time_grid: TimeGrid, kind: str, column: Any, t: Any = 0.0) -> Redemption:
    slots, direction = getattr(time_grid.at_nodes, kind), 1 if kind == "calls" else -1
    return redemption_of(problem, slots, jnp.asarray(column), direction, jnp.asarray(t), jnp.zeros(()))


def memory_levels(problem: PricingProblem, time_grid: TimeGrid, memory: Memory) -> tuple[Array, Array]:
    """A clause's trigger and release, as parities. Without a release, the second is never reached."""
    if time_grid.at_nodes.tests is not None and memory.kind == TESTS:
        return conversion_trigger(problem, time_grid.at_nodes.tests.overshoot), jnp.zeros(())
    terms = _terms(problem, time_grid, memory.kind, memory.column)
    trigger, release = terms.trigger, getattr(problem.bond, memory.kind).release[terms.index]
    gap = memory.direction * jnp.log(trigger / (100 * release))
    return trigger, trigger * jnp.exp(
        -memory.direction * (jnp.maximum(gap, _LEAST_RELEASE_GAP) if memory.releases else 30)
    )


def triggers_stray(problem: PricingProblem, shape: Shape) -> bool:
    """Whether a call's trigger may lie off the anchor, because it moves or because one call follows another."""
    moves = "principal" in problem.parts or problem.volatility_changes() or not problem.credit.state_is_stock
    return bool(shape.call_slots) and not shape.is_discrete and (moves or shape.has_several_triggers)


def states_of(
    problem: PricingProblem, plan: Plan, shape: Shape, schedule: Schedule, calls: Calls | None
) -> tuple[list[Float[Array, " nodes"]], list[Array]]:
    """The nodes of the coarse grid and of the fine one, and the levels among them at which the value may have a kink.

    Nodes are even in ξ, where log state = centre + scale × sinh ξ. One is on the anchor, and one more is inserted at
    each further level. The grid moves with those levels, and otherwise carries no gradient.
    """
    today, time_grid, forces = problem.today(), plan.coarse.time_grid, calls is None
    per_parity = today.state / today.parity(problem.credit.stock(today))
    spot, life, barrier = jnp.log(today.state), time_grid.times[-1], problem.credit.barrier_level(today)
    over_life = dynamics_at(problem, problem.market_state(life / 2, today.state, span=life))
    volatility, width = over_life.volatility, lax.stop_gradient(_deviation(problem, over_life, time_grid, schedule))

    if shape.has_resets:  # The grid must reach where they lead.
        target = reset_target(problem, jnp.append(plan.dated_resets.index, plan.reset_windows.index)).max()
        width = jnp.hypot(width, lax.stop_gradient(jnp.maximum(target + jnp.log(per_parity) - spot, 0)) / 2)

    call, terms = plan.anchor_call, _terms(problem, time_grid, "calls", plan.anchor_call, plan.forced_from)
    trigger = jnp.maximum(terms.trigger, problem.exercise.call_threshold(terms.price))
    # Where a call forces conversion, the kink that it leaves as it starts is the one that spreads towards today.
    most, starting = schedule.accrued_end.max(), (schedule.times < plan.forced_from - SAME_TIME).sum()
    accrued = jnp.append(schedule.accrued_start, most)[starting] if forces else most
    called_at, highest_call = (jnp.maximum(trigger, lax.stop_gradient(terms.price + each)) for each in (accrued, most))
    if triggers_stray(problem, shape):  # The grid must reach the call at its highest.
        offers = schedule.at_starts.calls
        amounts = jnp.where((offers.clause == call) & (call >= 0), jnp.maximum(offers.price, offers.trigger), 0)
        highest_call = jnp.maximum(highest_call, lax.stop_gradient(amounts.max()))
    promised = 100.0 if "final_shares" in problem.parts else schedule.final_payment
    redeemed_at = lax.stop_gradient(jnp.log(per_parity * (promised + 1e-3)))
    anchor = jnp.log(jnp.maximum(called_at, 1e-3) * per_parity)
    # A call far beyond reach gives way to the final payment, gradually, so that the price has no step.
    kept = lax.stop_gradient(jnp.where(call >= 0, jnp.clip(_REACH + 2 - (anchor - spot) / width, 0, 1), 0))
    anchor = kept * anchor + (1 - kept) * redeemed_at

    # Where drift rules, the stock travels to the anchor, so the centre may too. A wide grid needs finer outer cells.
    by_drift = lax.stop_gradient(jnp.clip((0.5 - volatility**2 * life / width**2) / 0.3, 0, 1))
    leeway = (_LEEWAY + 0.7 * by_drift) * width
    centre, scale = jnp.clip(anchor, spot - leeway, spot + leeway), (_CORE + 0.3 * jnp.clip(width - 2, 0, 1)) * width
    depth, rise = _REACH * width, width
    if depends_on(lambda state: problem.state_volatility(today._replace(state=state)), today.state):
        low, high = _within_reach(problem, life)
        depth, rise = jnp.maximum(depth, centre - low), jnp.maximum(rise, (high - spot) / _REACH)
    # Above a call that forces conversion the value is known, so the grid need only cover the time until it starts.
    highest = jnp.maximum(spot, jnp.log(per_parity * (highest_call + 1e-3)))
    height = highest - centre + rise * (0.1 + _REACH * jnp.sqrt(plan.forced_from / life))
    is_capped = (plan.forced_from < life) & (forces and not problem.credit.dilutes())
    height = jnp.where(is_capped, jnp.clip(height, 0.2 * width, _REACH * rise), _REACH * rise)
    if shape.has_dividends:
        depth = _below_dividends(depth, centre, width, schedule.dividends.cash)
    if barrier is not None:  # Default costs so much that even a remote barrier counts.
        furthest = depth + 1.5 * width + volatility**2 * life / 2
        depth = jnp.clip(centre - jnp.log(jnp.maximum(barrier, 1e-30)), centre - spot + 1e-3 * width, furthest)
    low, high, at = -jnp.arcsinh(depth / scale), jnp.arcsinh(height / scale), jnp.arcsinh((anchor - centre) / scale)
    gap = (high - low) / (shape.nodes - 1)
    first = at - gap * jnp.ceil((at - low) / gap - 1e-6)
    even = first + gap * jnp.arange(2 * shape.nodes + 1) / 2
    if barrier is not None:  # Close up the nodes below the anchor, so that both grids start on the barrier.
        pivot = jnp.clip(at, low + 3 * gap, high)
        even += (low - first) * jnp.maximum(pivot - even, 0) / (pivot - first)
    nodes = anchor + lax.stop_gradient(centre + scale * jnp.sinh(even) - anchor)

    levels = list(_terms(problem, time_grid, "puts", plan.triggered_puts).trigger * per_parity)
    if not forces and triggers_stray(problem, shape):  # The price is read between nodes, so today's kink needs one.
        levels.append(_terms(problem, time_grid, "calls", time_grid.in_steps.calls.clause[0, 0]).trigger * per_parity)
    if calls is not None and shape.has_kinked_call:
        slot = schedule.at_nodes.calls.trigger[0].argmin()
        levels.append(parity_at_price(problem, jax.tree.map(lambda array: array[0, slot], calls)) * per_parity)
    if (tests := time_grid.at_nodes.tests) is not None and TESTS not in (memory.kind for memory in shape.memories):
        levels.append(conversion_trigger(problem, tests.overshoot) * per_parity)
    for memory in shape.memories:
        if not memory.days:
            levels += [level * per_parity for level in memory_levels(problem, time_grid, memory)[: 1 + memory.releases]]
    if barrier is not None:
        levels.append(jnp.asarray(barrier))
    least_gap = lax.stop_gradient(least_share() * scale * gap)
    logs = [jnp.log(jnp.maximum(level, 1e-30)) for level in levels]
    for level in logs:
        # For derivatives alone, a level drags the nodes around it. Moving by itself it would be only first-order.
        nearness = 1 - jnp.minimum(jnp.abs(nodes - level) / (jnp.abs(anchor - level) + 1e-9), 1)
        move = level - anchor - lax.stop_gradient(level - anchor)
        nodes += move * lax.stop_gradient(nearness**2 * (3 - 2 * nearness))
    nodes = lax.optimization_barrier(nodes)
    grids = [nodes[::2], nodes]
    for level in logs:
        grids = [_with_node(nodes, level, least_gap) for nodes in grids]
    if "call_kinks" in problem.parts and shape.call_slots:
        kinks = problem.amended("call_kinks", None) * problem.bond.conversion_ratio / problem.conversion_ratio
        grids = [_with_nodes_near(nodes, jnp.log(kinks), 10 * least_gap) for nodes in grids]
    if "wipe_out" in problem.parts:  # The value there is not on the line through the lowest nodes.
        failed = lax.stop_gradient(jnp.minimum(jnp.log(WIPED_OUT * per_parity), nodes[0] - 1))
        grids = [jnp.append(failed, nodes) for nodes in grids]
    return [jnp.exp(nodes) for nodes in grids], levels


def _deviation(
    problem: PricingProblem, dynamics: Dynamics, time_grid: TimeGrid, schedule: Schedule
) -> Float[Array, ""]:
    """How far the log state may stray over the bond's life, by chance, drift or dividends."""
    life, state, dividends = time_grid.times[-1], problem.state_today()[0], schedule.dividends
    drift = dynamics.growth * jnp.minimum(life, 5 / (dynamics.intensity + 1e-9))
    kept = jnp.log(dividends.kept).sum() + jnp.log(jnp.maximum(1 - dividends.cash.sum() / state, 0.05))
    if "scheduled_ratio" in problem.parts:
        kept = jnp.abs(kept) + jnp.abs(problem.adjustment(time_grid.times)).max()  # type: ignore[arg-type]
    rates = problem.rates.bond_volatility_integrals(life)[1]
    return jnp.clip(jnp.sqrt(dynamics.volatility**2 * life + rates + (drift**2 + kept**2) / 9), 1e-4, 8)


def _below_dividends(depth: Array, centre: Array, width: Array, cash: Float[Array, " steps"]) -> Array:
    """A dividend leaves a kink at its own size. If the stock may well fall so far, the grid must go further."""
    kink = centre - jnp.log(cash.max() + 1e-30)
    deviations = (centre - jnp.log(cash.sum() + 1e-30)) / width - width / 2
    return depth + lax.stop_gradient(jnp.clip(2.5 - deviations, 0, 1) * jnp.maximum(kink + 3 - depth, 0))


def _within_reach(problem: PricingProblem, life: Array) -> Float[Array, "2"]:
    """The logs of the lowest and the highest state that matter, where volatility changes with the stock."""
    spot, directions = jnp.log(problem.state_today()[0]), jnp.array([-1.0, 1.0])

    def outwards(_: Array, levels: Array) -> Array:
        volatility = problem.state_volatility(problem.market_state(life / 2, jnp.exp(levels), span=life))
        return jnp.clip(levels + directions * volatility * _REACH * jnp.sqrt(life) / 16, spot - 9, spot + 6)

    return lax.stop_gradient(lax.fori_loop(0, 16, outwards, jnp.full(2, spot)))


def _with_node(nodes: Float[Array, " nodes"], level: Array, least_gap: Array) -> Float[Array, " nodes+1"]:
    level = jnp.clip(level, 2 * nodes[0] - nodes[1], 2 * nodes[-1] - nodes[-2])
    # A node is often on the level. XLA may compute it twice and round differently, so that must not be a tie.
    is_below = nodes < level - least_gap / 2
    # Several may have to give way, since clauses often share a level.
    nearest = level + least_gap * (jnp.arange(len(nodes)) - is_below.sum() + ~is_below)
    nodes = jnp.where(is_below, jnp.minimum(nodes, nearest), jnp.maximum(nodes, nearest))
    before, after = jnp.append(-1e3, nodes), jnp.append(nodes, 1e3)
    return jnp.where(after < level, after, jnp.where(before > level, before, level))


def _with_nodes_near(nodes: Float[Array, " nodes"], levels: Float[Array, " levels"], least_gap: Array) -> Array:
    """The nodes stay where they are, and a level that is too close to one, or to the level before, gives way."""
    steps = 4 * least_gap * jnp.arange(len(levels))
    levels = steps + lax.cummax(jnp.clip(levels, 2 * nodes[0] - nodes[1], 2 * nodes[-1] - nodes[-2]) - steps)
    levels += 2 * least_gap * (jnp.abs(levels[:, None] - nodes) < least_gap).any(axis=1)
    return jnp.sort(jnp.append(nodes, levels))

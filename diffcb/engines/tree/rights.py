"""Conversion, calls, puts and the barrier at one layer of a tree."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from diffcb.credit.base import MarketState, SplitSpreadModel
from diffcb.engines.tree.branching import Branching
from diffcb.engines.tree.plan import Plan, Shape
from diffcb.exercise.base import ExercisePolicy
from diffcb.problem.calls import Calls, called_value, forces_conversion
from diffcb.problem.decision import Chance, Offer, decide
from diffcb.problem.dynamics import default_value
from diffcb.problem.schedule import Rights

_ROUNDING = 1e-12
_PART_OF_CELL = 0.25


class LayerValues(NamedTuple):
    value: Float[Array, "rows nodes"]
    tracked: Float[Array, "rows nodes"] | None  # only under a `SplitSpreadModel`


class NodeEndings(NamedTuple):
    """The chance of each at every node."""

    conversion: Float[Array, "rows nodes"]
    call: Float[Array, "rows nodes"]
    put: Float[Array, "rows nodes"]
    default: Float[Array, "rows nodes"]


def boundary_share(tree: Branching, gap: Array, level: Array) -> Array:
    """The chance of ending at a node that stands `gap` short of a boundary, `level` being the lower of the two.

    A tree would otherwise see the boundary only at the next level of nodes. This chance gives the value that a branch
    cut short at the boundary would, so the error falls with the square of the spacing and leaves no sawtooth.
    """
    return jnp.divide(*_boundary_odds(tree, gap, level))


def _boundary_odds(tree: Branching, gap: Array, level: Array) -> tuple[Array, Array]:
    unit, staying = level * tree.unit_growth, tree.scheme.staying
    gap = jnp.clip(gap, 0, unit)
    return unit - gap, unit + gap * ((1 + staying) / (1 - staying))


def decided(
    tree: Branching,
    plan: Plan,
    shape: Shape,
    called: Calls | None,
    node: Array,
    held: LayerValues,
    *,
    is_last: bool = False,
) -> tuple[LayerValues, NodeEndings]:
    """The values at a layer, given what they are if the bond lives on."""
    problem, credit, now = tree.problem, tree.problem.credit, tree.market_state(node)
    rights, is_decision = (
        jax.tree.map(lambda array: array[node], tree.schedule.at_nodes),
        tree.schedule.is_decision[node],
    )
    holder_chance, issuer_chance = _chances(problem.exercise, plan.is_single_date[node])
    parity = now.parity(credit.stock(now))
    cash = 0 if rights.conversion_cash is None else rights.conversion_cash
    conversion = Offer(credit.conversion_value(now) + cash, (rights.convertible & is_decision).astype(float))

    def share(beyond: Array, is_watched: Array) -> Array:
        """Where a right is live, given how far parity is beyond its trigger."""
        beyond += _ROUNDING * parity
        if not shape.smooth:
            return (is_decision & (beyond > 0)).astype(float)
        # On a single date the share is that of the node's cell. Dividing once for both cases is much the faster.
        cell = jnp.where(node > 0, tree.spacing, _ROUNDING) * parity
        part, whole = _boundary_odds(tree, -beyond, parity)
        part = jnp.where(is_watched, part, jnp.clip(beyond + cell / 2, 0, cell))
        return is_decision * part / jnp.where(is_watched, whole, cell)

    calls, puts, forced = [], [], jnp.zeros(())
    for slot in range(shape.calls):
        amount, trigger, is_watched = (
            rights.calls.price[slot],
            rights.calls.trigger[slot],
            plan.watched_calls[node, slot],
        )
        forces = is_watched & rights.convertible & (trigger <= amount - cash)
        if shape.smooth:
            # A call that forces conversion is a boundary too, where the shares are worth the call price.
            forces &= called is None or forces_conversion(called)[node, slot]
            forced = jnp.maximum(forced, forces * boundary_share(tree, amount - conversion.amount, conversion.amount))
        call = jax.tree.map(lambda array, slot=slot: array[node, slot], called)
        amount, in_shares = (amount, 0.0) if call is None else called_value(problem, now, call)
        calls.append(Offer(amount, share(parity - trigger, is_watched), in_shares=in_shares))
    for slot in range(shape.puts):
        met = share(rights.puts.trigger[slot] - parity, plan.watched_puts[node, slot])
        puts.append(Offer(rights.puts.price[slot], met if shape.has_put_triggers else is_decision.astype(float)))

    hold, tracked = held
    if shape.smooth and calls:
        forced *= issuer_chance(hold - conversion.amount)
        hold += forced * (conversion.amount - hold)
    choose = functools.partial(
        decide,
        hold,
        conversion=conversion,
        calls=calls,
        puts=puts,
        holder_chance=holder_chance,
        issuer_chance=issuer_chance,
    )

    def blur(gain: Array) -> Array:
        return jnp.where((forced > 0) | (node == 0), 0, jnp.abs(jnp.gradient(gain, axis=1)))  # type: ignore[arg-type]

    decision = choose(blur=blur if shape.smooth and is_last else None)
    if isinstance(credit, SplitSpreadModel):
        tracked += forced * (credit.tracked_at("conversion", hold) - tracked)  # type: ignore[operator]
        sharp = decision.tracked(credit, tracked)
        if shape.smooth:
            # The tracked value jumps where a decision changes, and a derivative sees a jump only if it is spread out.
            # Spreading it at every step would move a free boundary, so only single dates spread the value itself.
            # Between them a gain is far from linear across a cell, and the many steps average out a narrower spread.
            part = jnp.where(plan.is_single_date[node], 1, _PART_OF_CELL)
            spread = choose(blur=lambda gain: part * blur(gain)).tracked(credit, tracked)
            tracked = spread + jnp.where(plan.is_single_date[node], 0, lax.stop_gradient(sharp - spread))
        else:
            tracked = sharp
    escape = _escape(tree, plan, node, rights) if shape.smooth else 0
    value, defaulted = at_barrier(tree, now, decision.value, rights.convertible, escape)
    alive, converted = 1 - defaulted, decision.converted + forced * decision.held
    endings = NodeEndings(alive * converted, alive * decision.called, alive * decision.put, defaulted)
    return LayerValues(value, tracked), endings


def _chances(policy: ExercisePolicy, is_single_date: Array) -> tuple[Chance, Chance]:
    def taken(chance: Chance, gain: Array) -> Array:
        own = chance(gain)
        return jnp.where(is_single_date | (own == 0) | (own == 1), own, gain > 0)

    if policy.is_sharp:
        return policy.holder_chance, policy.issuer_chance
    return functools.partial(taken, policy.holder_chance), functools.partial(taken, policy.issuer_chance)


def _escape(tree: Branching, plan: Plan, node: Array, rights: Rights) -> Array | float:
    """A holder who may put or convert at any moment sees a barrier coming, and can have this just before it."""
    credit = tree.problem.credit
    if (level := credit.barrier_level(tree.problem.today())) is None:
        return 0
    on_it = tree.market_state(node)._replace(state=jnp.asarray(level))
    parity = on_it.parity(credit.stock(on_it))
    may_put = plan.watched_puts[node] & (parity[..., None] < rights.puts.trigger)
    put = jnp.where(may_put, rights.puts.price, 0).max(axis=-1, initial=0)
    if rights.conversion_cash is None:  # Default pays the shares as it is.
        return put
    may_convert = rights.convertible & tree.schedule.is_decision[node] & ~plan.is_single_date[node]
    return jnp.maximum(put, may_convert * (credit.conversion_value(on_it) + rights.conversion_cash))


def at_barrier(
    tree: Branching, now: MarketState, value: Array, is_convertible: Array | bool, least: Array | float = 0
) -> tuple[Array, Array]:
    """The values once nodes at or below a barrier have defaulted, for at `least` so much, and the chance of that."""
    credit = tree.problem.credit
    level = credit.barrier_level(tree.problem.today())
    if level is None:
        return value, jnp.zeros_like(value)
    on_it = now._replace(state=jnp.asarray(level))
    paid = default_value(tree.problem, on_it, value, jnp.where(is_convertible, credit.conversion_value(on_it), 0))
    defaulted = boundary_share(tree, now.state - level, on_it.state)
    return value + defaulted * (jnp.maximum(paid, least) - value), jnp.broadcast_to(defaulted, value.shape)

"""Conversion, calls, puts and the barrier at one layer of a tree."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffcb.credit.base import Scene, SplitSpreadModel
from diffcb.engines.notice import Notice, called_value
from diffcb.engines.tree.frame import Frame
from diffcb.engines.tree.plan import Plan, Shape
from diffcb.exercise.base import ExercisePolicy
from diffcb.exercise.decision import Offer, decide, positive_share

_ROUNDING = 1e-12


class Values(NamedTuple):
    value: Float[Array, "rows nodes"]
    tracked: Float[Array, "rows nodes"] | None  # only under a `SplitSpreadModel`


class Endings(NamedTuple):
    """The chance of each at every node."""

    conversion: Float[Array, "rows nodes"]
    call: Float[Array, "rows nodes"]
    put: Float[Array, "rows nodes"]
    default: Float[Array, "rows nodes"]


def boundary_share(frame: Frame, gap: Array, level: Array) -> Array:
    """The chance of ending at a node that stands `gap` short of a boundary, `level` being its own position.

    A tree would otherwise see the boundary only at the next level of nodes. This chance gives the value that a branch
    cut short at the boundary would, so the error falls with the square of the spacing and leaves no sawtooth.
    """
    unit, staying = level * frame.unit_growth, frame.scheme.staying
    gap = jnp.clip(gap, 0, unit)
    return (unit - gap) / (unit + gap * ((1 + staying) / (1 - staying)))


def decided(
    frame: Frame, plan: Plan, shape: Shape, notice: Notice | None, node: Array, held: Values, *, is_last: bool = False
) -> tuple[Values, Endings]:
    """The values at a layer, given what they are if the bond lives on."""
    case, credit, scene = frame.case, frame.case.credit, frame.scene(node)
    rights, is_decision = (
        jax.tree.map(lambda array: array[node], frame.schedule.at_nodes),
        frame.schedule.is_decision[node],
    )
    policy = case.exercise if case.exercise.is_sharp or case.exercise.per_year else ExercisePolicy()
    parity = scene.parity(credit.stock(scene))
    conversion = Offer(credit.conversion_value(scene), (rights.convertible & is_decision).astype(float))

    def share(beyond: Array, is_watched: Array) -> Array:
        """Where a right is live, given how far parity is beyond its trigger."""
        beyond += _ROUNDING * parity
        if not shape.smooth:
            return (is_decision & (beyond > 0)).astype(float)
        cell = jnp.where(node > 0, frame.spacing, 0) * parity
        return is_decision * jnp.where(is_watched, boundary_share(frame, -beyond, parity), positive_share(beyond, cell))

    calls, puts, forced = [], [], jnp.zeros(())
    for slot in range(shape.calls):
        amount, trigger, is_watched = (
            rights.calls.price[slot],
            rights.calls.trigger[slot],
            plan.watched_calls[node, slot],
        )
        forces = is_watched & rights.convertible & (trigger <= amount)
        if shape.smooth:
            # A call that forces conversion is a boundary too, where the shares are worth the call price.
            forces &= notice is None or notice.years[node, slot] <= 0
            forced = jnp.maximum(forced, forces * boundary_share(frame, amount - conversion.amount, conversion.amount))
        if notice is not None:
            amount = called_value(case, scene, jax.tree.map(lambda array, slot=slot: array[node, slot], notice))
        calls.append(Offer(amount, share(parity - trigger, is_watched)))
    for slot in range(shape.puts):
        puts.append(
            Offer(rights.puts.price[slot], share(rights.puts.trigger[slot] - parity, plan.watched_puts[node, slot]))
        )

    hold, tracked = held
    if shape.smooth and calls:
        forced *= policy.issuer_chance(hold - conversion.amount)
        hold += forced * (conversion.amount - hold)
    choose = functools.partial(
        decide,
        hold,
        conversion=conversion,
        calls=calls,
        puts=puts,
        holder_chance=policy.holder_chance,
        issuer_chance=policy.issuer_chance,
    )

    def blur(gain: Array) -> Array:
        return jnp.where((forced > 0) | (node == 0), 0, jnp.abs(jnp.gradient(gain, axis=1)))  # type: ignore[arg-type]

    decision = choose(blur=blur if shape.smooth and is_last else None)
    if isinstance(credit, SplitSpreadModel):
        # The tracked value jumps where a decision changes, and a derivative sees a jump only if it is spread out.
        tracked += forced * (credit.tracked_at("conversion", hold) - tracked)  # type: ignore[operator]
        tracked = (choose(blur=blur) if shape.smooth else decision).tracked(credit, tracked)
    endings = Endings(decision.converted + forced * decision.held, decision.called, decision.put, jnp.zeros_like(hold))
    value, defaulted = at_barrier(frame, scene, decision.value, rights.convertible)
    return Values(value, tracked), Endings(
        *(chance * (1 - defaulted) for chance in endings[:3]), endings.default + defaulted
    )


def at_barrier(frame: Frame, scene: Scene, value: Array, is_convertible: Array | bool) -> tuple[Array, Array]:
    """The values once nodes at or below a barrier have defaulted, and the chance that each has."""
    credit = frame.case.credit
    level = credit.barrier_level(frame.case.today())
    if level is None:
        return value, jnp.zeros(())
    on_it = scene._replace(state=jnp.asarray(level))
    paid = credit.default_value(on_it, value, jnp.where(is_convertible, credit.conversion_value(on_it), 0))
    defaulted = boundary_share(frame, scene.state - level, on_it.state)
    return value + defaulted * (paid - value), defaulted

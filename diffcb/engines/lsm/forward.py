"""Values the fitted policy on fresh paths, one replicate at a time."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from diffcb.engines.lsm import memory as clauses
from diffcb.engines.lsm.backward import each_node, start_of
from diffcb.engines.lsm.choice import ExerciseChoice, choose
from diffcb.engines.lsm.draws import Draws
from diffcb.engines.lsm.memory import Marks, PathMemory
from diffcb.engines.lsm.motion import (
    PathMove,
    Paths,
    PathState,
    StepPayout,
    advance,
    level_after,
    local_at,
    payout_of,
)
from diffcb.engines.lsm.regression import ContinuationValue, Regression
from diffcb.engines.lsm.simulation import Node, Simulation

_SHORTEST_SCORED_STEP = 0.1
"""As a share of the mean step. The score of a shorter one would be mostly noise, so the next step takes it on."""


class PathEndings(NamedTuple):
    """The chances of each ending so far, and the years lived."""

    alive: Array
    conversion: Array
    call: Array
    put: Array
    default: Array
    redemption: Array
    life: Array


class PathValue(NamedTuple):
    """A path is worth `cash` + `weight` × the bond's value from here on."""

    cash: Paths
    weight: Paths

    def then(self, cash: Array, weight: Array | float = 1.0) -> "PathValue":
        return PathValue(self.cash + self.weight * cash, self.weight * weight)

    def scored(self, score: Paths, expected: Paths) -> "PathValue":
        """With a likelihood ratio of 1 + `score`, which is zero but for its derivative, on what was not expected."""
        return self.then(-score * lax.stop_gradient(expected), 1 + score)


def value_of_holding(
    simulation: Simulation, fits: Regression, replicates: int, offset: Float[Array, ""], with_endings: bool = False
) -> tuple[Float[Array, " replicates"], PathEndings | None]:
    """Each replicate's mean, before today's decision. `offset` is added to the log of today's stock."""

    def visit(state: tuple[PathState, PathMemory, PathValue, PathEndings | None], inputs: Any) -> tuple[Any, None]:
        (point, memories, path_value, endings), (index, (shocks, uniforms)) = state, inputs
        node, shocks = simulation.node(index), list(shocks.astype(float))
        point, memories, draw = clauses.observe(simulation, node, point, memories, uniforms)
        holding, marks = (
            ContinuationValue(jax.tree.map(lambda array: array[index], fits), point),
            clauses.marks_of(node, memories),
        )
        if draw is not None:
            luck, chance = holding.luck(draw, marks), 1 - draw.other_chance
            score = _change(chance) / lax.stop_gradient(chance)
            path_value = path_value.scored(score, holding.estimate(marks).value - luck).then(-luck)

        choice, memories = _choose(simulation, node, point, memories, holding, marks)
        path_value, marks = path_value.then(choice.cash, choice.weight), clauses.marks_of(node, memories)
        hold = holding.estimate(marks).value
        if simulation.shape.has_reset_trigger:
            shocks[0], score = _pinned(simulation, node, point, shocks[0])
            path_value = path_value.scored(score, hold)
        move = advance(simulation, node, point, shocks)
        gain = holding.hedge(simulation, node, move, marks)
        payout = payout_of(simulation, node, move, (hold, hold + gain), clauses.on_shares(memories))
        path_value = path_value.then(payout.cash - gain, payout.weight)
        endings = endings and _endings_after(simulation, endings, node, choice, move, payout)
        return (move.landed, memories, path_value, endings), None

    def replicate(stream: Array) -> tuple[Array, PathEndings | None]:
        draws, chances = Draws(simulation.plan.net, stream, 1), simulation.chances
        start, zero = start_of(simulation, draws.paths), jnp.zeros(draws.paths)
        endings = PathEndings(zero + 1, *[zero] * 6) if with_endings else None
        memories = clauses.memories_today(simulation, draws.paths)
        state = (start._replace(level=start.level + offset), memories, PathValue(zero, zero + 1), endings)
        state = each_node(simulation, visit, state, lambda s: (draws.shocks(s), draws.uniforms(s, chances)))[0]
        return jax.tree.map(jnp.mean, (state[2].cash, state[3]))

    values, endings = lax.map(jax.checkpoint(replicate, prevent_cse=False), 1 + jnp.arange(replicates))
    return values, jax.tree.map(jnp.mean, endings)


def _choose(
    simulation: Simulation, node: Node, point: PathState, memories: PathMemory, holding: ContinuationValue, marks: Marks
) -> tuple[ExerciseChoice, PathMemory]:
    """The part of a bundle that has met a trigger and the part that has not each decide on their own estimate."""
    if not node.calls:
        return choose(simulation, node, point, holding.estimate(marks).value, [], []), memories
    calls, puts = clauses.open_shares(node, memories, point.level)
    slots = list(zip((*node.calls, *node.puts), (*calls, *puts), strict=True))
    met = functools.reduce(jnp.maximum, [right.is_conditional * share for right, share in slots])
    per_met, per_rest = 1 / jnp.maximum(met, 1e-9), 1 / jnp.maximum(1 - met, 1e-9)

    def part(is_met: bool) -> ExerciseChoice:
        shares = [jnp.where(right.is_conditional, share * per_met if is_met else 0, 1) for right, share in slots]
        states = {
            name: jnp.minimum(mark * per_met, 1) if is_met else jnp.maximum(mark - met, 0) * per_rest
            for name, mark in marks.items()
            if name.endswith(" on")
        }
        hold = holding.estimate(marks | lax.stop_gradient(states)).value
        return choose(simulation, node, point, hold, shares[: len(calls)], shares[len(calls) :])

    if_met, if_not = part(True), part(False)
    choice = ExerciseChoice(*(other + met * (one - other) for one, other in zip(if_met, if_not, strict=True)))
    return choice, clauses.used_up(node, memories, (calls, puts), if_met.ended)


def _change(value: Array) -> Array:
    return value - lax.stop_gradient(value)


def _pinned(simulation: Simulation, node: Node, point: PathState, shock: Paths) -> tuple[Paths, Paths]:
    """The same shock, with the derivative that pins the path against a reset's trigger, and the score of that change.

    A reset cannot happen in part, so derivatives come from the likelihood of a path that stays put.
    """
    is_ahead, trigger = jnp.zeros((), bool), jnp.zeros(())
    for reset in node.resets:
        is_ahead, trigger = is_ahead | reset.is_ahead, jnp.where(reset.is_ahead, reset.next_trigger, trigger)
    mean_step = simulation.schedule.times[-1] / (simulation.shape.nodes - simulation.plan.today)
    is_scored = is_ahead & (node.span > _SHORTEST_SCORED_STEP * mean_step)
    local = local_at(simulation, node, point)
    deviation = local.deviation
    per_deviation = lax.stop_gradient(is_scored / deviation)
    level = level_after(simulation, node, point, local, shock)
    change = -_change(level - trigger) * per_deviation
    return shock + change, -shock * change - _change(deviation) * per_deviation


def _endings_after(
    simulation: Simulation, endings: PathEndings, node: Node, choice: ExerciseChoice, move: PathMove, payout: StepPayout
) -> PathEndings:
    alive = endings.alive
    held, matured = (alive * (1 - choice.ended) * flag for flag in (~node.is_last, node.is_last))
    in_shares = matured * ("final_shares" in simulation.problem.parts)
    defaults, (_, ends) = (move.before.intensity + move.after.intensity) / 2, move.before.payments or (0, [])
    intensity = defaults + sum(end.intensity for end in ends)
    survived = held * jnp.exp(-intensity * payout.years)
    ended = (held - survived) / (intensity + 1e-30)
    puts = ended * sum(end.intensity * end.in_cash for end in ends)
    return PathEndings(
        alive=survived * (1 - payout.forced - payout.knocked_out),
        conversion=endings.conversion
        + alive * choice.converted
        + in_shares
        + survived * payout.forced
        + ended * (intensity - defaults)
        - puts,
        call=endings.call + alive * choice.called,
        put=endings.put + alive * choice.put + puts,
        default=endings.default + ended * defaults + survived * payout.knocked_out,
        redemption=endings.redemption + matured - in_shares,
        life=endings.life + (held + survived) / 2 * payout.years,
    )

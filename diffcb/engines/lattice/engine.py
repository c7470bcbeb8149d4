from typing import TYPE_CHECKING, Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from diffcb import limits
from diffcb.contract.calendar import Calendar
from diffcb.credit.base import SplitSpreadModel
from diffcb.engines.base import Engine, Valuation, Wanted
from diffcb.engines.case import Case, second_factor
from diffcb.engines.lattice import floor, readout, riders
from diffcb.engines.lattice.march import march
from diffcb.engines.lattice.plan import Plan, Shape, plan_of, shapes_of
from diffcb.engines.lattice.problem import Problem, fitted
from diffcb.errors import InputError
from diffcb.fields import field

if TYPE_CHECKING:
    from diffcb.deal import Deal

_BLOCK, _BLOCK_CELLS = 128, 128 * 100 * 2
_LADDER_REACH = 0.15  # of the way from the spot to the grid's end
_LARGE_GRID_ERROR = 0.1
_COARSE = (
    "the grid is coarse for this bond, so the price may be off by more than a cent; raise engine.nodes and engine.steps"
)


class Lattice(Engine):
    """Finite differences in one or two factors, which converge to the continuous model."""

    nodes: int | None = field(None, at_least=16, at_most=limits.NODES, static=True)
    steps: int | None = field(None, at_least=2, at_most=limits.STEPS, static=True)
    counts: Literal["approximate", "exact"] = field("approximate", static=True)

    def notes(self, calendar: Calendar, example: "Deal") -> dict[str, Bool[np.ndarray, " bonds"]]:
        notes: dict[str, Any] = {
            "resets are not valued; the lsm engine values them": calendar.resets.is_live.any(axis=1)
        }
        for kind, clauses in (("call", calendar.calls), ("put", calendar.puts)):
            is_counted = ((clauses.days > 0) & clauses.is_live).any(axis=1) & (self.counts == "approximate")
            notes[f"the {kind}'s count of days in a window is approximated by an equivalent trigger"] = is_counted
        if not example.credit.state_is_stock:
            is_live = np.concatenate([calendar.calls.is_live, calendar.puts.is_live], axis=1)
            is_triggered = np.concatenate([calendar.calls.is_triggered, calendar.puts.is_triggered], axis=1)
            notes["the implied stock values other debt as if no call or put ended the bond"] = is_live.any(axis=1)
            notes["triggers watch an approximation to the share price"] = (is_live & is_triggered).any(axis=1)
        if not example.exercise.is_sharp:
            note = "the exercise policy mixes only choices on single dates; give exercise.per_year to mix them all"
            notes[note] = calendar.decisions_per_year == 0
        return notes

    def shapes(self, calendar: Calendar, example: "Deal") -> list[Shape | InputError]:
        has_factor = second_factor(example) is not None
        # A split spread's tracked part jumps at a free boundary, which leaves an error of first order. Under a state
        # other than the stock, triggers drift across the nodes.
        is_rough = isinstance(example.credit, SplitSpreadModel) or not example.credit.state_is_stock
        return shapes_of(
            calendar,
            nodes=self.nodes,
            steps=self.steps,
            exact_counts=self.counts == "exact",
            has_factor=has_factor,
            fineness=1 + (is_rough and not has_factor),
        )

    def plan(self, calendar: Calendar, shape: Shape) -> Plan:
        return plan_of(calendar, shape)

    def block_size(self, shape: Shape) -> int:
        """As many as keep a sweep's arrays in the cache, and a block's time short of a second."""
        cells = 2 * shape.nodes * shape.columns
        most = min(_BLOCK, _BLOCK_CELLS // cells, 200 * _BLOCK_CELLS // (cells * shape.steps))
        return 1 << max(most, 1).bit_length() - 1

    def value(self, case: Case, plan: Plan, shape: Shape, wanted: Wanted) -> Valuation:
        problems = _problems(case, plan, shape)
        coarse, fine = (_at_spot(problem, plan, wanted) for problem in problems)
        held, tomorrow, endings = jax.tree.map(_extrapolated, coarse, fine)

        problem, layer, spot = problems[1], plan.first_layer, readout.spot_of(problems[1])
        (price, slope, curvature), decision = readout.decided_at_spot(problem, layer, 0, spot, held)
        outputs = {"grid_error": decision.held * jnp.abs(fine[0][0] - coarse[0][0]) / 3}
        if endings is not None:
            endings = riders.endings_after(decision, endings[:, None, None, None])[:, 0, 0, 0]
            chances = jnp.maximum(endings[:-1], 0)
            outputs |= dict(
                zip(riders.ENDING_NAMES, [*chances / chances.sum(axis=0), jnp.maximum(endings[-1], 0)], strict=True)
            )
        if tomorrow is not None:
            node = problem.times.tomorrow
            paid = jnp.where(jnp.arange(2 * shape.steps)[:, None] < node, problem.schedule.coupon, 0).sum(axis=0)
            paid += problem.schedule.flow[0] * jnp.take_along_axis(problem.schedule.times, node[None], axis=0)[0]
            fixed = lax.stop_gradient(readout.decided_at_spot(problem, layer, node, spot, tomorrow))
            tomorrow = fixed[0][0] + paid
        return Valuation(
            price, slope, curvature, tomorrow, outputs, {_COARSE: outputs["grid_error"] > _LARGE_GRID_ERROR}
        )

    def ladder(
        self, case: Case, plan: Plan, shape: Shape, spots: Float[Array, "bonds rungs"]
    ) -> tuple[Float[Array, "bonds rungs"], Bool[Array, "bonds rungs"]]:
        if not case.credit.state_is_stock:
            return super().ladder(case, plan, shape, spots)
        problems, layer = _problems(case, plan, shape), plan.first_layer
        solved = [march(problem, Wanted()).today.values for problem in problems]

        def price(spot: Array) -> Array:
            held = (
                readout.held_at_spot(p, layer, values, spot, True) for p, values in zip(problems, solved, strict=True)
            )
            return readout.decided_at_spot(problems[1], layer, 0, spot, _extrapolated(*held))[0][0]

        own = case.market.spot[:, None]
        low, high = (_LADDER_REACH * jnp.log(problems[1].states[end, 0, 0, :, None] / own) for end in (0, -1))
        return jax.vmap(price, 1, 1)(spots), (low <= jnp.log(spots / own)) & (jnp.log(spots / own) <= high)

    def bond_floor(self, case: Case, plan: Plan, shape: Shape) -> Float[Array, " bonds"]:
        if floor.needs_grid(case):
            return self.value(case, *floor.without_rights(plan, shape), Wanted()).price
        return jax.vmap(floor.by_discounting)(case, plan.fine(shape).timeline)


def _problems(case: Case, plan: Plan, shape: Shape) -> list[Problem]:
    case = fitted(case, plan, shape)
    return [Problem(case, plan, shape, refinement) for refinement in (1, 2)]


def _extrapolated(coarse: Array, fine: Array) -> Array:
    return fine + (fine - coarse) / 3


def _at_spot(problem: Problem, plan: Plan, wanted: Wanted) -> tuple[Any, Any, Any]:
    """One grid's values of holding on today and tomorrow, and its endings."""
    layer, (today, tomorrow, _) = plan.first_layer, march(problem, wanted)
    endings, spot = None, readout.spot_of(problem)
    if today.endings is not None:
        line = readout.line_of(problem, layer, True)
        endings = jax.vmap(lambda v: readout.interpolate(line, readout.on_line(problem, layer, v), spot)[0])(
            today.endings
        )
    later = None if tomorrow is None else readout.held_at_spot(problem, layer, tomorrow, spot, False)
    return readout.held_at_spot(problem, layer, today.values, spot, True), later, endings

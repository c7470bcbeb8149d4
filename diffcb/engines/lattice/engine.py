from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from diffcb.contract.clauses.base import PARTS, RATIO, TESTS
from diffcb.contract.dates import ContractDates
from diffcb.engines.base import Engine, Valuation, Wanted, unless_lost
from diffcb.engines.lattice import claims, floor, readout
from diffcb.engines.lattice.grid import StockGrid
from diffcb.engines.lattice.nested import NestedGrids, extrapolated
from diffcb.engines.lattice.plan import (
    MOST_PUT_TRIGGERS,
    RATIO_PARTS,
    Plan,
    Shape,
    is_rough,
    plan_of,
    shapes_of,
    triggered_put_windows,
    values_resets,
)
from diffcb.engines.lattice.ratios import Floors, may_outgrow_layers
from diffcb.engines.lattice.rollback import roll_back
from diffcb.problem.decision import Decision
from diffcb.problem.pricing import Models, PricingProblem
from diffcb.schema import limits
from diffcb.schema.errors import InputError
from diffcb.schema.fields import field

_BLOCK, _BLOCK_CELLS = 64, 25_600
_LADDER_REACH = 0.15  # of the way from the spot to the grid's end
_LARGE_GRID_ERROR = 0.03
_SLIGHT = "for about a cent at worst, which --tolerance avoids"
_MEAN_RATIO = f"the ratio after protected dividends is approximated by its mean at each stock price, {_SLIGHT}"
_CAPPED_RATIO = (
    "the stock may fall as low as its dividends, where the protected ratio is taken to stop rising, "
    "so the price may be off by tenths of a point"
)
_MANY_FLOORS = (
    "some of the resets' floors fall between the lattice's layers, so the price may be off by a tenth of a point; "
    "the lsm engine follows them all"
)
_MANY_PUTS = (
    f"only the first {MOST_PUT_TRIGGERS} puts' triggers get a node, "
    "so if later ones differ the price may be off by a tenth of a point; raise engine.nodes"
)
COARSE = (
    "the grid is coarse for this bond, so the price may be off by more than three cents; "
    "price it with --tolerance, or raise engine.nodes and engine.steps"
)


class Lattice(Engine):
    """Finite differences in one or two factors, which converge to the continuous model."""

    nodes: int | None = field(None, at_least=16, at_most=limits.NODES, static=True)
    steps: int | None = field(None, at_least=2, at_most=limits.STEPS, static=True)
    counts: Literal["approximate", "exact"] = field("approximate", static=True)

    parts: ClassVar[frozenset[str]] = frozenset(PARTS)

    def objection(self, example: Models) -> InputError | None:
        for part in example.parts.keys() & RATIO_PARTS if example.credit.has_barrier() else ():
            return InputError(
                example.parts[part], "the lattice cannot follow a default barrier while the ratio changes"
            )
        return None

    def _forgets(self, example: Models) -> frozenset[str]:
        """Only the default grid does, so that finer ones converge to the contract's own value."""
        is_default = self.nodes is None and self.steps is None and self.counts == "approximate"
        return example.slight_memories if is_default else frozenset()

    def notes(self, contract: ContractDates, example: Models) -> dict[str, Bool[np.ndarray, " bonds"]]:
        resets, notes = contract.resets, dict[str, Any]()
        if values_resets(example):
            note = (
                "the reset's count of days and its probability are approximated by an equivalent trigger and intensity"
            )
            notes[note] = (resets.is_live & (resets.days > 0)).any(axis=1)
        else:
            notes["resets are not valued under this credit model; the lsm engine may"] = resets.is_live.any(axis=1)
        for kind, clauses in (("call", contract.calls), ("put", contract.puts)):
            is_counted = ((clauses.days > 0) & clauses.is_live).any(axis=1) & (self.counts == "approximate")
            notes[f"the {kind}'s count of days in a window is approximated by an equivalent trigger"] = is_counted
        has_many_puts = triggered_put_windows(contract.puts).sum(axis=1) > MOST_PUT_TRIGGERS
        notes[_MANY_PUTS] = has_many_puts & (contract.decisions_per_year == 0)
        if TESTS in self._forgets(example) and contract.conversion_tests is not None:
            note = f"tests of conversion after the next are approximated by a continuous trigger, {_SLIGHT}"
            notes[note] = np.isfinite(contract.conversion_tests.times()).any(axis=1)
        if not example.credit.state_is_stock:
            is_live = np.concatenate([contract.calls.is_live, contract.puts.is_live], axis=1)
            is_triggered = np.concatenate([contract.calls.is_triggered, contract.puts.is_triggered], axis=1)
            notes["the implied stock values other debt as if no call or put ended the bond"] = is_live.any(axis=1)
            notes["triggers watch an approximation to the share price"] = (is_live & is_triggered).any(axis=1)
        if not example.exercise.is_sharp:
            note = "the exercise policy makes only choices on single dates; give exercise.per_year for it to make all"
            notes[note] = contract.decisions_per_year == 0
        return notes

    def shapes(self, contract: ContractDates, example: Models) -> list[Shape | InputError]:
        shapes = shapes_of(
            contract,
            example,
            self.nodes,
            self.steps,
            exact_counts=self.counts == "exact",
            forgets=self._forgets(example),
        )
        if "principal" not in example.parts:
            return shapes
        cause = "the lattice cannot remember a trigger that accretes, for a latch or an exact count; use the lsm engine"
        refusal = InputError(example.parts["principal"], cause)
        return [refusal if any(m.kind != TESTS for m in getattr(s, "memories", ())) else s for s in shapes]

    def plan(self, contract: ContractDates, shape: Shape) -> Plan:
        return plan_of(contract, shape)

    def block_size(self, shape: Shape) -> int:
        """As many as keep a sweep's arrays in the cache, and a block's time short of a second."""
        cells = 2 * shape.nodes * shape.columns
        arrays = 4 if shape.has_dividends or shape.has_notice else 1  # They keep several times as many at hand.
        most = min(_BLOCK, _BLOCK_CELLS // (cells * arrays), 200 * _BLOCK_CELLS // (cells * shape.steps))
        return 1 << max(most, 1).bit_length() - 1

    def value(self, problem: PricingProblem, plan: Plan, shape: Shape, wanted: Wanted) -> Valuation:
        grids, layer = NestedGrids.of(problem, plan, shape), plan.first_layer
        mesh, (spot, later_spot) = grids.fine, jax.vmap(readout.spots_of, (0, -1))(grids.problem, grids.fine)
        coarse, fine = grids.solved(lambda grid: _at_spots(grid, layer, spot, later_spot, wanted), wanted.is_quick)
        held, tomorrow, endings = extrapolated(coarse, fine)

        (price, slope, curvature), decision = readout.decided_at_spot(grids, layer, 0, spot, held)
        outputs = {"grid_error": _grid_error(decision, coarse[0], fine[0])}
        if endings is not None:
            endings = claims.endings_after(decision, endings[:, None, None, None])[:, 0, 0, 0]
            chances = jnp.maximum(endings[:-1], 0)
            outputs |= dict(
                zip(claims.ENDING_NAMES, [*chances / chances.sum(axis=0), jnp.maximum(endings[-1], 0)], strict=True)
            )
        if tomorrow is not None:
            node = mesh.tomorrow_node
            paid = jnp.where(jnp.arange(2 * shape.steps)[:, None] < node, mesh.schedule.coupon, 0).sum(axis=0)
            paid += mesh.schedule.flow[0] * mesh.tomorrow
            tomorrow = lax.stop_gradient(readout.decided_at_spot(grids, layer, node, later_spot, tomorrow)[0][0]) + paid
        notes = {COARSE: _is_coarse(problem, outputs["grid_error"])}
        if mesh.mean_adjustment is not None:
            notes[_MEAN_RATIO] = mesh.mean_adjustment.at_spot[-1] > 0
        elif mesh.ratios > 1 and "ratio_growth" in problem.parts:
            notes[_CAPPED_RATIO] = jax.vmap(may_outgrow_layers, (0, -1))(problem, mesh.schedule)
        if shape.reset_floors:
            floors = jax.vmap(Floors.of, (0, 0, -1))(problem, plan, mesh.schedule.times)
            notes[_MANY_FLOORS] = floors.rank.max(axis=1) >= shape.reset_floors
        return Valuation(unless_lost(price, outputs["grid_error"]), slope, curvature, tomorrow, outputs, notes)

    def ladder(
        self, problem: PricingProblem, plan: Plan, shape: Shape, spots: Float[Array, "bonds rungs"]
    ) -> tuple[Float[Array, "bonds rungs"], Bool[Array, "bonds rungs"]]:
        if not problem.credit.state_is_stock or RATIO in shape.forgets:  # The mean ratio depends on the spot.
            return super().ladder(problem, plan, shape, spots)
        grids, layer = NestedGrids.of(problem, plan, shape), plan.first_layer

        def held(grid: StockGrid) -> Float[Array, "1 bonds rungs"]:
            values = roll_back(grid, Wanted()).today.values
            return jax.vmap(lambda spot: readout.held_at_spot(grid, layer, values, spot, True)[:1], -1, -1)(spots)

        def price(spot: Array, coarse: Array, fine: Array) -> tuple[Array, Array]:
            (value,), decision = readout.decided_at_spot(grids, layer, 0, spot, extrapolated(coarse, fine))
            return value, _grid_error(decision, coarse, fine)

        prices, errors = jax.vmap(price, -1, -1)(spots, *grids.solved(held, self.is_quick(problem, shape)))
        own = problem.market.spot[:, None]
        # The very lowest node may be that of failed shares.
        low, high = (_LADDER_REACH * jnp.log(grids.fine.states[end, 0, 0, :, None] / own) for end in (1, -1))
        is_within = (low <= jnp.log(spots / own)) & (jnp.log(spots / own) <= high)
        # A rung that is priced on its own gets its own note, or error.
        return prices, is_within & ~_is_coarse(problem, errors)

    def bond_floor(self, problem: PricingProblem, plan: Plan, shape: Shape) -> Float[Array, " bonds"]:
        problem = problem.straight()
        if floor.needs_grid(problem):
            wanted = Wanted(is_quick=self.is_quick(problem, shape))
            return self.value(problem, *floor.without_rights(plan, shape), wanted).price
        return jax.vmap(floor.by_discounting)(problem, plan.fine(shape).time_grid)


def _grid_error(decision: Decision, coarse: Array, fine: Array) -> Float[Array, " bonds"]:
    """From each grid's value of holding on, which is its first row.

    A put or a conversion today is exact, unless one of the grids would hold on.
    """
    is_given_up = extrapolated(coarse[0], fine[0]) < decision.value
    forgone = jnp.where(is_given_up, jnp.maximum(jnp.maximum(coarse[0], fine[0]) - decision.value, 0), 0)
    return (decision.held * jnp.abs(fine[0] - coarse[0]) + (1 - decision.held) * forgone) / 3


def _is_coarse(problem: PricingProblem, error: Array) -> Array:
    """Extrapolation leaves twice the estimate of an error that is of first order, as a rough model's can be."""
    return (1 + is_rough(problem.credit)) * error > _LARGE_GRID_ERROR


def _at_spots(grid: StockGrid, layer: Array, spot: Array, later_spot: Array, wanted: Wanted) -> tuple[Any, Any, Any]:
    """One grid's values of holding on today and tomorrow, and its endings."""
    (today, tomorrow, _), endings = roll_back(grid, wanted), None
    if today.endings is not None:
        line = readout.line_of(grid, layer, True)
        endings = jax.vmap(lambda v: readout.interpolate(line, readout.on_line(grid, layer, v), spot)[0])(today.endings)
    later = None if tomorrow is None else readout.held_at_spot(grid, layer, tomorrow, later_spot, False)[:1]
    return readout.held_at_spot(grid, layer, today.values, spot, True), later, endings

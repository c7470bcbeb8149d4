import functools
from typing import Any, ClassVar

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from diffcb.contract.clauses.base import PARTS
from diffcb.contract.coupons.schedule import SAME_TIME
from diffcb.contract.dates import ONE_DAY, ContractDates
from diffcb.credit.base import SplitSpreadModel
from diffcb.engines.base import Engine, Valuation, Wanted
from diffcb.engines.lattice.engine import Lattice
from diffcb.engines.lsm.plan import Plan, Shape, plan_of, shape_of
from diffcb.engines.lsm.readout import valuation_of
from diffcb.engines.lsm.simulation import simulation_of
from diffcb.engines.lsm.times import DECISIONS_A_YEAR, MOST_ADDED
from diffcb.numerics.platforms import by_platform
from diffcb.problem.pricing import Models, PricingProblem, second_factor
from diffcb.schema.errors import InputError
from diffcb.schema.fields import field

_FLOOR = Lattice()


class LeastSquaresMonteCarlo(Engine):
    """Smoothed least-squares Monte Carlo, for clauses that depend on the path.

    `smoothing` is the width of the band over which a trigger is met, in deviations of the stock between two looks.
    """

    paths: int = field(32_768, at_least=256, at_most=2**24, static=True)
    seed: int = field(0, at_least=0, below=2**53, static=True)
    smoothing: float = field(0.5, at_least=0, at_most=4, static=True)

    needs_fusion_emitters: ClassVar[bool] = True
    parts: ClassVar[frozenset[str]] = frozenset(PARTS)

    def objection(self, example: Models) -> InputError | None:
        if isinstance(example.credit, SplitSpreadModel):
            return InputError("credit.model", "lsm cannot value a spread that discounts only part of the bond")
        if not example.credit.state_is_stock:
            return InputError("credit.model", "lsm cannot value a model whose state is not the stock")
        return None

    def notes(self, contract: ContractDates, example: Models) -> dict[str, Bool[np.ndarray, " bonds"]]:
        is_continuous, resets = contract.decisions_per_year == 0, contract.resets
        is_triggered = resets.is_live & resets.is_triggered
        bare = (is_triggered & ~resets.is_dated & (resets.window == 1)).any(axis=1)
        grid = f"continuous decisions are made at each event and close, and {DECISIONS_A_YEAR} or more times a year"
        notes = {
            grid: is_continuous & (contract.maturity * DECISIONS_A_YEAR <= MOST_ADDED),
            f"continuous decisions are made at each event and close, and on {MOST_ADDED:,} or more dates": is_continuous
            & (contract.maturity * DECISIONS_A_YEAR > MOST_ADDED),
            "a reset's trigger without days is read at each close": bare,
            "theta leaves out the dividend or the change of ratio that is due by tomorrow": (
                (contract.jumps <= ONE_DAY + SAME_TIME).any(axis=1)
            ),
            "a derivative in one reset's trigger moves the triggers of those that overlap it too": (
                resets._replace(start=np.where(is_triggered, resets.start, np.inf)).most_at_once() > 1
            ),
        }
        if contract.conversion_tests is not None:
            notes["derivatives miss the effect of crossing the conversion trigger"] = contract.maturity > 0
        if not example.exercise.is_sharp:
            notes["continuous decisions are optimal; give exercise.per_year for the policy to make them"] = (
                is_continuous
            )
        if self.smoothing == 0:
            has_trigger = [(kind.is_live & kind.is_triggered).any(axis=1) for kind in (contract.calls, contract.puts)]
            notes["without smoothing, derivatives miss the effect of crossing a trigger"] = np.any(has_trigger, axis=0)
        return notes

    def shapes(self, contract: ContractDates, example: Models) -> list[Shape | InputError]:
        has_factor = second_factor(example) is not None

        def shape(row: int, floor: Any) -> Shape | InputError:
            if "wipe_out" in example.parts and contract.resets.is_live[row].any():
                return InputError("market.stock_hazard", "lsm cannot value it beside a reset")
            return floor if isinstance(floor, InputError) else shape_of(contract.take([row]), 1 + has_factor, floor)

        return [shape(row, floor) for row, floor in enumerate(_FLOOR.shapes(contract.straight(), example))]

    def plan(self, contract: ContractDates, shape: Shape) -> tuple[Plan, Any]:
        plans = [plan_of(contract.take([row]), shape, self.paths, self.seed) for row in range(len(contract.maturity))]
        floor: Any = shape.floor
        return jax.tree.map(lambda *arrays: np.stack(arrays), *plans), _FLOOR.plan(contract.straight(), floor)

    def value(self, problem: PricingProblem, plan: tuple[Plan, Any], shape: Shape, wanted: Wanted) -> Valuation:
        def one(bond: tuple[PricingProblem, Plan]) -> Valuation:
            return valuation_of(simulation_of(*bond, shape, self.smoothing), wanted, self.paths)

        in_turn, bonds = functools.partial(lax.map, one), (problem, plan[0])
        return in_turn(bonds) if len(problem.maturity) == 1 else by_platform(in_turn, jax.vmap(one), bonds)

    def bond_floor(self, problem: PricingProblem, plan: tuple[Plan, Any], shape: Shape) -> Float[Array, " bonds"]:
        floor: Any = shape.floor
        return _FLOOR.bond_floor(problem, plan[1], floor)

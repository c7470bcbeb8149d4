"""The `tree` engine."""

from collections.abc import Sequence
from typing import ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from diffcb.contract.clauses.base import PARTS
from diffcb.contract.coupons.schedule import SAME_TIME
from diffcb.contract.dates import ONE_DAY, ContractDates
from diffcb.credit.base import SplitSpreadModel
from diffcb.engines.base import Engine, Valuation, Wanted
from diffcb.engines.tree.plan import Plan, Shape, nearest_node, on_nodes, plan_of
from diffcb.engines.tree.rollback import BONDS
from diffcb.engines.tree.valuation import floor_of, valuation_of
from diffcb.equity.base import Lognormal
from diffcb.problem.pricing import Models, PricingProblem, second_factor
from diffcb.schema import limits
from diffcb.schema.errors import InputError
from diffcb.schema.fields import field

_DEFAULT_STEPS = {1: 1000, 2: 250}
_MOST_STEPS_IN_TWO_FACTORS = 2000
_MOST_CLAUSES_AT_A_NODE = 16
_MOST_COUPONS_BY_STEPS = 20_000_000
# The longest trees that are plain by default. A split spread's derivatives are biased on a plain tree of any length.
_MOST_PLAIN_STEPS, _MOST_PLAIN_SPLIT_STEPS = 200, 20


_LEFT_OUT = {
    *("growth", "growth_for_default", "wipe_out", "sudden_ends", "scheduled_ratio", "ratio_growth"),
    *("conversion_trigger", "dividend", "paid_yield"),
}


class Tree(Engine):
    """The papers' trees, with equal steps, decisions at every node and recovery at the step's end.

    With `smooth`, triggers and calls act between the nodes too. Short trees do without it unless asked.
    """

    steps: int | None = field(None, at_least=1, at_most=limits.STEPS, static=True)
    scheme: Literal["crr", "takahashi", "ritchken"] = field("crr", static=True)
    smooth: bool | None = field(None, static=True)

    parts: ClassVar[frozenset[str]] = frozenset(PARTS - _LEFT_OUT)

    def objection(self, example: Models) -> InputError | None:
        credit, factor = example.credit, second_factor(example)
        has_barrier = credit.has_barrier()
        if type(example.equity) is not Lognormal:
            return InputError("equity.model", "the tree's nodes are laid out for one volatility, so it needs lognormal")
        if not credit.state_is_stock:
            return InputError("engine.model", "the tree branches on the stock, and this credit model has another state")
        if factor is not None and not factor.is_gaussian:
            return InputError("engine.model", "the tree needs a rate model whose factor is Gaussian")
        if factor is not None and self.scheme != "crr":
            return InputError("engine.scheme", f"{self.scheme} has one factor, and these models need two: use crr")
        if self.scheme == "ritchken" and not has_barrier:
            return InputError("engine.scheme", "ritchken lays its nodes on a barrier, and there is none: use crr")
        if self.scheme == "takahashi" and has_barrier:
            return InputError("engine.scheme", "takahashi's nodes drift past a barrier: use ritchken or crr")
        return None

    def notes(self, contract: ContractDates, example: Models) -> dict[str, Bool[np.ndarray, " bonds"]]:
        calls, puts, factor = contract.calls, contract.puts, second_factor(example)

        def some(applies_to_calls: np.ndarray, applies_to_puts: np.ndarray) -> np.ndarray:
            return (applies_to_calls & calls.is_live).any(axis=1) | (applies_to_puts & puts.is_live).any(axis=1)

        steps, maturity = self._steps(example), contract.maturity[:, None]
        dates = np.minimum(contract.single_dates(), maturity)
        moved = np.abs(nearest_node(contract, steps, dates) * maturity / steps - dates)
        delayed = -np.minimum(contract.dividends, maturity) % (maturity / steps)
        is_far = np.concatenate([moved, np.where(delayed < maturity / steps - 1e-9, delayed, 0)], axis=1) > 7 * ONE_DAY
        theta_time = min(2 / steps, 1) * maturity - SAME_TIME
        in_steps = contract._replace(decisions_per_year=0 * contract.maturity).events() * steps / maturity
        is_soon = ((in_steps < 2) & (np.abs(in_steps - np.round(in_steps)) > 1e-6)).any(axis=1)
        stops_converting = (contract.conversion_end >= 0) & (contract.conversion_end < theta_time[:, 0])
        return {
            "an event falls within the first two steps, so the price and Greeks may be far off; use more steps": (
                is_soon & (some(calls.start < theta_time, puts.start < theta_time) | stops_converting)
            ),
            "a count of closes is valued as an equivalent continuous trigger": some(calls.days > 0, puts.days > 0),
            "latch is not valued on the tree: the right lapses with its trigger": some(calls.latches, puts.latches),
            "release is not valued on the tree: the right lapses with its trigger": some(calls.releases, puts.releases),
            "call notice is valued by Black's formula, at the rate and hazard of the day of notice": (
                (calls.notice > 0) & calls.is_live
            ).any(axis=1),
            "the exercise policy mixes only choices on single dates; give exercise.per_year to mix them all": (
                (contract.decisions_per_year == 0) & (not example.exercise.is_sharp)
            ),
            "theta is read two steps on, and a right ends sooner, so it may be far off; use more steps": (
                some(calls.end < theta_time, puts.end < theta_time) | stops_converting
            ),
            "the tree ignores the rate model's own start, drift and diffusion, and uses its reversion and volatility": (
                (contract.maturity > 0) & (factor is not None and factor.has_own_dynamics())
            ),
            "resets are not valued on the tree": contract.resets.is_live.any(axis=1),
            "a clause's date or a dividend was moved by over a week, to a node of the tree": is_far.any(axis=1),
        }

    def shapes(self, contract: ContractDates, example: Models) -> Sequence[Shape | InputError]:
        steps, factors = self._steps(example), _factors(example)
        if factors == 2 and steps > _MOST_STEPS_IN_TWO_FACTORS:
            cause = f"must be at most {_MOST_STEPS_IN_TWO_FACTORS} in two factors, got {steps}"
            return [InputError("engine.steps", cause)] * len(contract.maturity)
        most_plain = _MOST_PLAIN_SPLIT_STEPS if isinstance(example.credit, SplitSpreadModel) else _MOST_PLAIN_STEPS
        smooth = steps > most_plain if self.smooth is None else self.smooth
        moved = on_nodes(contract, steps, smooth)

        def shape(coupons: int, calls: int, puts: int, *features: bool) -> Shape | InputError:
            if max(calls, puts) > _MOST_CLAUSES_AT_A_NODE:
                cause = f"{max(calls, puts)} are live at one node of the tree; the limit is {_MOST_CLAUSES_AT_A_NODE}"
                return InputError("bond.calls" if calls > puts else "bond.puts", cause)
            if coupons * steps > _MOST_COUPONS_BY_STEPS:
                cause = f"must be at most {_MOST_COUPONS_BY_STEPS // coupons} for a bond with {coupons} coupons"
                return InputError("engine.steps", cause)
            padded = 64 if coupons <= 64 else 1 << coupons.bit_length()
            return Shape(steps, factors, smooth, padded, calls, puts, *features)

        columns = (
            contract.coupons.count,
            moved.calls.most_at_once(),
            moved.puts.most_at_once(),
            (moved.puts.is_triggered & moved.puts.is_live).any(axis=1),
            ((moved.calls.notice > 0) & moved.calls.is_live).any(axis=1),
            np.isfinite(contract.dividends).any(axis=1),
        )
        return list(map(shape, *(column.tolist() for column in columns)))

    def plan(self, contract: ContractDates, shape: Shape) -> Plan:
        return plan_of(contract, shape)

    def block_size(self, shape: Shape) -> int:
        return 32 if shape.factors == 1 and shape.steps <= 2000 else 1

    def value(self, problem: PricingProblem, plan: Plan, shape: Shape, wanted: Wanted) -> Valuation:
        def of_one(problem: PricingProblem, plan: Plan) -> Valuation:
            valuation = valuation_of(problem, plan, shape, self.scheme, wanted.greeks)
            endings = {"the tree gives no expected life or chances of each ending": jnp.asarray(wanted.endings)}
            return valuation._replace(notes=valuation.notes | endings)

        return jax.vmap(of_one, axis_name=BONDS)(problem, plan)

    def bond_floor(self, problem: PricingProblem, plan: Plan, shape: Shape) -> Float[Array, " bonds"]:
        return jax.vmap(lambda problem, plan: floor_of(problem, plan, shape, self.scheme), axis_name=BONDS)(
            problem, plan
        )

    def _steps(self, example: Models) -> int:
        return self.steps or _DEFAULT_STEPS[_factors(example)]


def _factors(deal: Models) -> int:
    return 1 if second_factor(deal) is None else 2

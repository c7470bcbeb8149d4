"""Backward induction for one bond. It runs under a `vmap` whose axis is named `BONDS`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from diffcb.credit.base import SplitSpreadModel
from diffcb.engines.tree.branching import Branching, Transition
from diffcb.engines.tree.plan import Plan, Shape
from diffcb.engines.tree.rights import LayerValues, NodeEndings, at_barrier, decided
from diffcb.problem.calls import calls_of
from diffcb.problem.dynamics import default_value
from diffcb.problem.events import final_payment

BONDS = "bonds"


class Layer(NamedTuple):
    values: LayerValues
    hold: Float[Array, "rows nodes"]  # the value if the bond lives on
    endings: NodeEndings


Observer = Callable[[Array, Transition, Layer, Any], tuple[Any, Any]]
"""Sees each step and its layer, as the body of a scan does."""


class Rollback:
    """With `straight`, the bond has no conversion, calls or puts."""

    def __init__(self, tree: Branching, plan: Plan, shape: Shape, *, straight: bool = False) -> None:
        self.tree, self.plan, self.shape, self.straight = tree, plan, shape, straight
        problem, payments = tree.problem, plan.payments
        schedule, slots = tree.schedule, plan.time_grid.at_nodes.calls
        accrued = jnp.append(schedule.accrued_start, schedule.accrued_end[-1])
        self.calls = calls_of(problem, schedule.at_nodes, slots, schedule.times, accrued, plan.notice)
        yearly, flow = 100 * problem.coupon_rates[payments.coupon_step], schedule.flow[:-1] * tree.span / 2
        yearly = problem.amended("payment", yearly, payments.due, problem.log_discount)
        self.paid_at_start = flow.at[payments.step].add(yearly * payments.at_start)
        self.paid_at_end = flow.at[payments.step].add(yearly * payments.at_end)

    def run(self, observe: Observer, seen: Any) -> tuple[LayerValues, Any, Any]:
        """Today's values, what `observe` carried from `seen` to today, and what it showed at each step."""

        @jax.checkpoint
        def back(carry: tuple[LayerValues, Any], step: Array) -> tuple[tuple[LayerValues, Any], Any]:
            transition = self.tree.transition(step)
            layer = self._layer(step, self._held(step, transition, carry[0]))
            seen, shown = observe(step, transition, layer, carry[1])
            return (layer.values, seen), shown

        start = (self.at_maturity().values, seen)
        (today, seen), shown = lax.scan(back, start, jnp.arange(self.tree.steps), reverse=True)
        return today, seen, shown

    def at_maturity(self) -> Layer:
        tree, credit, node = self.tree, self.tree.problem.credit, jnp.asarray(self.tree.steps)
        paid = final_payment(tree.problem, tree.market_state(node), tree.schedule.final_payment)
        paid = paid._replace(cash=jnp.broadcast_to(paid.cash, tree.layer_shape))
        tracked = paid.tracked(credit) if isinstance(credit, SplitSpreadModel) else None
        return self._layer(node, LayerValues(paid.total, tracked), is_last=True)

    def survivors_mean(self, step: Array, transition: Transition, later: Float[Array, "rows nodes"]) -> Array:
        tree = self.tree
        if self.shape.has_dividends:
            is_due = (self.plan.time_grid.dividend_step == step).any()
            # One question for the whole block keeps this a real branch, which most steps skip.
            later = lax.cond(
                lax.psum(is_due.astype(jnp.int32), BONDS) > 0,
                lambda values: jnp.where(is_due, tree.before_dividend(step, values), values),
                lambda values: values,
                later,
            )
        return tree.expected(step, transition.branches, later)

    def _held(self, step: Array, transition: Transition, later: LayerValues) -> LayerValues:
        tree, credit, now = self.tree, self.tree.problem.credit, self.tree.market_state(step)
        early, late = self.paid_at_start[step], self.paid_at_end[step]
        value = self.survivors_mean(step, transition, later.value) + late
        if credit.can_default:
            convertible = tree.schedule.at_nodes.convertible
            is_convertible = convertible[step] & convertible[step + 1] & (not self.straight)
            growth = jnp.where(is_convertible, tree.riskless_growths[step], 0)
            recovered = default_value(tree.problem, now, value, growth * credit.conversion_value(now))
            value = transition.survival * value + (1 - transition.survival) * recovered
        value *= transition.discount
        if not isinstance(credit, SplitSpreadModel):
            return LayerValues(value + early, None)
        tracked = self.survivors_mean(step, transition, later.tracked)  # type: ignore[arg-type]
        tracked = (tracked + late) * transition.discount if credit.tracks_cash else tracked
        value, tracked = credit.charge(value, tracked, (credit.spread + now.credit_shift) * tree.span)
        return LayerValues(value + early, tracked + early if credit.tracks_cash else tracked)

    def _layer(self, node: Array, held: LayerValues, *, is_last: bool = False) -> Layer:
        if not self.straight:
            values, endings = decided(self.tree, self.plan, self.shape, self.calls, node, held, is_last=is_last)
            return Layer(values, held.value, endings)
        value, defaulted = at_barrier(self.tree, self.tree.market_state(node), held.value, False)
        none = jnp.zeros_like(value)
        return Layer(held._replace(value=value), held.value, NodeEndings(none, none, none, defaulted))

"""The default probabilities and the risky zero curve that a deal's credit model implies."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from diffcb.credit.base import SplitSpreadModel
from diffcb.deal import Deal
from diffcb.deal.blocks import Block, block_of, sort_deals
from diffcb.deal.keys import replace
from diffcb.engines.base import Wanted
from diffcb.engines.lattice.engine import Lattice
from diffcb.engines.tree.branching import branching_of
from diffcb.engines.tree.engine import Tree
from diffcb.engines.tree.plan import Plan
from diffcb.engines.tree.rights import at_barrier
from diffcb.engines.tree.rollback import BONDS, Rollback
from diffcb.problem.pricing import PricingProblem
from diffcb.risk.price import NOT_FINITE, faults
from diffcb.risk.straight import kept_terms
from diffcb.runtime.compiled import jit
from diffcb.schema import limits
from diffcb.schema.errors import InputError

if TYPE_CHECKING:
    import polars as pl

DefaultCurves = tuple[Float[np.ndarray, " times"], Float[np.ndarray, " times"], Float[np.ndarray, " times"]]
"""Times, the chance of default by each, and the price of the issuer's zero-coupon bond that matures then."""


def implied_credit(deal: Deal, times: Sequence[float] | None = None) -> "pl.DataFrame":
    """One row for each of `times`, in years: by default each year until maturity, or on a tree each step's end.

    `survival` is the chance of no default by `time`. `unconditional` is the chance of default since the row before, and
    `conditional` the same given survival until then; all three are null under a model without default. `zero_price`
    (percent of face), `zero_rate` and `spread` are those of the issuer's zero-coupon bond, recovery included.
    """
    import polars as pl

    block = block_of(deal, straight=True)
    for message, applies in jit(faults)(block.problem).items():
        if applies[0]:
            raise InputError(*message.rpartition(": ")[::2])
    if isinstance(deal.engine, Tree):
        if times is not None:
            raise InputError("times", "a tree has its own; leave them out, or use the lattice engine")
        years, defaulted, prices = (np.asarray(column[0]) for column in _on_tree(block))
    else:
        years, defaulted, prices = _on_lattice(deal, times, float(block.problem.maturity[0]))
    if not (np.isfinite(defaulted).all() and (prices > 0).all()):
        raise InputError("", NOT_FINITE)

    defaults, rates = np.diff(defaulted, prepend=0), -np.log(prices / 100) / years
    chances = {
        "survival": 1 - defaulted,
        "unconditional": defaults,
        "conditional": defaults / np.maximum(1 - defaulted + defaults, 1e-300),
    }
    spreads = rates + np.asarray(deal.rates.log_discount(jnp.asarray(years))) / years
    table = pl.DataFrame({"time": years, **chances, "zero_price": prices, "zero_rate": rates, "spread": spreads})
    return table if deal.credit.can_default else table.with_columns(pl.lit(None, pl.Float64).alias(c) for c in chances)


def _on_lattice(deal: Deal, times: Sequence[float] | None, maturity: float) -> DefaultCurves:
    years = np.append(np.arange(1, maturity - 1e-6), maturity) if times is None else np.array(times, float, ndmin=1)
    latest = limits.YEARS if deal.credit.state_is_stock else maturity  # a firm is wound up when its debt is due
    if not (years.size and years[0] > 1e-6 and (np.diff(years) > 0).all() and years[-1] <= latest + 1e-9):
        raise InputError("times", f"must rise, from above 0 to at most {latest:g} years")
    engine = deal.engine if isinstance(deal.engine, Lattice) else Lattice()
    zeros = [replace(deal, {"bond": kept_terms(deal) | {"maturity": t}, "engine": engine}) for t in years.tolist()]
    batches, errors, _ = sort_deals(zeros, straight=True)
    if errors:
        raise next(iter(errors.values()))
    defaulted, prices = np.empty_like(years), np.empty_like(years)
    for batch in batches:
        problem = eqx.tree_at(lambda problem: problem.maturity, batch.problem, np.full(len(batch.rows), maturity))
        defaulted[batch.rows], prices[batch.rows] = _zeros(batch._replace(problem=problem).block())
    return years, np.maximum.accumulate(defaulted), prices


@jit
def _zeros(block: Block) -> tuple[Array, Array]:
    valuation = block.value(wanted=Wanted(endings=True, is_quick=block.engine.is_quick(block.problem, block.shape)))
    return valuation.outputs["probability_default"], valuation.price


@jit
def _on_tree(block: Block) -> tuple[Array, Array, Array]:
    """One pass forwards, with each node's chance of being reached and the price of 1 paid there."""
    shape: Any = block.shape
    engine: Any = block.engine

    def of_one(problem: PricingProblem, plan: Plan) -> tuple[Array, Array, Array]:
        tree = branching_of(problem, plan, shape.steps, engine.scheme)
        rollback, credit, zero = Rollback(tree, plan, shape, straight=True), tree.problem.credit, jnp.zeros(())

        def forwards(carry: tuple[Array, Array], step: Array) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
            (chances, prices), transition, now = carry, tree.transition(step), tree.market_state(step)
            paid, share = jax.jvp(lambda value: credit.default_value(now, value, zero), (zero,), (zero + 1,))
            prices, loss = prices * transition.discount, 1 - transition.survival
            if isinstance(credit, SplitSpreadModel):
                prices = credit.charge(prices, credit.tracked_at("redemption", prices), credit.spread * tree.span)[0]
            defaults, recovered = (chances * loss).sum(), (prices * loss * paid).sum()

            _, spread = jax.vjp(lambda values: rollback.survivors_mean(step, transition, values), chances)
            (chances,), (prices,) = spread(chances * transition.survival), spread(prices * (1 - loss * (1 - share)))
            paid, touched = at_barrier(tree, tree.market_state(step + 1), jnp.zeros_like(prices), False)
            defaults, recovered = defaults + (chances * touched).sum(), recovered + (prices * paid).sum()
            chances, prices = chances * (1 - touched), prices * (1 - touched)
            return (chances, prices), (defaults, recovered, 100 * prices.sum())

        rows, width = tree.layer_shape
        root, steps = jnp.zeros((rows, width)).at[rows // 2, width // 2].set(1), jnp.arange(shape.steps)
        # A tree that starts from the barrier, because the stock is within a step of it, has no node at today's price.
        root *= jnp.where(jnp.isclose(tree.middles[0], problem.state_today()[0]), 1, jnp.nan)
        defaults, recovered, redeemed = lax.scan(forwards, (root, root), steps)[1]
        return (steps + 1) * tree.span, jnp.cumsum(defaults), jnp.cumsum(recovered) + redeemed

    return jax.vmap(of_one, axis_name=BONDS)(block.problem, block.plan)

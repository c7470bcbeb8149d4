"""One bond's price, Greeks and floor, read from the first layers of its tree."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from diffcb.contract.dates import ONE_DAY
from diffcb.credit.base import SplitSpreadModel
from diffcb.engines.base import Valuation
from diffcb.engines.tree import layers
from diffcb.engines.tree.branching import Branching, Transition, branching_of
from diffcb.engines.tree.plan import Plan, Shape
from diffcb.engines.tree.rollback import Layer, Rollback
from diffcb.numerics.tracing import depends_on
from diffcb.problem.pricing import PricingProblem

_NEGATIVE_JOINT = "a joint probability of the stock and the rate is negative at some nodes of the tree"
_BENT = "the stock's drift is so large for one step that the tree misses its mean or variance; use more steps"


def valuation_of(problem: PricingProblem, plan: Plan, shape: Shape, scheme: str, greeks: bool) -> Valuation:
    if not (shape.smooth and isinstance(problem.credit, SplitSpreadModel)):
        return _valuation_of(problem, plan, shape, scheme, greeks)
    # A split spread's price ripples as a free boundary passes the nodes. Neighbouring nodes share the ripple, so the
    # derivative in the spot is taken from them, with the nodes held still.
    spot = lax.stop_gradient(problem.market.spot)
    move = problem.market.spot - spot
    still: Any = _valuation_of(
        eqx.tree_at(lambda one: one.market.spot, problem, spot), plan, shape, scheme, greeks=True
    )
    return still._replace(price=still.price + move * (still.slope + move * still.curvature / 2))


def _valuation_of(problem: PricingProblem, plan: Plan, shape: Shape, scheme: str, greeks: bool) -> Valuation:
    tree = branching_of(problem, plan, shape.steps, scheme)
    rollback, row = Rollback(tree, plan, shape), tree.layer_shape[0] // 2
    # Two steps on, a binomial tree is back at today's stock and rate.
    soon = min(2, shape.steps)

    def observe(step: Array, transition: Transition, layer: Layer, seen: tuple) -> tuple[tuple, None]:
        flaws, later, ended = seen
        if greeks:
            later = jnp.where(step == soon, layer.values.value[row], later)
            ended = (layer.endings.conversion + layer.endings.call + layer.endings.put)[row]
        return (flaws | jnp.stack(tree.flaws(step, transition.branches)), later, ended), None

    last = rollback.at_maturity().values.value[row]
    today, (flaws, later, ended), _ = rollback.run(observe, (jnp.zeros(2, bool), last, jnp.zeros_like(last)))
    price, slope, curvature = _at_spot(tree, today.value[row], ended)
    # A plain binomial tree loses variance to its drift by design.
    notes = {_BENT: flaws[0] & (shape.smooth or scheme != "crr"), _NEGATIVE_JOINT: flaws[1]}
    if not greeks:
        return Valuation(price, None, None, None, {}, notes)

    spot = ex_dividend = problem.state_today()[0]
    for step in range(soon):
        ex_dividend = tree.schedule.dividends_in(step).after(ex_dividend)
    ratios = jnp.stack([spot, ex_dividend]) / tree.middles[soon]
    at_spot, at_ex_dividend = layers.interpolated(later[None], ratios, tree.spacing)[0]
    coupons = (rollback.paid_at_start + rollback.paid_at_end)[:soon].sum() * (ended[len(ended) // 2] < 1 - 1e-9)
    tomorrow = price + (at_ex_dividend + coupons - price) * ONE_DAY / (soon * tree.span)
    tomorrow += jnp.where(plan.dividend_by_tomorrow, at_spot - at_ex_dividend, 0)
    return Valuation(price, slope, curvature, tomorrow, {}, notes)


def floor_of(problem: PricingProblem, plan: Plan, shape: Shape, scheme: str) -> Float[Array, ""]:
    problem = problem.straight()
    credit, today = problem.credit, problem.today()

    def terms(state: Array) -> Any:
        now, paid = today._replace(state=state), jnp.asarray(100.0)
        recovered = credit.default_value(now, paid, 0 * paid)
        return credit.intensity(now), credit.extra_discount(now), recovered, credit.final_payment(now, paid)

    # If a straight bond does not depend on the stock, the fewest nodes will do.
    is_flat = credit.barrier_level(today) is None and not depends_on(terms, today.state)
    tree = branching_of(problem, plan, shape.steps, scheme, width=2 if is_flat else None)
    shape = shape._replace(has_dividends=shape.has_dividends and not is_flat)
    values = Rollback(tree, plan, shape, straight=True).run(lambda *_: (None, None), None)[0]
    row = values.value[tree.layer_shape[0] // 2]
    return row[1] if is_flat else _at_spot(tree, row, jnp.zeros_like(row))[0]


def _at_spot(
    tree: Branching, values: Float[Array, " nodes"], ended: Float[Array, " nodes"]
) -> tuple[Array, Array, Array]:
    """The value and its two derivatives, from a parabola through three of today's nodes on one side of any boundary."""
    middle, states = len(values) // 2, tree.middles[0] * tree.ratios
    barrier = tree.problem.credit.barrier_level(tree.problem.today())
    is_over = ended > 1 - 1e-9
    # A trinomial that seldom stays put is two binomials side by side, so its nodes are compared with their own kind.
    reach = jnp.asarray(2 // tree.scheme.stride)
    if barrier is not None:
        is_beyond = states < barrier * (1 - 1e-9)
        reach = jnp.where(is_beyond[middle - 1], 1, reach)
    below, here, above = is_over[middle - reach], is_over[middle], is_over[middle + reach]
    side = (below != here).astype(int) - (above != here)
    if barrier is not None:
        side = jnp.where(is_beyond[middle - reach], 1, side)
    # The middle node comes first, so that the price is exactly its value when the stock is on it.
    places = middle + reach * jnp.array([[0, -1, -2], [0, -1, 1], [0, 1, 2]])[side + 1]
    (x0, x1, x2), (y0, y1, y2), spot = states[places], values[places], tree.problem.state_today()[0]
    first = (y1 - y0) / (x1 - x0)
    second = ((y2 - y1) / (x2 - x1) - first) / (x2 - x0)
    price = y0 + (spot - x0) * (first + second * (spot - x1)) if tree.scheme.stride == 1 else y0
    return price, first + second * (2 * spot - x0 - x1), 2 * second

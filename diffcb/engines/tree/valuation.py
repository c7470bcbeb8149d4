"""One bond's price, Greeks and floor, read from the first layers of its tree."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from diffcb.contract.calendar import ONE_DAY
from diffcb.credit.base import SplitSpreadModel
from diffcb.engines.base import Valuation
from diffcb.engines.case import Case, depends_on
from diffcb.engines.tree import layers
from diffcb.engines.tree.frame import Frame, Odds, frame_of
from diffcb.engines.tree.plan import Plan, Shape
from diffcb.engines.tree.rollback import Layer, Rollback

_NEGATIVE_JOINT = "a joint probability of the stock and the rate is negative at some nodes of the tree"
_BENT = "the stock's drift is so large for one step that the tree misses its mean or variance; use more steps"


def valuation_of(case: Case, plan: Plan, shape: Shape, scheme: str, greeks: bool) -> Valuation:
    if not (shape.smooth and isinstance(case.credit, SplitSpreadModel)):
        return _valuation_of(case, plan, shape, scheme, greeks)
    # A split spread's price ripples as a free boundary passes the nodes. Neighbouring nodes share the ripple, so the
    # derivative in the spot is taken from them, with the nodes held still.
    spot = lax.stop_gradient(case.market.spot)
    move = case.market.spot - spot
    still: Any = _valuation_of(eqx.tree_at(lambda one: one.market.spot, case, spot), plan, shape, scheme, greeks=True)
    return still._replace(price=still.price + move * (still.slope + move * still.curvature / 2))


def _valuation_of(case: Case, plan: Plan, shape: Shape, scheme: str, greeks: bool) -> Valuation:
    frame = frame_of(case, plan, shape.steps, scheme)
    rollback, row = Rollback(frame, plan, shape), frame.layer_shape[0] // 2
    # Two steps on, a binomial tree is back at today's stock and rate.
    soon = min(2, shape.steps)

    def watch(step: Array, odds: Odds, layer: Layer, seen: tuple) -> tuple[tuple, None]:
        flaws, later, ended = seen
        if greeks:
            later = jnp.where(step == soon, layer.values.value[row], later)
            ended = (layer.endings.conversion + layer.endings.call + layer.endings.put)[row]
        return (flaws | jnp.stack(frame.flaws(step, odds.branches)), later, ended), None

    last = rollback.at_maturity().values.value[row]
    today, (flaws, later, ended), _ = rollback.run(watch, (jnp.zeros(2, bool), last, jnp.zeros_like(last)))
    price, slope, curvature = _at_spot(frame, today.value[row], ended)
    # A plain binomial tree loses variance to its drift by design.
    notes = {_BENT: flaws[0] & (shape.smooth or scheme != "crr"), _NEGATIVE_JOINT: flaws[1]}
    if not greeks:
        return Valuation(price, None, None, None, {}, notes)

    spot = ex_dividend = case.state_today()[0]
    for step in range(soon):
        ex_dividend = frame.schedule.ex_dividend(step, ex_dividend)
    ratios = jnp.stack([spot, ex_dividend]) / frame.middles[soon]
    at_spot, at_ex_dividend = layers.interpolated(later[None], ratios, frame.spacing)[0]
    coupons = (rollback.paid_at_start + rollback.paid_at_end)[:soon].sum() * (ended[len(ended) // 2] < 1 - 1e-9)
    tomorrow = price + (at_ex_dividend + coupons - price) * ONE_DAY / (soon * frame.span)
    tomorrow += jnp.where(plan.dividend_by_tomorrow, at_spot - at_ex_dividend, 0)
    return Valuation(price, slope, curvature, tomorrow, {}, notes)


def floor_of(case: Case, plan: Plan, shape: Shape, scheme: str) -> Float[Array, ""]:
    credit, today = case.credit, case.today()

    def terms(state: Array) -> Any:
        scene, paid = today._replace(state=state), jnp.asarray(100.0)
        recovered = credit.default_value(scene, paid, 0 * paid)
        return credit.intensity(scene), credit.extra_discount(scene), recovered, credit.final_payment(scene, paid)

    # If a straight bond does not depend on the stock, the fewest nodes will do.
    is_flat = credit.barrier_level(today) is None and not depends_on(terms, today.state)
    frame = frame_of(case, plan, shape.steps, scheme, width=2 if is_flat else None)
    shape = shape._replace(has_dividends=shape.has_dividends and not is_flat)
    values = Rollback(frame, plan, shape, straight=True).run(lambda *_: (None, None), None)[0]
    row = values.value[frame.layer_shape[0] // 2]
    return row[1] if is_flat else _at_spot(frame, row, jnp.zeros_like(row))[0]


def _at_spot(frame: Frame, values: Float[Array, " nodes"], ended: Float[Array, " nodes"]) -> tuple[Array, Array, Array]:
    """The value and its two derivatives, from a parabola through three of today's nodes on one side of any boundary."""
    middle, states = len(values) // 2, frame.middles[0] * frame.ratios
    barrier = frame.case.credit.barrier_level(frame.case.today())
    is_over = ended > 1 - 1e-9
    # A trinomial that seldom stays put is two binomials side by side, so its nodes are compared with their own kind.
    reach = jnp.asarray(2 // frame.scheme.stride)
    if barrier is not None:
        is_beyond = states < barrier * (1 - 1e-9)
        reach = jnp.where(is_beyond[middle - 1], 1, reach)
    below, here, above = is_over[middle - reach], is_over[middle], is_over[middle + reach]
    side = (below != here).astype(int) - (above != here)
    if barrier is not None:
        side = jnp.where(is_beyond[middle - reach], 1, side)
    # The middle node comes first, so that the price is exactly its value when the stock is on it.
    places = middle + reach * jnp.array([[0, -1, -2], [0, -1, 1], [0, 1, 2]])[side + 1]
    (x0, x1, x2), (y0, y1, y2), spot = states[places], values[places], frame.case.state_today()[0]
    first = (y1 - y0) / (x1 - x0)
    second = ((y2 - y1) / (x2 - x1) - first) / (x2 - x0)
    price = y0 + (spot - x0) * (first + second * (spot - x1)) if frame.scheme.stride == 1 else y0
    return price, first + second * (2 * spot - x0 - x1), 2 * second

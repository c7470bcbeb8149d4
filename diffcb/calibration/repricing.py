"""The compiled part of a fit: one block's quotable prices and their slopes, at trial values of some keys."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from diffcb.calibration.claims import Claim
from diffcb.deal import inputs
from diffcb.deal.blocks import Block
from diffcb.deal.keys import dotted, path_of
from diffcb.engines.base import Wanted
from diffcb.problem.notes import approximations
from diffcb.problem.pricing import PricingProblem
from diffcb.risk.price import faults
from diffcb.schema.errors import InputError

OWN_QUOTE = "own_quote"
"""Among the keys to differentiate in: each swap's own spread, and each option's own volatility."""

STOCK_VOLATILITY = "stock_volatility"
"""Likewise: whatever `vega` moves under the deal's equity model."""

_ISSUER_WIDE = (("bond", "conversion_ratio"), ("bond", "conversion_price"))


class Repricing(NamedTuple):
    """What is compiled: the keys to set, those to differentiate in, and whether the bonds have no rights."""

    keys: tuple[str, ...]
    wrt: tuple[str, ...]
    is_straight: bool


class Repriced(NamedTuple):
    values: Float[Array, "bonds 3"]
    slopes: Float[Array, "bonds 3 wrt"]
    noise: Float[Array, " bonds"] | None
    notes: dict[str, Bool[Array, " bonds"]]
    faults: dict[str, Bool[Array, " bonds"]]


def reprice(block: Block, repricing: Repricing, trial: Float[Array, "bonds keys"]) -> Repriced:
    problem, count = block.problem, len(repricing.wrt)
    for key, values in zip(repricing.keys, trial.T, strict=True):
        problem = inputs.write(problem, key, values)

    def moved(moves: Array) -> PricingProblem:
        changed = inputs.moved(problem, repricing.wrt, moves)
        credit = changed.credit
        return changed.with_model("credit", credit.within(changed)) if isinstance(credit, Claim) else changed

    noise, notes, slopes = None, {}, jnp.zeros((len(trial), 0))
    if repricing.is_straight:
        floor = functools.partial(block.engine.bond_floor, plan=block.plan, shape=block.shape)
        price, slopes = _with_slopes(lambda moves: floor(moved(moves)), count)
    else:
        if count:
            valuation, by_key = block.engine.value_and_derivatives(moved, count, block.plan, block.shape, Wanted())
            slopes = by_key.T
        else:
            valuation = block.value(problem)
        price, noise, notes = valuation.price, valuation.outputs.get("standard_error"), valuation.notes

    def quotable(moves: Array) -> Float[Array, "bonds 3"]:
        changed, dirty = moved(moves), price + slopes @ moves
        stock = changed.market.spot
        if isinstance(problem.credit, Claim):
            dirty = jax.vmap(lambda one, worth: one.credit.miss(worth))(changed, dirty)
        elif not problem.credit.state_is_stock:
            stock = jax.vmap(lambda one, worth: one.credit.quoted_stock(one.today(), worth))(changed, dirty)
        return jnp.stack([dirty, dirty - block.accrued(changed), stock], axis=1)

    notes = notes | jax.vmap(approximations)(problem)
    return Repriced(*_with_slopes(quotable, count), noise, notes, faults(problem))


def _with_slopes(function: Any, count: int) -> tuple[Array, Array]:
    """Its value at no move, and the derivatives in each of `count` moves along a last axis."""
    if not count:
        value = function(jnp.zeros(0))
        return value, jnp.zeros((*value.shape, 0))
    slopes, value = jax.jacfwd(lambda moves: (function(moves),) * 2, has_aux=True)(jnp.zeros(count))
    return value, slopes


def keys_in(problem: PricingProblem, keys: tuple[str, ...], is_straight: bool) -> dict[int, str]:
    """The convertible's keys as an instrument knows them, by their places. Those that it lacks are left out."""
    found = {}
    for place, key in enumerate(keys):
        key = problem.vega_key if key == STOCK_VOLATILITY else key
        path = path_of(key) or (key,)
        if is_straight and path[0] == "bond" and path not in _ISSUER_WIDE:
            continue
        if isinstance(problem.credit, Claim) and (path[0] in ("credit", OWN_QUOTE) or path[-1] == "stock_hazard"):
            path = ("credit", "quoted") if key == OWN_QUOTE else ("credit", "issuer", *path[1:])
        try:
            inputs.read(problem, dotted(path))
        except InputError:
            continue
        found[place] = dotted(path)
    return found

"""The numbers behind a deal's charts. Each function raises `InputError` if the deal's models cannot give them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
from jaxtyping import Array, Float

from diffcb.api import price_book
from diffcb.credit.base import HazardModel
from diffcb.deal import Deal, keys
from diffcb.deal.blocks import block_of
from diffcb.engines.lattice.engine import Lattice
from diffcb.problem.pricing import PricingProblem
from diffcb.rates.base import ShortRateModel
from diffcb.schema.errors import InputError

_STATE_MOVES = (-0.3, -0.2, -0.1, 0.0, 0.1, 0.2, 0.3)
_VOLATILITY_MOVES = (0.1, 0.05, 0.0, -0.05, -0.1)
_HAZARD_POINTS = 200


class Curves(NamedTuple):
    """Tables of `price_book`, without the copies that could not be valued, and with each copy's inputs."""

    today: dict[str, Any]
    ladder: pl.DataFrame  # by `stock`
    grid: pl.DataFrame  # by `move` of the state, and `volatility`
    state: str  # what `move` moves
    conversion_price: float

    @property
    def stock(self) -> float:
        return self.today["parity"] * self.conversion_price / 100


def conversion_price(deal: Deal) -> float:
    return float(deal.bond.face / deal.bond.shares_per_bond)


def curves_of(deal: Deal, *, ladder: bool = True, grid: bool = True, **options: Any) -> Curves:
    """The deal and its moved copies, valued as one batch. `options` are those of `price_book`."""
    is_stock, strike = deal.credit.state_is_stock, conversion_price(deal)
    state_key, volatility_key = "market.spot" if is_stock else "credit.value", deal.credit.volatility_key
    moves: list[tuple[str, float, float]] = []
    try:
        state, volatility = (float(keys.number_at(deal, key)[0]) for key in (state_key, volatility_key))
    except InputError:  # A plugin with a state of its own, which has no key that is known here.
        state = volatility = np.nan
    else:
        is_quick = isinstance(deal.engine, Lattice) and not isinstance(deal.rates, ShortRateModel)
        top = stock_range(deal, state)[1] / state if is_stock else 2
        steps = np.linspace(0, 1, 81 if is_quick else 21)[1:] ** 1.25
        moves += [("ladder", move - 1, volatility) for move in np.unique([*(top * steps), 1]) if ladder]
        shifts = _VOLATILITY_MOVES if is_quick else _VOLATILITY_MOVES[1:-1]
        moves += [("grid", move, volatility + shift) for shift in shifts for move in _STATE_MOVES if grid]

    copies, inputs = [deal], [("today", 0.0, volatility)]
    for part, move, moved_volatility in moves:
        try:
            copies.append(keys.replace(deal, {state_key: state * (1 + move), volatility_key: moved_volatility}))
            inputs.append((part, move, moved_volatility))
        except InputError:
            continue
    table = price_book(copies, **options).hstack(pl.DataFrame(inputs, ["part", "move", "volatility"], orient="row"))
    today = table.drop("part", "move", "volatility").row(0, named=True)
    if today["error"]:
        raise InputError("", today["error"])
    table = table.filter(pl.col("error").is_null()).with_columns(stock=pl.col("parity") * strike / 100)
    ladder_table, grid_table = (table.filter(part=part) for part in ("ladder", "grid"))
    return Curves(today, ladder_table.sort("stock"), grid_table, "Stock" if is_stock else "Firm value", strike)


def stock_range(deal: Deal, stock: float) -> tuple[float, float]:
    """Wide enough for today's price, and for the conversion price and the call triggers unless they are far off."""
    strike = conversion_price(deal)
    triggers = [float(call.trigger) * strike for call in deal.bond.calls if call.trigger is not None]
    return 0.0, min(max(1.5 * stock, 1.6 * strike, *(1.2 * trigger for trigger in triggers)), 8 * stock)


class Hazards(NamedTuple):
    spot: float
    stocks: Float[np.ndarray, " points"]
    by_stock: Float[np.ndarray, " points"]  # today
    times: Float[np.ndarray, " points"]
    by_time: Float[np.ndarray, " points"]  # at today's stock price


def hazards_of(deal: Deal) -> Hazards:
    if not (isinstance(deal.credit, HazardModel) and deal.credit.state_is_stock):
        raise InputError("", "this credit model has no hazard rate")
    problem = jax.tree.map(lambda array: array[0], block_of(deal).problem)
    spot = float(problem.market.spot)
    stocks = np.linspace(0.1 * spot, stock_range(deal, spot)[1], _HAZARD_POINTS)
    edges = np.linspace(0, float(problem.maturity), _HAZARD_POINTS + 1)
    by_stock, by_time = _intensities(problem, stocks, edges)
    return Hazards(spot, stocks, np.asarray(by_stock), (edges[1:] + edges[:-1]) / 2, np.asarray(by_time))


@jax.jit
def _intensities(problem: PricingProblem, stocks: Array, edges: Array) -> tuple[Array, Array]:
    problem, span = problem.fitted(edges), edges[1]

    def at(t: Array, stock: Array) -> Array:
        return jnp.asarray(problem.credit.intensity(problem.market_state(t, stock, span=span)))

    by_stock = jax.vmap(at, (None, 0))(span / 2, stocks)
    return by_stock, jax.vmap(at, (0, None))(edges[1:] - span / 2, problem.market.spot)

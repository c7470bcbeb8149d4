"""The numbers behind a deal's charts. Each function raises `InputError` if the deal's models cannot give them."""

import contextlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
from jaxtyping import Array, Float

from diffcb.credit.base import HazardModel
from diffcb.deal import Deal, keys
from diffcb.deal.blocks import block_of
from diffcb.engines.lattice.engine import Lattice
from diffcb.jobs.pricing import Pricing
from diffcb.jobs.stream import table_of
from diffcb.problem.pricing import PricingProblem
from diffcb.rates.base import ShortRateModel
from diffcb.report.levels import Level, conversion_price, levels_of
from diffcb.runtime.compiled import jit
from diffcb.schema.errors import InputError

_STATE_MOVES = (-0.3, -0.2, -0.1, 0.0, 0.1, 0.2, 0.3)
_VOLATILITY_MOVES = (0.1, 0.05, 0.0, -0.05, -0.1)
_HAZARD_POINTS = 200


class Curves(NamedTuple):
    """Tables of `price_book`, without the copies that could not be valued, and with each copy's inputs."""

    today: dict[str, Any]
    ladder: pl.DataFrame  # by `stock`
    grid: pl.DataFrame  # by `move` of the state, and `volatility`
    stock: float  # today's
    state: str  # what `move` moves
    volatility: str  # what that column holds: the volatility, or the shift of a list of them
    levels: list[Level]


def curves_of(deal: Deal, *, ladder: bool = True, grid: bool = True, **options: Any) -> Curves:
    """The deal and its moved copies, valued as one batch. `options` are those of `price_book`."""
    is_stock = deal.credit.state_is_stock
    state_key, volatility_key = (
        ("market.spot", deal.equity.vega_key) if is_stock else ("credit.value", deal.credit.volatility_key)
    )
    moves: list[tuple[str, float, float]] = []
    try:
        state, volatility = (keys.number_at(deal, key)[0] for key in (state_key, volatility_key))
    except InputError:  # A plugin with a state or a volatility of its own, which has no key that is known here.
        state, volatility, grid, ladder = deal.market.spot, 0.0, False, ladder and is_stock
    is_quick = isinstance(deal.engine, Lattice) and not isinstance(deal.rates, ShortRateModel)
    if ladder:
        top = highest_stock(deal, float(state)) / state if is_stock else 2
        steps = np.linspace(0, 1, 81 if is_quick else 21)[1:] ** 1.25
        moves += [("ladder", move - 1, 0.0) for move in np.unique([*(top * steps), 1])]
    if grid:
        shifts = _VOLATILITY_MOVES if is_quick else _VOLATILITY_MOVES[1:-1]
        moves += [("grid", move, shift) for shift in shifts for move in _STATE_MOVES]

    copies, inputs, shown = [deal], [("today", 0.0, 0.0)], 0 if np.ndim(volatility) else volatility
    for part, move, shift in moves:
        changes = {state_key: state * (1 + move)} | ({volatility_key: volatility + shift} if shift else {})
        with contextlib.suppress(InputError):
            copies.append(keys.replace(deal, changes))
            inputs.append((part, move, shown + shift))
    job = Pricing(options.pop("greeks", True), desk=options.pop("desk", False))
    table = table_of(copies, job, **options | {"is_one_off": True})
    today = table.row(0, named=True)
    if today["error"]:
        raise InputError("", today["error"])
    stock = float(state) * (1 + pl.col("move")) if is_stock else pl.col("parity") * conversion_price(deal) / 100
    table = table.hstack(pl.DataFrame(inputs, ["part", "move", "volatility"], orient="row"))
    table = table.filter(pl.col("error").is_null()).with_columns(stock=stock)
    return Curves(
        today,
        ladder=table.filter(part="ladder").sort("stock"),
        grid=table.filter(part="grid"),
        stock=table["stock"][0],
        state="Stock" if is_stock else "Firm value",
        volatility="Volatilities, against today" if np.ndim(volatility) else "Volatility",
        levels=levels_of(deal),
    )


def highest_stock(deal: Deal, stock: float) -> float:
    """High enough for today's price, and for the contract's levels unless they are far off."""
    levels = [1.2 * level.stock for level in levels_of(deal)]
    return min(max(1.5 * stock, 1.6 * (conversion_price(deal) or 0), *levels), 8 * stock)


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
    stocks = np.linspace(0.1 * spot, highest_stock(deal, spot), _HAZARD_POINTS)
    edges = np.linspace(0, float(problem.maturity), _HAZARD_POINTS + 1)
    by_stock, by_time = _intensities(problem, stocks, edges)
    return Hazards(spot, stocks, np.asarray(by_stock), (edges[1:] + edges[:-1]) / 2, np.asarray(by_time))


@jit
def _intensities(problem: PricingProblem, stocks: Array, edges: Array) -> tuple[Array, Array]:
    problem, span = problem.fitted(edges), edges[1]

    def at(t: Array, stock: Array) -> Array:
        return jnp.asarray(problem.credit.intensity(problem.market_state(t, stock, span=span)))

    by_stock = jax.vmap(at, (None, 0))(span / 2, stocks)
    return by_stock, jax.vmap(at, (0, None))(edges[1:] - span / 2, problem.market.spot)

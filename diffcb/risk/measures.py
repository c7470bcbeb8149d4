"""The output columns of a block, as one function to compile."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from diffcb.contract.dates import ONE_DAY
from diffcb.deal import inputs
from diffcb.deal.blocks import Block
from diffcb.engines.base import Valuation, Wanted
from diffcb.problem.dynamics import default_value
from diffcb.problem.notes import approximations
from diffcb.problem.pricing import PricingProblem
from diffcb.risk.price import faults

POINT, BASIS_POINT = 0.01, 0.0001
OF_PARITY = ("parity", "premium", "delta", "gamma")
"""These are 0 for a bond that does not convert. Its `hedge_shares` still hedges a hazard that moves with the stock."""


class Request(NamedTuple):
    greeks: bool = True
    wrt: tuple[str, ...] = ()
    endings: bool = False


class Measures(NamedTuple):
    """A column that does not apply to the block's models is absent."""

    columns: dict[str, Float[Array, " bonds"]]
    notes: dict[str, Bool[Array, " bonds"]]
    faults: dict[str, Bool[Array, " bonds"]]


def measure(block: Block, request: Request) -> Measures:
    problem, credit = block.problem, block.problem.credit
    sensitivities = {f"d_{key}": (key, 1.0) for key in request.wrt}
    if request.greeks:
        sensitivities |= {"vega": (problem.vega_key, POINT), "rho": (inputs.RATE_SHIFT, BASIS_POINT)}
        if credit.reads_credit_shift:
            sensitivities["credit01"] = (inputs.CREDIT_SHIFT, BASIS_POINT)
    keys = tuple(dict.fromkeys(key for key, _ in sensitivities.values()))
    wanted = Wanted(request.greeks, request.endings, block.engine.is_quick(problem, block.shape))

    columns = {}
    if keys:
        valuation, derivatives = block.engine.value_and_derivatives(
            lambda moves: inputs.moved(problem, keys, moves), len(keys), block.plan, block.shape, wanted
        )
        columns = {name: unit * derivatives[keys.index(key)] for name, (key, unit) in sensitivities.items()}
    else:
        valuation = block.value(wanted=wanted)

    accrued = block.accrued()
    columns |= valuation.outputs
    columns |= jax.vmap(functools.partial(stock_measures, greeks=request.greeks))(
        problem, valuation, block.today.convertible
    )
    columns |= {"dirty_price": valuation.price, "clean_price": valuation.price - accrued, "accrued": accrued}
    columns["premium"] = columns["clean_price"] / columns["parity"] - 1
    columns |= {name: problem.bond.converts * columns[name] for name in OF_PARITY if name in columns}
    columns["bond_floor"] = block.engine.bond_floor(problem, block.plan, block.shape)
    notes = valuation.notes | jax.vmap(approximations)(problem)
    return Measures(columns, notes, faults(problem))


def stock_measures(
    problem: PricingProblem, valuation: Valuation, convertible: Bool[Array, ""], greeks: bool
) -> dict[str, Array]:
    """One bond's measures that refer to the stock, whatever the engine's state is."""
    credit, today, price = problem.credit, problem.today(), valuation.price
    slope = 0.0 if valuation.slope is None else valuation.slope
    curvature = 0.0 if valuation.curvature is None else valuation.curvature

    def stock_after(move: Array) -> Array:
        return credit.quoted_stock(
            today._replace(state=today.state + move), price + move * (slope + move * curvature / 2)
        )

    stock, stock_slope = jax.value_and_grad(stock_after)(0.0)
    stock_volatility = problem.state_today()[1] * today.state * stock_slope / stock
    columns = {name: jnp.asarray(value) for name, value in credit.outputs(today, stock, stock_volatility).items()}
    columns["parity"] = today.parity(stock)
    if not credit.state_is_stock:
        columns["implied_spot"] = stock
    if credit.can_default:
        barrier = credit.barrier_level(today)
        now = today if barrier is None else today._replace(state=jnp.asarray(barrier))
        conversion = jnp.where(convertible, credit.conversion_value(now), 0)
        columns["jump_to_default"] = default_value(problem, now, price, conversion) - price
    if greeks and valuation.tomorrow is not None:
        parity_slope, parity_curvature = today.parity(stock_slope), today.parity(jax.grad(jax.grad(stock_after))(0.0))
        delta = slope / parity_slope
        columns |= {"delta": delta, "gamma": (curvature - delta * parity_curvature) / parity_slope**2}
        columns |= {"hedge_shares": delta * problem.conversion_ratio, "theta": valuation.tomorrow - price}
        if not credit.state_is_stock:  # Theta holds the stock still, not the state.
            later = credit.quoted_stock(
                problem.market_state(jnp.minimum(ONE_DAY, problem.maturity), today.state), valuation.tomorrow
            )
            columns["theta"] -= delta * today.parity(later - stock)
    return columns

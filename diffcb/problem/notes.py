"""What the problem itself approximates, on any engine."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from diffcb.numerics.tracing import depends_on
from diffcb.problem.dynamics import dynamics_at, straight_rates
from diffcb.problem.pricing import PricingProblem

_HEAVY_TAIL = 0.05
_NOT_A_LOG = "the rate model's log_discount is not 0 today, as the log of a discount factor is"
_IF_MODELS_WATCH_STOCK = {
    "exchange_rate": "the hazard and the volatility see the stock at today's exchange rate",
    "wipe_out": "bond_floor leaves out market.stock_hazard, although the hazard or the volatility depends on the stock",
}


def approximations(problem: PricingProblem) -> dict[str, Bool[Array, ""]]:
    """Each with whether it applies."""
    today = problem.today()
    notes = problem.credit.notes(today) | {_NOT_A_LOG: jnp.abs(problem.log_discount(today.t)) > 1e-6}
    if not problem.parts & {*_IF_MODELS_WATCH_STOCK, "beyond_horizon"}:
        return notes
    problem = problem.fitted(jnp.linspace(0, problem.maturity, 9))
    for part in sorted(problem.parts & _IF_MODELS_WATCH_STOCK.keys()):
        watches_stock = depends_on(lambda state: dynamics_at(problem, today._replace(state=state)), today.state)
        notes[_IF_MODELS_WATCH_STOCK[part]] = jnp.asarray(watches_stock)
    if "beyond_horizon" in problem.parts:
        midway = problem.market_state(problem.maturity / 2, today.state, span=problem.maturity)
        rate, _ = straight_rates(problem, midway)
        note = "rates are so low that the perpetual's last stretch, valued as a straight perpetuity, may move its price"
        notes[note] = jnp.exp(-rate * problem.maturity) > _HEAVY_TAIL
    return notes

"""How fitted values move with the quotes and with every other input, by the implicit function theorem.

At a fit the gradient g = Jᵀr of the squared residuals vanishes, so the values move by −H⁻¹ dg, where H is its Jacobian.
Unless the quotes are met exactly, both hold second derivatives of the prices. Autodiff gets those wrong at a kink, so
they are differences of first derivatives on either side of the fit.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from diffcb.calibration.objective import Evaluation, Objective, evaluate
from diffcb.calibration.quotes import DIRTY
from diffcb.calibration.repricing import OWN_QUOTE, STOCK_VOLATILITY
from diffcb.deal import inputs
from diffcb.risk.measures import BASIS_POINT, POINT

GREEKS = ("refitted_delta", "refitted_vega", "refitted_rho")

_MARKET = ("market.spot", STOCK_VOLATILITY, inputs.RATE_SHIFT)
_QUOTE_MOVES = {"cds": BASIS_POINT, "options": POINT}
_STEP = 3e-3
_MET = 1e-5

ByDeal = dict[int, dict[str, float]]
"""Named numbers for each deal, by its place in the pricer."""


def differentiable_values(fit: Evaluation, traced: Objective) -> Float[Array, " unknowns"]:
    """The fitted values, with their first derivatives in whatever numbers of the objective are traced."""
    [stencil] = _stencils([fit], ())
    prices: Any = [at.prices.values for at in stencil]
    if traced.pricer.is_traced:
        trials = np.repeat([at.values for at in stencil], len(traced.instruments), axis=0)
        prices = traced.pricer.traced(np.tile(traced.instruments, len(stencil)), trials).reshape(len(stencil), -1, 3)
    residuals = jnp.stack([traced.residuals(at.values, each) for at, each in zip(stencil, prices, strict=True)])
    return fit.values + jnp.einsum("usr,sr->u", _response(stencil), residuals - lax.stop_gradient(residuals))


def refitted_greeks(fits: Sequence[Evaluation]) -> ByDeal:
    """Each deal's `GREEKS`. The quotes stand still, and the fitted values follow."""
    greeks, slopes = {}, _price_slopes(fits, _MARKET)
    for fit, stencil in zip(fits, _stencils(fits, _MARKET), strict=True):
        follows = np.einsum("usr,srk->uk", _response(stencil), [at.slopes[:, -len(_MARKET) :] for at in stencil])
        for place in fit.objective.places:
            deal = fit.objective.pricer.deals[place]
            units: Any = np.array([deal.conversion_price / 100, POINT, BASIS_POINT])
            units[:2] *= 1 if deal.credit.state_is_stock else np.nan
            greeks[place] = _named(GREEKS, units * (slopes[place] @ np.vstack([follows, np.eye(len(_MARKET))])))
    return greeks


def quote_risks(fits: Sequence[Evaluation]) -> ByDeal:
    """What each deal's price gains for a basis point on each swap and a point on each option, as the fit follows.

    In a joint fit, the quotes that have one name move together in all the deals.
    """
    risks, slopes = {}, _price_slopes(fits, ())
    for fit, stencil in zip(fits, _stencils(fits, (OWN_QUOTE,)), strict=True):
        quotes = fit.objective.quotes
        names = list(dict.fromkeys(quote.name for quote in quotes if quote.kind in _QUOTE_MOVES))
        moves = [[_QUOTE_MOVES[quote.kind] if quote.name == name else 0 for name in names] for quote in quotes]
        follows = np.einsum("usr,sr->ur", _response(stencil), [at.slopes[:, -1] for at in stencil])
        for place in fit.objective.places:
            risks[place] = _named(names, slopes[place] @ follows[:, : len(quotes)] @ np.array(moves))
    return risks


def _stencils(fits: Sequence[Evaluation], further: tuple[str, ...]) -> list[list[Evaluation]]:
    """Each fit and, unless it meets its quotes, a step up and down in each unknown."""
    wanted = []
    for fit in fits:
        steps = _STEP * np.eye(len(fit.values)) if np.linalg.norm(fit.residuals) > _MET else ()
        sides = [np.clip(fit.coordinates + sign * step, *fit.objective.space.box) for step in steps for sign in (1, -1)]
        wanted.append([(fit.objective, at) for at in (fit.coordinates, *sides)])
    found = iter(evaluate([trial for trials in wanted for trial in trials], further))
    return [[next(found) for _ in trials] for trials in wanted]


def _response(stencil: list[Evaluation]) -> Float[np.ndarray, "unknowns stencil residuals"]:
    """The values move by the sum of these times the moves of the residuals on the stencil."""
    fit = stencil[0]
    gradient = np.zeros((len(fit.values), len(stencil), len(fit.residuals)))
    gradient[:, 0] = fit.jacobian.T
    for index, (above, below) in enumerate(zip(stencil[1::2], stencil[2::2], strict=True)):
        weights = fit.residuals / (above.coordinates[index] - below.coordinates[index])
        gradient[index, 2 * index + 1], gradient[index, 2 * index + 2] = weights, -weights
    if any(at.fault for at in stencil):
        return gradient * np.nan
    hessian = np.einsum("usr,srv->uv", gradient, [at.jacobian for at in stencil])
    inverse = np.linalg.pinv(hessian * np.outer(~fit.is_pinned, ~fit.is_pinned), rcond=1e-13)
    return -np.einsum("u,uv,vsr->usr", fit.objective.space.slope(fit.coordinates), inverse, gradient)


def _price_slopes(fits: Sequence[Evaluation], further: tuple[str, ...]) -> dict[int, Float[np.ndarray, " wrt"]]:
    """Of each deal's convertible at its fit, in the unknowns and then the `further` keys."""
    values, first = {place: fit.values for fit in fits for place in fit.objective.places}, fits[0].objective
    places, trial = np.array(list(values)), np.array(list(values.values()))
    prices = first.pricer(places, trial, first.pricer.keys + further, is_narrow=first.is_narrow)
    return dict(zip(values, prices.slopes[:, DIRTY] + 0 * prices.values[:, [DIRTY]], strict=True))


def _named(names: Sequence[str], numbers: np.ndarray) -> dict[str, float]:
    return {name: number for name, number in zip(names, numbers.tolist(), strict=True) if np.isfinite(number)}

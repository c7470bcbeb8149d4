"""How fitted values move with the quotes and with every other input, by the implicit function theorem.

At a fit the gradient g = Jᵀr of the squared residuals vanishes, so the values move by −H⁻¹ dg, where H is its Jacobian.
Unless the quotes are met exactly, both hold second derivatives of the prices. Autodiff gets those wrong at a kink, so
they are differences of first derivatives on either side of the fit.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from diffcb.calibration.pricer import DIRTY
from diffcb.calibration.problem import Point, Problem, points_at
from diffcb.calibration.unknowns import PerUnknown
from diffcb.deal import inputs
from diffcb.risk.measures import BASIS_POINT, POINT

GREEKS = ("refitted_delta", "refitted_vega", "refitted_rho")

_FURTHER = ("market.spot", "market.volatility", inputs.RATE_SHIFT)
_STEP = 3e-3
_MET = 1e-5


class Response(NamedTuple):
    """The values move by the sum of `coefficients` times the moves of the residuals at `points`."""

    points: list[Point]
    coefficients: Float[np.ndarray, "unknowns points residuals"]


def _stencil(point: Point) -> list[PerUnknown]:
    steps = _STEP * np.eye(len(point.values)) if np.linalg.norm(point.residuals) > _MET else ()
    sides = [np.clip(point.coordinates + sign * step, *point.problem.axes.box) for step in steps for sign in (1, -1)]
    return [point.coordinates, *sides]


def _response(points: list[Point]) -> Response:
    fit, count = points[0], len(points[0].values)
    gradient = np.zeros((count, len(points), len(fit.residuals)))
    gradient[:, 0] = fit.jacobian.T
    for index, (above, below) in enumerate(zip(points[1::2], points[2::2], strict=True)):
        weights = fit.residuals / (above.coordinates[index] - below.coordinates[index])
        gradient[index, 2 * index + 1], gradient[index, 2 * index + 2] = weights, -weights
    if any(point.fault for point in points):
        return Response(points, gradient * np.nan)
    hessian = np.einsum("upr,prv->uv", gradient, [point.jacobian for point in points])
    inverse = np.linalg.pinv(hessian * np.outer(~fit.is_pinned, ~fit.is_pinned), rcond=1e-13)
    slopes = fit.problem.axes.slope(fit.coordinates)
    return Response(points, -np.einsum("u,uv,vpr->upr", slopes, inverse, gradient))


def differentiable_values(fit: Point, traced: Problem) -> Float[Array, " unknowns"]:
    """The fitted values, with their first derivatives in whatever numbers of the problem are traced."""
    points, coefficients = _response(points_at([(fit.problem, at) for at in _stencil(fit)]))
    prices: Any = [point.prices.values for point in points]
    if traced.pricer.is_traced:
        trials = np.repeat([point.values for point in points], len(traced.instruments), axis=0)
        prices = traced.pricer.traced(np.tile(traced.instruments, len(points)), trials).reshape(len(points), -1, 3)
    residuals = jnp.stack([traced.residuals(point.values, each) for point, each in zip(points, prices, strict=True)])
    return fit.values + jnp.einsum("upr,pr->u", coefficients, residuals - lax.stop_gradient(residuals))


def refitted_greeks(fits: Sequence[Point]) -> dict[int, dict[str, float]]:
    """Each deal's `GREEKS`, by its place in the pricer. The quotes stand still, and the fitted values follow."""
    if not fits:
        return {}
    stencils = [_stencil(fit) for fit in fits]
    trials = [(fit.problem, at) for fit, stencil in zip(fits, stencils, strict=True) for at in stencil]
    points, pricer = iter(points_at(trials, _FURTHER)), fits[0].problem.pricer
    places, values, follows = [], [], []
    for fit, stencil in zip(fits, stencils, strict=True):
        around, coefficients = _response([next(points) for _ in stencil])
        moves = np.einsum("upr,prk->uk", coefficients, [point.slopes[:, -len(_FURTHER) :] for point in around])
        for place in fit.problem.places:
            places.append(place)
            values.append(fit.values)
            follows.append(np.vstack([moves, np.eye(len(_FURTHER))]))
    prices = pricer(np.array(places), np.array(values), pricer.keys + _FURTHER, is_narrow=True)
    totals = np.einsum("dw,dwk->dk", prices.slopes[:, DIRTY], follows)

    greeks = {}
    for place, total in zip(places, totals, strict=True):
        deal = pricer.deals[place]
        units: Any = np.array([deal.bond.face / (100 * deal.bond.shares_per_bond), POINT, BASIS_POINT])
        units[:2] *= 1 if deal.credit.state_is_stock else np.nan
        greeks[place] = {name: x for name, x in zip(GREEKS, (units * total).tolist(), strict=True) if np.isfinite(x)}
    return greeks

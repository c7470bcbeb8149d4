"""The Python twin of `diffcb calibrate`, for deals in hand."""

import dataclasses
from collections.abc import Sequence
from typing import Any, overload

import jax
import numpy as np
from jax import lax

from diffcb.calibration.implicit import differentiable_values
from diffcb.calibration.objective import Evaluation, Objective
from diffcb.calibration.pricer import Pricer
from diffcb.calibration.quotes import quotes_of
from diffcb.calibration.settings import Settings
from diffcb.calibration.solve import CalibrationResult, fit_deals
from diffcb.deal import Deal, keys
from diffcb.rates.base import ZeroCurve
from diffcb.schema.errors import InputError
from diffcb.schema.fields import specs
from diffcb.schema.values import is_traced


@overload
def calibrate(deals: Deal, fit: str | Sequence[str], **settings: Any) -> CalibrationResult: ...
@overload
def calibrate(deals: Sequence[Deal], fit: str | Sequence[str], **settings: Any) -> list[CalibrationResult]: ...
def calibrate(deals: Deal | Sequence[Deal], fit: Any, **settings: Any) -> CalibrationResult | list[CalibrationResult]:
    """Fit some keys of a deal, or of each of a list, to its quotes. Raises `InputError` if any fit fails.

    The search starts from the deal's own values. Under `jax.grad`, `jacfwd` and `jacrev`, the result's `values` and
    `deal` carry first derivatives in the quotes and in every other number. It cannot run under `jit` or `vmap`.

    Settings:
        to: "all" the quotes (the default), or some of "convertible", "bonds", "cds" and "options".
        joint: fit one set of values to all the deals, starting from the first one's.
        convertible_weight, stock_weight: multiply those quotes' squared misses, as a straight bond's `weight` does.
        prior: a move by the whole of a starting value counts as a miss of this many points.
        quote_error: the least error, in points, of a quote of weight 1. Standard errors follow from it.
        bounds: a low and a high end for some keys, within their fields' own bounds.
        optimiser: any optax optimiser, in place of the bracketed root or Levenberg–Marquardt.
        max_iterations: of one search.
        greeks: also give delta, vega and rho with the fitted values following.
        quote_risk: also give the change in the price for a basis point on each swap and a point on each option.
    """
    if isinstance(deals, Deal):
        return calibrate([deals], fit, **settings)[0]
    if not isinstance(deals, list | tuple) or not all(isinstance(deal, Deal) for deal in deals):
        raise InputError("", "expected a deal or a list of deals; calibrate_book takes files and tables")
    is_differentiated = any(map(is_traced, jax.tree.leaves(deals)))
    plain = jax.tree.map(_untraced, deals) if is_differentiated else deals
    outcomes, fits = fit_deals(plain, Settings(fit, **settings))
    results = []
    for outcome in outcomes:
        if isinstance(outcome, InputError):
            raise outcome
        results.append(outcome)
    for shared in dict.fromkeys(fits.values()) if is_differentiated else ():
        rows = [row for row in fits if fits[row] is shared]
        values = _traced_values(shared, [deals[row] for row in rows])
        for row in rows:
            results[row] = dataclasses.replace(results[row], values=values, deal=keys.replace(deals[row], values))
    return results


def fit_barriers(deal: Deal, *, times: Any, zero_rates: Any, **settings: Any) -> CalibrationResult:
    """Give a `first_passage` deal a barrier for each period, so that it reprices the issuer's curve of zero rates.

    The curve becomes the deal's straight bonds, and each barrier holds up to one of its `times`. This is the problem
    that Su's thesis leaves open. `settings` are those of `calibrate`.
    """
    if "barrier_times" not in specs(type(deal.credit)):
        raise InputError("credit.model", "must take a barrier for each period, as first_passage does")
    curve: Any = ZeroCurve(times=times, zero_rates=zero_rates)
    changes = {
        "market.bonds": [{"maturity": t, "yield": z} for t, z in zip(curve.times, curve.zero_rates, strict=True)],
        "credit.barrier_times": curve.times,
        "credit.barrier": [np.mean(keys.number_at(deal, "credit.barrier")[0])] * len(curve.times),
    }
    return calibrate(keys.replace(deal, changes), "credit.barrier", to="bonds", **settings)


def _untraced(leaf: Any) -> Any:
    if not is_traced(leaf):
        return leaf
    if is_traced(value := lax.stop_gradient(leaf)):
        raise InputError("", "calibrate searches on the host, so it works under grad but not under jit or vmap")
    return np.asarray(value, float)[()]


def _traced_values(fit: Evaluation, deals: Sequence[Deal]) -> dict[str, Any]:
    plain = fit.objective
    deals = [deal._in_form(*plain.pricer.deals[place]._form) for deal, place in zip(deals, plain.places, strict=True)]
    pricer = Pricer(deals, [quotes_of(deal, plain.settings) for deal in deals], plain.pricer.keys)
    traced = Objective(pricer, range(len(deals)), plain.space, plain.settings)
    return dict(zip(pricer.keys, differentiable_values(fit, traced), strict=True))

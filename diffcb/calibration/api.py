"""The Python twins of `diffcb calibrate`."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, overload

import jax
import numpy as np
import polars as pl
from jax import lax

from diffcb.calibration.implicit import differentiable_values
from diffcb.calibration.job import calibrated
from diffcb.calibration.pricer import Pricer
from diffcb.calibration.problem import Point, Problem
from diffcb.calibration.settings import Settings
from diffcb.calibration.solve import Fit, fit_deals
from diffcb.deal import Deal, keys
from diffcb.io.read.frames import like_source
from diffcb.jobs.chunk import WHERE
from diffcb.rates.base import ZeroCurve
from diffcb.schema.errors import InputError
from diffcb.schema.fields import specs
from diffcb.schema.values import is_traced

_SETTINGS = {field.name for field in dataclasses.fields(Settings)}


@overload
def calibrate(deals: Deal, fit: str | Sequence[str], **settings: Any) -> Fit: ...
@overload
def calibrate(deals: Sequence[Deal], fit: str | Sequence[str], **settings: Any) -> list[Fit]: ...
def calibrate(deals: Deal | Sequence[Deal], fit: Any, **settings: Any) -> Fit | list[Fit]:
    """Fit some keys of a deal, or of each of a list, to its quotes. Raises `InputError` if any fit fails.

    The search starts from the deal's own values. Under `jax.grad`, `jacfwd` and `jacrev`, the result's `values` and
    `deal` carry first derivatives in the quotes and in every other number. It cannot run under `jit` or `vmap`.

    Settings:
        to: "all" the quotes (the default), only the straight "bonds", or only the "convertible".
        joint: fit one set of values to all the deals, starting from the first one's.
        convertible_weight, stock_weight: multiply those quotes' squared misses, as a straight bond's `weight` does.
        prior: a move by the whole of a starting value counts as a miss of this many points.
        quote_error: the least error, in points, of a quote of weight 1. Standard errors follow from it.
        bounds: a low and a high end for some keys, within their fields' own bounds.
        optimiser: any optax optimiser, in place of the bracketed root or Levenberg–Marquardt.
        max_iterations: of one search.
        greeks: also give delta, vega and rho with the fitted values following.
    """
    if isinstance(deals, Deal):
        return calibrate([deals], fit, **settings)[0]
    if not isinstance(deals, list | tuple) or not all(isinstance(deal, Deal) for deal in deals):
        raise InputError("", "expected a deal or a list of deals; calibrate_book takes files and tables")
    is_differentiated = any(map(is_traced, jax.tree.leaves(deals)))
    plain = jax.tree.map(_untraced, deals) if is_differentiated else deals
    outcomes, points = fit_deals(plain, Settings(fit, **settings))
    fits = []
    for outcome in outcomes:
        if isinstance(outcome, InputError):
            raise outcome
        fits.append(outcome)
    if is_differentiated:
        for point in dict.fromkeys(points.values()):
            rows = [row for row in points if points[row] is point]
            values = _traced_values(point, [deals[row] for row in rows])
            for row in rows:
                fits[row] = dataclasses.replace(fits[row], values=values, deal=keys.replace(deals[row], values))
    return fits


def calibrate_book(source: Any, fit: Any, *, save: str | os.PathLike | None = None, **options: Any) -> pl.DataFrame:
    """The table of `diffcb calibrate`. A row that cannot be fitted has `status` "error", and the others are unharmed.

    `options` are the settings of `calibrate` and the options of `price_book`. `save` names a file for the fitted deals.
    """
    settings = Settings(fit, **{name: options.pop(name) for name in _SETTINGS & options.keys()})
    pieces = calibrated(source, settings, None if save is None else Path(save), **options)
    return like_source(pl.concat(list(pieces), how="diagonal_relaxed").drop(WHERE), source)


def fit_barriers(deal: Deal, *, times: Any, zero_rates: Any, **settings: Any) -> Fit:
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


def _traced_values(point: Point, deals: Sequence[Deal]) -> dict[str, Any]:
    problem = point.problem
    pricer = Pricer(deals, problem.pricer.keys, with_bonds=problem.settings.to != "convertible")
    traced = Problem(pricer, range(len(deals)), problem.axes, problem.settings)
    return dict(zip(pricer.keys, differentiable_values(point, traced), strict=True))

"""Checks for plugin authors. Call `check_model` from a test, on a model with realistic values."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from diffcb.credit.base import HazardModel
from diffcb.deal import Deal
from diffcb.deal.blocks import block_of
from diffcb.deal.keys import replace
from diffcb.equity.base import VolatilityModel
from diffcb.exercise.base import ExercisePolicy
from diffcb.problem.pricing import PricingProblem
from diffcb.rates.base import RateModel
from diffcb.risk.price import price
from diffcb.schema import registry

__all__ = ["check_model"]

_BUMP = 1e-3


def check_model(model: Any, *, deal: Deal | None = None, tolerance: float = 0.02) -> None:
    """Raise `AssertionError`, saying what is wrong, unless a model or an exercise policy is sound.

    It checks signs and shapes, that the price works under `jit` and `vmap`, and that its gradient in each of the
    model's numbers is within a relative `tolerance` of a bumped price. `deal` supplies everything but the model; by
    default it is a callable five-year bond on a stock at 100.
    """
    tables = [
        table for table in ("rates", "credit", "equity", "exercise") if isinstance(model, registry.interface(table))
    ]
    _require(bool(tables), f"{type(model).__name__} is not a rate, credit or volatility model, or an exercise policy")
    deal = replace(_example() if deal is None else deal, {tables[0]: model})
    try:
        if isinstance(model, HazardModel):
            _check_surface(deal, "hazard", _hazard)
        elif isinstance(model, VolatilityModel):
            _check_surface(deal, "volatility", PricingProblem.volatility)
        elif isinstance(model, RateModel):
            _check_curve(model)
        elif isinstance(model, ExercisePolicy):
            _check_chances(model)
        _check_gradients(deal, tables[0], tolerance)
    except jax.errors.JAXTypeError as error:
        advice = "use jax.numpy, and jnp.where in place of if"
        raise AssertionError(f"the model does not work under jit ({advice}): {error}") from error


def _example() -> Deal:
    calls = [{"start": 2, "price": 100, "trigger": 1.3}]
    return Deal(
        bond={"maturity": 5, "coupon": 0.03, "conversion_ratio": 1, "calls": calls},
        market={"spot": 100, "volatility": 0.3},
        rates={"rate": 0.04},
    )


def _require(holds: Any, complaint: str) -> None:
    if not bool(np.all(holds)):
        raise AssertionError(complaint)


def _hazard(problem: PricingProblem, t: Any, stock: Any) -> Any:
    return problem.fitted(jnp.linspace(0, problem.maturity, 9)).credit.intensity(problem.market_state(t, stock))


def _check_surface(deal: Deal, name: str, surface: Callable) -> None:
    problem = jax.tree.map(lambda array: array[0], block_of(deal).problem)
    # A volatility that is linear in the log of the stock is sound over the range that a grid spans.
    stocks = problem.market.spot * (np.logspace(-4, 3, 29) if name == "hazard" else np.logspace(-2, 1, 29))
    together = jax.jit(lambda t, stock: jnp.asarray(surface(problem, t, stock)))
    for t in problem.maturity * np.array([0, 0.3, 0.99]):
        alone = np.asarray(jax.vmap(together, (None, 0))(t, stocks))
        found = np.asarray(together(t, stocks[:, None]))
        _require(found.shape in ((), (len(stocks), 1)), f"the {name} has shape {found.shape}, not that of the stock")
        _require(np.isfinite(found), f"the {name} is not finite for some stock price at t = {t:g}")
        _require(found >= 0, f"the {name} is negative for some stock price at t = {t:g}")
        _require(np.isclose(alone, found.ravel()), f"the {name} at one stock price depends on the others")


def _check_curve(model: RateModel) -> None:
    times = jnp.linspace(0, 30, 31)
    found = np.asarray(jax.jit(lambda t: model.log_discount(t))(times))
    _require(found.shape == times.shape, f"log_discount has shape {found.shape}, not that of its times")
    _require(np.isfinite(found), "log_discount is not finite")
    _require(abs(found[0]) < 1e-9, "log_discount is not zero today")


def _check_chances(model: ExercisePolicy) -> None:
    gains = jnp.array([-1e15, -50, -1e-3, 0, 1e-3, 50, 1e15])
    for name in ("holder_chance", "issuer_chance"):
        found = np.asarray(jax.jit(lambda gain, name=name: getattr(model, name)(gain))(gains))
        _require(found.shape == gains.shape, f"{name} has shape {found.shape}, not that of its gains")
        _require((found >= 0) & (found <= 1), f"{name} is not between 0 and 1")
        _require(found[0] == 0, f"{name} must vanish for a huge loss, which stands for a right that is not live")


def _check_gradients(deal: Deal, table: str, tolerance: float) -> None:
    numbers, rest = eqx.partition(getattr(deal, table), eqx.is_inexact_array)
    paths, structure = jax.tree.flatten_with_path(numbers)
    leaves = [np.asarray(leaf) for _, leaf in paths]

    def priced(moves: Any) -> Any:
        moved = jax.tree.unflatten(structure, [leaf * (1 + move) for leaf, move in zip(leaves, moves, strict=True)])
        return price(eqx.tree_at(lambda d: getattr(d, table), deal, eqx.combine(moved, rest)))

    bumps = _BUMP * np.concatenate([np.zeros((1, len(leaves))), np.eye(len(leaves)), -np.eye(len(leaves))])
    prices, gradients = map(np.asarray, jax.jit(jax.vmap(jax.value_and_grad(priced)))(bumps))
    _require(np.isfinite(prices[0]), "the price is not finite")
    bumped = np.subtract(*prices[1:].reshape(2, -1)) / (2 * _BUMP)
    for (path, _), gradient, expected in zip(paths, gradients[0], bumped, strict=True):
        name = jax.tree_util.keystr(path).lstrip(".")
        _require(np.isfinite(gradient), f"the gradient in {name} is not finite: look for a jnp.where with a NaN branch")
        # A field at its bound may have no price on one side.
        is_close = not np.isfinite(expected) or abs(gradient - expected) <= tolerance * abs(expected) + 0.01
        _require(
            is_close, f"the gradient in {name} is {gradient:.4g} but bumped prices give {expected:.4g}, times {name}"
        )

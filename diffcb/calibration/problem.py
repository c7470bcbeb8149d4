"""One fit: some deals, their quotes, and how far trial values miss them."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from diffcb.calibration.pricer import CLEAN, DIRTY, STOCK, Pricer, Prices
from diffcb.calibration.settings import Settings
from diffcb.calibration.unknowns import SIZE_OF_ZERO, Axes, PerUnknown
from diffcb.contract.amounts import stack
from diffcb.deal import keys
from diffcb.risk.straight import price_at_yield
from diffcb.schema.errors import InputError
from diffcb.schema.values import is_traced

REACHED = 1e-3
"""A price this near its quote, in points, has reached it."""

_ABSENT = {
    "all": ("market", "has no quote to fit to; give convertible_price or bonds, with a weight above zero"),
    "bonds": ("market.bonds", "has no quote to fit to, with a weight above zero"),
    "convertible": ("market.convertible_price", "is required to fit to the convertible, with a weight above zero"),
}


class Quote(NamedTuple):
    name: str  # as in the column of its residual
    key: str
    deal: int
    instrument: int
    column: int
    target: Any
    weight: Any
    points: Any = 1.0  # for each unit of the target


def quotes_of(pricer: Pricer, place: int, settings: Settings) -> list[Quote]:
    deal, quotes = pricer.deals[place], []
    market: Any = deal.market
    if settings.to != "bonds" and market.convertible_price is not None:
        column = DIRTY if market.quote == "dirty" else CLEAN
        target, weight = market.convertible_price, settings.convertible_weight
        quotes.append(Quote("convertible", "market.convertible_price", place, place, column, target, weight))
    if settings.to == "all" and not deal.credit.state_is_stock and market.spot is not None:
        parity = 100 * deal.bond.shares_per_bond / deal.bond.face
        quotes.append(Quote("stock", "market.spot", place, place, STOCK, market.spot, settings.stock_weight, parity))
    for index, instrument in pricer.bonds[place].items():
        bond = market.bonds[index]
        if bond.yield_ is None:
            key, column, target = "price", CLEAN, bond.price
        else:
            key, column, target = "yield", DIRTY, price_at_yield(pricer.instruments[instrument], bond.yield_)
        quotes.append(
            Quote(f"bonds.{index}", f"market.bonds.{index}.{key}", place, instrument, column, target, bond.weight)
        )
    return quotes


class Problem:
    """Its residuals are the quotes' misses times the roots of their weights, and then the prior's pull on each unknown.

    The deals' numbers may be traced, and `residuals` is then a JAX function of them.
    """

    def __init__(self, pricer: Pricer, places: Sequence[int], axes: Axes, settings: Settings) -> None:
        self.pricer, self.places, self.axes, self.settings = pricer, places, axes, settings
        self.quotes = quotes = [quote for place in places for quote in quotes_of(pricer, place, settings)]
        self.instruments = list(dict.fromkeys(quote.instrument for quote in quotes))
        self.lines = np.array([self.instruments.index(quote.instrument) for quote in quotes], int)
        self.columns = np.array([quote.column for quote in quotes], int)
        self.targets, self.points, weights = stack([(q.target, q.points, q.weight) for q in quotes]).reshape(-1, 3).T
        self.root_weights = _library(weights).where(weights > 0, weights, 1) ** 0.5 * (weights > 0)
        self.counted = int((weights > 0).sum())
        if not self.counted:
            raise InputError(*_ABSENT[settings.to])

    @property
    def should_reach(self) -> bool:
        """Whether there are unknowns enough to match every quote."""
        return self.counted <= len(self.pricer.keys) and not self.settings.prior

    def misses(self, values: Float[Any, "instruments 3"]) -> Float[Any, " quotes"]:
        """Model less market, in points."""
        return (values[self.lines, self.columns] - self.targets) * self.points

    def residuals(self, trial: PerUnknown, values: Float[Any, "instruments 3"]) -> Float[Any, " residuals"]:
        weighted = self.root_weights * self.misses(values)
        if not self.settings.prior:
            return weighted
        start, strength = self._prior
        pulls = strength * (trial - start)
        return _library(weighted, pulls).concatenate([weighted, pulls])

    def slopes(self, prices: Prices) -> Float[np.ndarray, "residuals wrt"]:
        """Of the residuals, in the unknowns and then any further keys."""
        slopes = (self.root_weights * self.points)[:, None] * prices.slopes[self.lines, self.columns]
        if not self.settings.prior:
            return slopes
        strength = self._prior[1]
        return np.vstack([slopes, strength[:, None] * np.eye(len(strength), slopes.shape[1])])

    @functools.cached_property
    def _prior(self) -> tuple[Any, Any]:
        first = self.pricer.deals[self.places[0]]
        start = stack([keys.number_at(first, key)[0] for key in self.pricer.keys])
        return start, self.settings.prior / _library(start).where(start == 0, SIZE_OF_ZERO, abs(start))


def _library(*arrays: Any) -> Any:
    return jnp if any(map(is_traced, arrays)) else np


class Point:
    """A problem at one trial. Its Jacobian is in the coordinates of `Axes`."""

    def __init__(self, problem: Problem, coordinates: PerUnknown, prices: Prices) -> None:
        self.problem, self.coordinates, self.prices = problem, coordinates, prices
        self.values = problem.axes.value(coordinates)
        self.residuals = problem.residuals(self.values, prices.values)
        self.slopes = problem.slopes(prices)
        self.jacobian = self.slopes[:, : len(coordinates)] * problem.axes.slope(coordinates)
        self.fault: str | None = next(filter(None, prices.faults), None)
        self.noise = float(np.fmax.reduce(prices.noise, initial=0))

    @property
    def is_simulated(self) -> bool:
        return not np.isnan(self.prices.noise).all()

    @property
    def is_flat(self) -> bool:
        """Whether no unknown moves any quote."""
        return bool(np.abs(self.jacobian[: len(self.problem.quotes)]).max() < 1e-7 * self.problem.root_weights.max())

    @property
    def worst_miss(self) -> float:
        """Of the quotes that count."""
        return np.abs(self.problem.misses(self.prices.values)[self.problem.root_weights > 0]).max()

    @functools.cached_property
    def is_pinned(self) -> Bool[np.ndarray, " unknowns"]:
        """Whether each unknown is on a bound that holds it back."""
        (low, high), gradient = self.problem.axes.box, self.residuals @ self.jacobian
        return ((self.coordinates <= low) & (gradient > 0)) | ((self.coordinates >= high) & (gradient < 0))


Trial = tuple[Problem, PerUnknown]
"""A problem, and coordinates to try."""


def prices_at(trials: Sequence[Trial], wrt: tuple[str, ...], *, is_narrow: bool) -> list[Prices]:
    """Of problems that share a pricer, as one batch."""
    if not trials:
        return []
    pricer, counts = trials[0][0].pricer, [len(problem.instruments) for problem, _ in trials]
    instruments = np.concatenate([problem.instruments for problem, _ in trials])
    values = np.repeat([problem.axes.value(coordinates) for problem, coordinates in trials], counts, axis=0)
    prices = pricer(instruments, values, wrt, is_narrow=is_narrow)
    return [prices.take(slice(end - count, end)) for count, end in zip(counts, np.cumsum(counts), strict=True)]


def points_at(trials: Sequence[Trial], further: tuple[str, ...] = ()) -> list[Point]:
    """With slopes by autodiff, in the unknowns and in any `further` keys."""
    prices = prices_at(trials, trials[0][0].pricer.keys + further, is_narrow=True) if trials else []
    return [Point(*trial, each) for trial, each in zip(trials, prices, strict=True)]


class Solved(NamedTuple):
    point: Point
    iterations: int
    notes: list[str]


def error_of(message: str) -> InputError:
    """A model's fault, whose message may start with a key."""
    key, colon, cause = message.partition(": ")
    return InputError(key, cause) if colon and " " not in key else InputError("", message)

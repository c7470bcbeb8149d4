"""What one search minimises: how far trial values miss the quotes of a deal, or of all the deals of a joint fit."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from diffcb.calibration.pricer import Pricer, Prices
from diffcb.calibration.search_space import SIZE_OF_ZERO, PerUnknown, SearchSpace
from diffcb.calibration.settings import Settings
from diffcb.deal import keys
from diffcb.schema.errors import InputError
from diffcb.schema.per_deal import stack
from diffcb.schema.values import is_traced

REACHED = 1e-3
"""A price this near its quote, in points, has reached it."""

MANY_QUOTES = 48
"""So many fill whole blocks, and are not all expected to be met."""


class Objective:
    """Its residuals are the quotes' misses times the roots of their weights, and then the prior's pull on each unknown.

    `places` are its deals' in the pricer. Their numbers may be traced, and `residuals` is then a JAX function of them.
    """

    def __init__(self, pricer: Pricer, places: Sequence[int], space: SearchSpace, settings: Settings) -> None:
        self.pricer, self.places, self.space, self.settings = pricer, places, space, settings
        self.quotes = quotes = [quote for place in places for quote in pricer.quotes[place]]
        quoted = np.array([instrument for place in places for instrument in pricer.instruments[place]], int)
        self.instruments, self.lines = np.unique(quoted, return_inverse=True)
        self.columns = np.array([quote.column for quote in quotes], int)
        self.targets, self.points, weights = stack([(q.target, q.points, q.weight) for q in quotes]).reshape(-1, 3).T
        self.root_weights = _library(weights).where(weights > 0, weights, 1) ** 0.5 * (weights > 0)
        self.counted = int((weights > 0).sum())
        if not self.counted:
            raise settings.no_quotes()

    @property
    def should_reach(self) -> bool:
        """Whether there are unknowns enough to match every quote."""
        return self.counted <= len(self.pricer.keys) and not self.settings.prior

    @property
    def is_narrow(self) -> bool:
        return not self.settings.joint or len(self.quotes) < MANY_QUOTES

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


class Evaluation:
    """An objective at one trial. Its Jacobian is in the coordinates of the search space."""

    def __init__(self, objective: Objective, coordinates: PerUnknown, prices: Prices) -> None:
        self.objective, self.coordinates, self.prices = objective, coordinates, prices
        self.values = objective.space.value(coordinates)
        self.misses = objective.misses(prices.values)
        self.residuals = objective.residuals(self.values, prices.values)
        self.slopes = objective.slopes(prices)
        self.jacobian = self.slopes[:, : len(coordinates)] * objective.space.slope(coordinates)
        self.fault: str | None = next(filter(None, prices.faults), None)
        self.noise = float(np.fmax.reduce(prices.noise, initial=0))
        self.is_simulated = not np.isnan(prices.noise).all()

    @property
    def is_flat(self) -> bool:
        """Whether no unknown moves any quote."""
        return bool(np.abs(self.jacobian[: len(self.misses)]).max() < 1e-7 * self.objective.root_weights.max())

    @property
    def worst_miss(self) -> float:
        """Of the quotes that count."""
        return np.abs(self.misses[self.objective.root_weights > 0]).max()

    @functools.cached_property
    def is_pinned(self) -> Bool[np.ndarray, " unknowns"]:
        """Whether each unknown is on a bound that holds it back."""
        (low, high), gradient = self.objective.space.box, self.residuals @ self.jacobian
        return ((self.coordinates <= low) & (gradient > 0)) | ((self.coordinates >= high) & (gradient < 0))


Trial = tuple[Objective, PerUnknown]
"""An objective, and coordinates to try."""


def prices_at(trials: Sequence[Trial], wrt: tuple[str, ...], *, is_narrow: bool) -> list[Prices]:
    """Of objectives that share a pricer, as one batch."""
    if not trials:
        return []
    pricer, counts = trials[0][0].pricer, [len(objective.instruments) for objective, _ in trials]
    instruments = np.concatenate([objective.instruments for objective, _ in trials])
    values = np.repeat([objective.space.value(coordinates) for objective, coordinates in trials], counts, axis=0)
    prices = pricer(instruments, values, wrt, is_narrow=is_narrow)
    return [prices.take(slice(end - count, end)) for count, end in zip(counts, np.cumsum(counts), strict=True)]


def evaluate(trials: Sequence[Trial], further: tuple[str, ...] = ()) -> list[Evaluation]:
    """With slopes by autodiff, in the unknowns and in any `further` keys."""
    first = trials[0][0]
    prices = prices_at(trials, first.pricer.keys + further, is_narrow=first.is_narrow)
    return [Evaluation(*trial, each) for trial, each in zip(trials, prices, strict=True)]


class Solution(NamedTuple):
    best: Evaluation
    iterations: int
    notes: list[str]


class Failure(NamedTuple):
    error: InputError
    nearest: PerUnknown | None = None  # the values that came closest, if any had a price


def error_of(message: str) -> InputError:
    """A model's fault, whose message may start with a key."""
    key, colon, cause = message.partition(": ")
    return InputError(key, cause) if colon and " " not in key else InputError("", message)

"""The coordinates in which the unknowns are searched for."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from diffcb.calibration.settings import Settings
from diffcb.calibration.unknowns import full_key
from diffcb.deal import Deal, keys
from diffcb.schema.errors import InputError
from diffcb.schema.fields import Interval

VOLATILITIES = (0.01, 3.0)
SIZE_OF_ZERO = 0.1
"""Stands in for the size of a number that starts at zero."""

_REACH = 1e4  # how many times its starting size an unbounded number may become

PerUnknown = Float[np.ndarray, " unknowns"]


class SearchSpace(NamedTuple):
    """A value is anchor + scale × sinh(coordinate).

    That is logarithmic far from the anchor, so a step is a factor, and linear near it, so a bound can be reached.
    """

    anchor: PerUnknown
    scale: PerUnknown
    low: PerUnknown
    high: PerUnknown
    start: PerUnknown

    def value(self, coordinate: np.ndarray) -> np.ndarray:
        return np.clip(self.anchor + self.scale * np.sinh(coordinate), self.low, self.high)

    def slope(self, coordinate: np.ndarray) -> np.ndarray:
        return self.scale * np.cosh(coordinate)

    def coordinate(self, value: np.ndarray) -> np.ndarray:
        return np.arcsinh((value - self.anchor) / self.scale)

    def straight_from(self, coordinate: np.ndarray, move: np.ndarray) -> np.ndarray:
        """Where a move leads along a straight line in the values, which is the way that a loose sum of hazards runs.

        It stays in bounds, and within twice the move, so that no value falls to nothing at one stroke.
        """
        reached = self.coordinate(self.value(coordinate) + self.slope(coordinate) * move)
        return np.clip(np.clip(reached, coordinate - 2 * np.abs(move), coordinate + 2 * np.abs(move)), *self.box)

    @property
    def box(self) -> tuple[PerUnknown, PerUnknown]:
        return self.coordinate(self.low), self.coordinate(self.high)


def _is_stock_volatility(key: str) -> bool:
    return (keys.path_of(key) or ())[:2] in (("market", "volatility"), ("equity", "volatilities"))


def search_space(deal: Deal, settings: Settings) -> SearchSpace:
    axes = []
    for name in settings.fit:
        key = full_key(deal, name)
        (value, spec), is_stock = keys.number_at(deal, key), _is_stock_volatility(key)
        wanted = settings.bounds.get(name, VOLATILITIES if is_stock else None)
        for start in np.ravel(value).tolist():
            if start == 0 and spec.name == "volatility":  # A price goes with the variance, so it has no slope there.
                start = VOLATILITIES[0]
            anchor, scale, low, high, start = _axis(start, spec.bounds, wanted)
            if low >= high:
                allowed = f"{spec.bounds.low:g} to {spec.bounds.high:g}"
                raise InputError(key, f"its bounds leave none of its values, {allowed}")
            # The stock's volatility is scanned at the same values, whatever its start.
            axes.append((anchor, 0.1 if is_stock else scale, low, high, start))
    return SearchSpace(*np.array(axes).T)


def _axis(start: float, bounds: Interval, wanted: tuple[float, float] | None) -> tuple[Any, ...]:
    is_signed = bounds.low < 0
    anchor = 0.0 if is_signed else bounds.low
    size = abs(start - anchor) or SIZE_OF_ZERO
    low, high = wanted or (anchor - _REACH * max(size, 1), anchor + _REACH * max(size, 1))
    low = max(low, bounds.low + bounds.open_low * size / _REACH)
    high = min(high, bounds.high - bounds.open_high * size / _REACH)
    # Numbers that may be zero often add up, as hazards do, and logarithms would bend the valleys between them.
    scale = max(size, 0.01) if is_signed else size / 10 if bounds.open_low else size
    if math.isfinite(bounds.high):
        scale = max(scale, 1e-5 * min(high - low, 20))
    return anchor, scale, low, high, min(max(start, low), high)

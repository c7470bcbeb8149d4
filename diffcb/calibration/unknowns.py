"""The numbers to fit, and the coordinates in which they are searched for."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from diffcb.calibration.settings import Settings, check_distinct
from diffcb.contract.quotes import Quotes
from diffcb.deal import TABLES, Deal, keys
from diffcb.schema.errors import InputError, nearest
from diffcb.schema.fields import Bounds, Table, specs

VOLATILITIES = (0.01, 3.0)
MOST_UNKNOWNS = 64
SIZE_OF_ZERO = 0.1
"""Stands in for the size of a number that starts at zero."""

_REACH = 1e4  # how many times its starting size an unbounded number may become
_COUNTED_AGAINST_CLOSES = ("conversion_ratio", "conversion_price", "trigger")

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


def check_known(key: str) -> None:
    """Raise `InputError` unless some deal could have this key, or a key with this bare name."""
    if keys.path_of(key) is not None:
        keys.known_path(key)
        return
    fields = [item for table in TABLES for item in keys.table_specs(table).items()]
    names = {name for own, spec in fields for name in (own, *(specs(spec.item) if spec.item else ()))}
    if key not in names:
        raise InputError(key, f"unknown key; {nearest(key, sorted(names | keys.short_names().keys()))}")


def full_key(deal: Deal, key: str) -> str:
    """A bare name, such as `theta` or `probability`, stands for the one number of the deal that has it."""
    if keys.path_of(key) is not None:
        return key
    known = [dotted for table in TABLES for dotted in _numbers_in(getattr(deal, table), table)]
    found = [dotted for dotted in known if dotted.endswith(f".{key}")]
    if len(found) > 1:
        raise InputError(key, f"is ambiguous in this deal; write {' or '.join(found)}")
    if not found:
        names = {dotted.rpartition(".")[2] for dotted in known}
        raise InputError(key, f"is not a key of this deal or its models; {nearest(key, sorted(names))}")
    return found[0]


def _numbers_in(table: Table, path: str) -> Iterator[str]:
    for name, spec in specs(type(table)).items():
        value = getattr(table, spec.name)
        if path == "market" and name in specs(Quotes):
            continue
        if spec.kind in ("number", "numbers"):
            yield f"{path}.{name}"
        elif spec.kind == "table" and value is not None:
            yield from _numbers_in(value, f"{path}.{name}")
        elif spec.kind == "tables":
            for index, item in enumerate(value):
                yield from _numbers_in(item, f"{path}.{name}.{index}")


def unknowns_of(deal: Deal, fit: Sequence[str]) -> tuple[str, ...]:
    """The keys to fit, with a list given entry by entry."""
    found, fit = [], [full_key(deal, key) for key in fit]
    check_distinct(fit)
    for key in fit:
        try:
            value, spec = keys.number_at(deal, key)
        except InputError as error:
            advice = f"; give it a start, as with --default {key}=VALUE" if "is absent" in error.cause else ""
            raise InputError(key, error.cause + advice) from None
        if not np.size(value):
            raise InputError(key, "is not a number or a list of numbers")
        if deal.market.closes and spec.name in _COUNTED_AGAINST_CLOSES:
            raise InputError(key, "cannot be fitted while market.closes are counted against it")
        found += [keys.dotted((key, *index)) for index in np.ndindex(np.shape(value))]
    if len(found) > MOST_UNKNOWNS:
        raise InputError("fit", f"has {len(found)} unknowns, beyond the limit of {MOST_UNKNOWNS}")
    return tuple(found)


def is_stock_volatility(key: str) -> bool:
    return (keys.path_of(key) or ())[:2] in (("market", "volatility"), ("equity", "volatilities"))


def search_space(deal: Deal, settings: Settings) -> SearchSpace:
    axes = []
    for name in settings.fit:
        key = full_key(deal, name)
        (value, spec), is_stock = keys.number_at(deal, key), is_stock_volatility(key)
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


def _axis(start: float, bounds: Bounds, wanted: tuple[float, float] | None) -> tuple[Any, ...]:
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

"""Lets code that is written for one deal serve many like deals at once, so that no rule is stated twice.

A `PerDeal` stands where a number or a date would, and does arithmetic for all the deals. Where the code needs one
answer, as an `if` does, and the deals give several, it raises `DealsDiffer`: the caller parts them, and tries again.
"""

import datetime
import itertools
import operator
from collections.abc import Sequence
from typing import Any, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np

EPOCH = datetime.date(1970, 1, 1)


class DealsDiffer(Exception):
    def __init__(self, answers: np.ndarray) -> None:
        self.answers = answers


class PerDeal(np.lib.mixins.NDArrayOperatorsMixin):
    """It is no array, so that nothing takes it for a list. Whatever it cannot do raises."""

    def __init__(self, cells: np.ndarray) -> None:
        self.cells = cells

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options or any(getattr(each, "ndim", 0) for each in inputs):
            return NotImplemented
        return PerDeal(ufunc(*(each.cells if type(each) is PerDeal else each for each in inputs)))

    # The mixin's would write in place.
    __iadd__, __isub__, __imul__, __itruediv__, __iand__, __ior__ = [lambda *_: NotImplemented] * 6  # type: ignore[assignment]

    def common(self) -> Any:
        if (self.cells != self.cells[0]).any():
            raise DealsDiffer(self.cells)
        return self.cells.item(0)

    def __bool__(self) -> bool:
        return is_date(self) or PerDeal(self.cells.astype(bool)).common()

    def __float__(self) -> float:
        return float(self.common())

    @property
    def day(self) -> "PerDeal":
        return PerDeal((self.cells - self.cells.astype("datetime64[M]")).astype(np.int64) + 1)

    def days_from(self, today: datetime.date) -> "PerDeal":
        return PerDeal(self.cells.astype(np.int64) - (today - EPOCH).days)


def is_date(time: object) -> TypeGuard[datetime.date]:
    return isinstance(time, datetime.date) or (type(time) is PerDeal and time.cells.dtype.kind == "M")


def stack(rows: Sequence[Any], counts: Sequence[int] | None = None) -> Any:
    """One array from nested lists of numbers: NumPy's, unless some of them are being traced.

    With `counts`, each row stands for so many deals, and may hold a `PerDeal`.
    """
    if counts is None or len(counts) == sum(counts):
        try:
            return np.array(rows, dtype=np.float64)
        except (jax.errors.JAXTypeError, ValueError):
            return jnp.array(rows, dtype=float)
    parts = []
    for count, run in itertools.groupby(zip(rows, counts, strict=True), operator.itemgetter(1)):
        own = [row for row, _ in run]
        parts += [stack(own)] if count == 1 else [_spread(row, count) for row in own]
    return np.concatenate(parts)


def _spread(row: Any, count: int) -> np.ndarray:
    entries = np.array(row, object)
    spread = np.empty((entries.size, count))
    for line, entry in zip(spread, entries.flat, strict=True):
        line[:] = entry.cells if type(entry) is PerDeal else entry
    return spread.T.reshape(count, *entries.shape)

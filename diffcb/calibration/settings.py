"""What to fit, to which quotes, and how."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

from diffcb.deal.keys import path_of
from diffcb.schema import values
from diffcb.schema.errors import InputError
from diffcb.schema.fields import Interval

QUOTE_ERROR = 0.05
MOST_ITERATIONS = 100_000

_QUOTES = {"convertible": "convertible_price", "bonds": "bonds", "cds": "cds", "options": "options"}
_RANGES = {
    "convertible_weight": Interval(0, math.inf),
    "stock_weight": Interval(0, math.inf),
    "prior": Interval(0, math.inf),
    "quote_error": Interval(0, math.inf, open_low=True),
}


@dataclasses.dataclass(frozen=True)
class Settings:
    """`diffcb.calibrate` describes the fields. Raises `InputError` for any that no deal could use."""

    fit: tuple[str, ...]
    to: str | Sequence[str] = "all"
    joint: bool = False
    convertible_weight: float = 1.0
    stock_weight: float = 1.0
    prior: float = 0.0
    quote_error: float = QUOTE_ERROR
    bounds: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    optimiser: Any = None
    max_iterations: int | None = None
    greeks: bool = False
    quote_risk: bool = False

    def __post_init__(self) -> None:
        keys = _names(self.fit)
        if not keys:
            raise InputError("fit", "name at least one key")
        check_distinct(keys)
        checked: dict[str, Any] = {"fit": keys, "bounds": {}}
        name = "to"
        try:
            checked[name] = tuple(values.word(kind, ("all", *_QUOTES)) for kind in _names(self.to) or ("",))
            for name, allowed in _RANGES.items():
                checked[name] = allowed.check(values.number(getattr(self, name)))
            if self.max_iterations is not None:
                name = "max_iterations"
                checked[name] = Interval(1, MOST_ITERATIONS).check(values.integer(self.max_iterations))
            for key, ends in self.bounds.items():
                name = f"bounds of {key}"
                fitted = [each for each in keys if _is_same(each, key)]
                if not fitted:
                    raise ValueError("the key is not being fitted")
                checked["bounds"][fitted[0]] = _range(ends)
        except ValueError as error:
            raise InputError(name, str(error)) from None
        if self.optimiser is not None and not hasattr(self.optimiser, "update"):
            raise InputError("optimiser", "expected an optax optimiser, such as optax.adam(0.1)")
        vars(self).update(checked)

    def fits_to(self, kind: str) -> bool:
        return "all" in self.to or kind in self.to

    def no_quotes(self) -> InputError:
        wanted = [key for kind, key in _QUOTES.items() if self.fits_to(kind)]
        if len(wanted) == 1:
            return InputError(f"market.{wanted[0]}", "has no quote to fit to, with a weight above zero")
        return InputError("market", f"has no quote to fit to; give {' or '.join(wanted)}, with a weight above zero")


def _names(given: str | Sequence[str]) -> tuple[str, ...]:
    return tuple(name.strip() for name in (given.split(",") if isinstance(given, str) else given))


def _is_same(key: str, other: str) -> bool:
    """Either may be a bare name."""
    shorter, longer = sorted((path_of(each) or (each,) for each in (key, other)), key=len)
    return longer[-len(shorter) :] == shorter


def check_distinct(keys: Sequence[str]) -> None:
    paths = [path_of(key) or (key,) for key in keys]
    paths = [("bond", "conversion_ratio") if path == ("bond", "conversion_price") else path for path in paths]
    for later, path in enumerate(paths):
        for earlier, other in enumerate(paths[:later]):
            if path[: len(other)] == other[: len(path)]:
                raise InputError(keys[later], f"is already fitted as {keys[earlier]}")


def _range(ends: Any) -> tuple[float, float]:
    ends = ends.split(",") if isinstance(ends, str) else list(values.items(ends))
    if len(ends) != 2:
        raise ValueError("expected LOW,HIGH")
    low, high = map(values.number, ends)
    if low >= high:
        raise ValueError(f"{low:g} is not below {high:g}")
    return low, high

"""Readers of single values, as Python, TOML, JSON or a table's cell gives them. Each raises `ValueError`."""

import datetime
import decimal
import json
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np

from diffcb.schema import limits
from diffcb.schema.errors import InputError, nearest
from diffcb.schema.per_deal import PerDeal, is_date

Time: TypeAlias = datetime.date | float
"""A date, or a number of years from today."""


@jax.tree_util.register_static
class Word(str):
    """Text that JAX leaves alone, so that a module which holds it can be passed to `jit`."""

    __slots__ = ()


def is_traced(value: object) -> bool:
    return isinstance(value, jax.core.Tracer)


def shown(value: object) -> str:
    text = repr(value) if isinstance(value, str) else str(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def encodable(text: str) -> str:
    """Text without the lone surrogates that JSON escapes and file names can carry."""
    return text if text.isascii() else text.encode(errors="replace").decode()


def number(value: Any) -> float:
    if type(value) is PerDeal and not is_date(value) and np.isfinite(value):
        return value  # type: ignore[return-value]
    try:
        if type(value) is float:
            result = value
        elif isinstance(value, str) and value.rstrip().endswith("%"):
            result = float(decimal.Decimal(value.rstrip()[:-1]).scaleb(-2))  # exactly the float of the decimal
        elif isinstance(value, bool | np.bool_) or getattr(value, "ndim", 0) > 0:
            raise TypeError
        else:
            result = float(value)
    except (TypeError, ValueError, ArithmeticError):
        has_comma = isinstance(value, str) and re.search(r"\d,\d", value)
        hint = "; write a decimal point, or give --decimal comma for a table that has commas" if has_comma else ""
        raise ValueError(f"expected a number, got {shown(value)}{hint}") from None
    if not math.isfinite(result):
        raise ValueError(f"expected a finite number, got {shown(value)}")
    return result


def integer(value: Any) -> int:
    result = value if type(value) is float else float(number(value))
    if not result.is_integer():
        raise ValueError(f"expected a whole number, got {shown(value)}")
    return int(result)


TRUTHS = {
    **dict.fromkeys(("true", "t", "yes", "y", "1", "1.0", "wahr", "vrai", "是"), True),
    **dict.fromkeys(("false", "f", "no", "n", "0", "0.0", "falsch", "faux", "否"), False),
}


def boolean(value: Any) -> bool:
    truth = TRUTHS.get(str(value).strip().lower())
    if truth is None:
        raise ValueError(f"expected true or false, got {shown(value)}")
    return truth


def word(value: Any, choices: Sequence[str] = ()) -> Word:
    if not isinstance(value, str):
        raise ValueError(f"expected text, got {shown(value)}")
    if not choices or value in choices:
        return Word(value)
    for choice in choices:
        if choice.lower() == value.strip().lower():
            return Word(choice)
    raise ValueError(f"expected one of {', '.join(choices)}, got {shown(value)}; {nearest(value, choices)}")


def date(value: Any) -> datetime.date:
    if type(value) is datetime.date:
        return value
    if type(value) is PerDeal:
        return date(value.common())
    try:
        if isinstance(value, datetime.date | np.datetime64):
            return datetime.date.fromisoformat(str(value)[:10])
        return datetime.datetime.fromisoformat(value.strip()).date()
    except (AttributeError, TypeError, ValueError):
        raise ValueError(f"expected a date such as 2030-01-15, got {shown(value)}") from None


def time(value: Any) -> Time:
    if type(value) is datetime.date or (type(value) is float and abs(value) <= limits.YEARS):
        return value
    if type(value) is PerDeal and is_date(value):
        return value  # type: ignore[return-value]
    if isinstance(value, datetime.date | np.datetime64) or (isinstance(value, str) and re.match(r"\s*\d{4}-", value)):
        return date(value)
    try:
        years = number(value)
    except ValueError:
        raise ValueError(f"expected a date such as 2030-01-15 or a number of years, got {shown(value)}") from None
    if abs(years) > limits.YEARS:
        raise ValueError(
            f"{years:g} years from today is beyond the limit of {limits.YEARS}; write a date as 2030-01-15"
        )
    return years


def table(value: Any) -> Mapping[str, Any]:
    if type(value) is not dict and not isinstance(value, Mapping):
        raise InputError("", f"expected a table of keys, got {shown(value)}")
    return value


def items(value: Any) -> Sequence[Any]:
    """A list, given as one, as JSON text, or as text joined by `|`."""
    if isinstance(value, str):
        try:
            value = json.loads(value) if value.lstrip()[:1] in ("[", "{") else value.split("|")
        except (ValueError, RecursionError) as error:
            raise ValueError(f"is not valid JSON: {error}") from None
    if not (isinstance(value, (list, tuple)) or getattr(value, "ndim", 0) == 1):
        value = [value]
    if len(value) > limits.LIST_ITEMS:
        raise ValueError(f"has {len(value):,} items, beyond the limit of {limits.LIST_ITEMS:,}")
    return value


def is_list(value: Any) -> bool:
    if type(value) is float:
        return False
    if isinstance(value, str):
        return "|" in value or value.lstrip().startswith("[")
    return isinstance(value, (list, tuple)) or getattr(value, "ndim", 0) > 0

"""Modules whose fields are read and checked by their annotations. Every table of a deal is one."""

import contextlib
import dataclasses
import datetime
import functools
import math
import types
import typing
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from diffcb.schema import values
from diffcb.schema.errors import InputError, nearest
from diffcb.schema.per_deal import PerDeal

FieldKind = Literal[
    "number", "numbers", "integer", "boolean", "word", "date", "time", "times", "table", "tables", "other"
]
REQUIRED: Any = dataclasses.MISSING


class Interval(NamedTuple):
    """The values that a numeric field may take. Calibration stays inside them too."""

    low: float = -math.inf
    high: float = math.inf
    open_low: bool = False
    open_high: bool = False
    hint: str = ""

    def check(self, value: float) -> float:
        if value < self.low or (self.open_low and value == self.low):
            raise ValueError(f"must be {'above' if self.open_low else 'at least'} {self.low:g}, got {value:g}")
        if value > self.high or (self.open_high and value == self.high):
            hint = f"; {self.hint}" if self.hint else ""
            raise ValueError(f"must be {'below' if self.open_high else 'at most'} {self.high:g}, got {value:g}{hint}")
        return value


DECIMAL = "it is a decimal, so write 4% or 0.04, not 4"
MONEY = "it is money a share"
"""With this hint a field refuses a percentage, which would be of nothing."""


def field(
    default: Any = REQUIRED,
    *,
    above: float | None = None,
    at_least: float = -math.inf,
    below: float | None = None,
    at_most: float = math.inf,
    hint: str = "",
    static: bool = False,
    kw_only: bool = False,
) -> Any:
    """Declare a field with bounds, as in `peak: float = diffcb.field(above=0)`.

    `hint` follows the message for a value that is too large. A `static` field is not differentiated, and each of its
    values compiles anew.
    """
    low, high = at_least if above is None else above, at_most if below is None else below
    bounds = Interval(low, high, above is not None, below is not None, hint)
    options: dict[str, Any] = {"kw_only": True} if kw_only else {}
    return eqx.field(default=default, static=static, metadata={"bounds": bounds}, **options)


class Spec(NamedTuple):
    """What is known of one field. `item` is the class of a table, or of those in a list."""

    name: str
    kind: FieldKind
    default: Any
    bounds: Interval
    static: bool
    choices: tuple[str, ...]
    item: "type[Table] | None"
    read: Callable[[Any], Any]


class Table(eqx.Module):
    """A module that reads its arguments by their annotations, and holds its numbers as arrays."""

    # Equinox wraps each method in a new module as it is fetched, which would cost more than valuing the bond does.
    __getattribute__ = object.__getattribute__

    def __post_init__(self) -> None:
        for key, spec in specs(type(self)).items():
            value = getattr(self, spec.name)
            if value is not None or spec.default is not None:
                try:
                    object.__setattr__(self, spec.name, spec.read(value))
                except ValueError as error:
                    raise _at_key(key, error) from None
        self.check()

    def check(self) -> None:
        """Raise `InputError` if the fields do not fit together."""

    @classmethod
    def from_dict(cls, table: Mapping[str, Any]) -> Self:
        """Build one from the keys of a file. None is an absent key."""
        readers, defaults, required, is_plain = _layout(cls)
        given = defaults.copy() if is_plain else {}
        for key, value in values.table(table).items():
            if key not in readers:
                raise InputError(str(key), f"unknown key; {nearest(key, readers)}")
            if value is not None:
                name, read = readers[key]
                try:
                    given[name] = read(value)
                except ValueError as error:
                    raise _at_key(key, error) from None
        for name in required:
            if name not in given:
                raise InputError(name.rstrip("_"), "is required")
        if not is_plain:
            return cls(**given)
        cls.check(self := built(cls, given))
        return self

    def to_dict(self) -> dict[str, Any]:
        """The keys that `from_dict` would need to build this again."""
        held = {key: (getattr(self, spec.name), spec.default) for key, spec in specs(type(self)).items()}
        plain = {key: (_plain(value), _plain(default)) for key, (value, default) in held.items()}
        return {key: value for key, (value, default) in plain.items() if _differs(value, default)}


class Model(Table):
    """A table whose methods are pytrees, as Equinox's are, so that a gradient through one reaches the fields."""

    def __getattribute__(self, name: str) -> Any:
        found = object.__getattribute__(self, name)  # Only methods need Equinox's, which is several times slower.
        return eqx.Module.__getattribute__(self, name) if type(found) is types.MethodType else found


def redefines(model: Any, base: type, *methods: str) -> bool:
    """Whether its class has any of these methods of its own, in place of the base's."""
    return any(getattr(type(model), name) is not getattr(base, name) for name in methods)


def built(cls: type, fields: dict[str, Any]) -> Any:
    """A module with fields that are read already. Equinox's constructor is slow too, so a book's rows go round it."""
    module: Any = object.__new__(cls)
    object.__setattr__(module, "__dict__", fields)
    return module


def _differs(value: Any, default: Any) -> bool:
    return values.is_traced(value) or value != default


def _plain(value: Any) -> Any:
    if isinstance(value, Table):
        return value.to_dict()
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic | jax.Array) and not values.is_traced(value):
        return value.tolist()
    return str(value) if isinstance(value, str) else value


def _at_key(key: str, error: ValueError) -> InputError:
    return error.under(key) if isinstance(error, InputError) else InputError(key, str(error))


@functools.cache
def specs(cls: type) -> dict[str, Spec]:
    """The fields of a table, by their keys in a file. A trailing underscore is dropped, as in `yield_`."""
    hints = typing.get_type_hints(cls)
    return {f.name.rstrip("_"): _spec(f, hints[f.name]) for f in dataclasses.fields(cls) if f.init}


@functools.cache
def _layout(cls: type[Table]) -> tuple[dict[str, tuple[str, Callable]], dict[str, Any], tuple[str, ...], bool]:
    """Each key's field and reader, the defaults, the required fields, and whether `Table` does the construction."""
    declared = dataclasses.fields(cls)
    known = specs(cls).values()
    defaults = {
        s.name: s.default if s.default is None else s.read(s.default) for s in known if s.default is not REQUIRED
    }
    required = tuple(f.name for f in declared if f.init and f.default is REQUIRED and f.default_factory is REQUIRED)
    is_plain = cls.__module__.startswith("diffcb.")
    return {key: (s.name, s.read) for key, s in specs(cls).items()}, defaults, required, is_plain


def _spec(declared: dataclasses.Field, hint: Any) -> Spec:
    is_union = typing.get_origin(hint) in (typing.Union, types.UnionType)
    options = [option for option in (typing.get_args(hint) if is_union else [hint]) if option is not type(None)]
    choices = tuple(c for option in options if typing.get_origin(option) is Literal for c in typing.get_args(option))
    lists = [typing.get_args(option)[0] for option in options if typing.get_origin(option) in (tuple, list)]
    item = next((item for item in (*lists, *options) if isinstance(item, type) and issubclass(item, Table)), None)
    bounds, static = declared.metadata.get("bounds", Interval()), declared.metadata.get("static", False)
    is_array = any(option in (jax.Array, np.ndarray) or hasattr(option, "dim_str") for option in options)

    low, high, held = bounds.low, bounds.high, float if static else np.float64

    def number(value: Any, in_list: bool = False) -> Any:
        if type(value) is float and low < value < high:  # nearly every cell of a book
            return held(value)
        if values.is_traced(value):
            return value
        if bounds.hint == MONEY and isinstance(value, str) and value.rstrip().endswith("%"):
            raise ValueError(f"expected no percentage, since {MONEY}, got {values.shown(value)}")
        value = bounds.check(values.number(value))
        # A static number may shape the program, so like deals must share it. No static list does.
        return value if type(value) is PerDeal and (in_list or not static) else held(value)

    def numbers(value: Any) -> Any:
        if values.is_traced(value) or getattr(value, "ndim", 0) > 1:
            return value
        entries = values.items(value)
        if not static and all(type(entry) is float and low < entry < high for entry in entries):
            return np.array(entries, float)
        read = [number(entry, in_list=True) for entry in entries]
        return tuple(read) if static else (jnp if any(map(values.is_traced, read)) else np).array(read)

    kind: FieldKind
    read: Callable[[Any], Any]
    if item is not None:
        kind, read = (
            ("tables", functools.partial(_tables, item)) if lists else ("table", functools.partial(_table, item))
        )
    elif values.Time in lists:
        kind, read = "times", lambda value: tuple(map(values.time, values.items(value)))
    elif tuple[float, ...] in lists:
        kind, read = "numbers", functools.partial(_rows, numbers)
    elif datetime.date in options:
        kind, read = ("time", values.time) if float in options else ("date", values.date)
    elif is_array or (float in lists and float in options):
        kind, read = "numbers", lambda value: numbers(value) if values.is_list(value) else number(value)
    elif float in lists:
        kind, read = "numbers", numbers
    elif float in options:
        kind, read = "number", number
    elif bool in options:
        kind, read = "boolean", values.boolean
    elif int in options:
        kind, read = "integer", lambda value: bounds.check(values.integer(value))
    elif str in options or choices:
        kind, read = "word", lambda value: values.word(value, choices)
    else:
        kind, read = "other", lambda value: value
    if choices and kind != "word":
        read = functools.partial(_word_or, read, choices)
    return Spec(declared.name, kind, declared.default, bounds, static, choices, item, read)


def _word_or(read: Callable[[Any], Any], choices: tuple[str, ...], value: Any) -> Any:
    if not (isinstance(value, str) and value[:1].isalpha()):
        return read(value)
    with contextlib.suppress(ValueError):
        return values.word(value, choices)
    try:
        return read(value)
    except ValueError as error:
        raise ValueError(f"{error}; or write {' or '.join(choices)}") from None


def _rows(read_row: Callable[[Any], Any], value: Any) -> Any:
    if values.is_traced(value) or getattr(value, "ndim", 0) == 2:
        return value
    rows = []
    for index, entry in enumerate(values.items(value)):
        try:
            rows.append(read_row(entry))
        except ValueError as error:
            raise _at_key(str(index), error) from None
        if len(rows[-1]) != len(rows[0]):
            raise InputError(str(index), f"has {len(rows[-1])} numbers, and the first row has {len(rows[0])}")
    return (jnp if any(map(values.is_traced, rows)) else np).array(rows)


def _table(item: type[Table], value: Any) -> Table:
    if isinstance(value, str) and value.lstrip().startswith("{"):
        (value,) = values.items(value)
    if isinstance(value, str | float | int):
        advice = f"its keys are {', '.join(specs(item))}, and in a book each may have its own column"
        raise InputError("", f"expected a table of keys, got {values.shown(value)}; {advice}")
    return value if type(value) is not dict and isinstance(value, item) else item.from_dict(value)


def _tables(item: type[Table], value: Any) -> tuple[Table, ...]:
    tables = []
    for index, entry in enumerate(values.items(value)):
        try:
            tables.append(_table(item, entry))
        except InputError as error:
            raise error.under(str(index)) from None
    return tuple(tables)

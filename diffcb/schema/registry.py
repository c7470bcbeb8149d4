"""Models by name. Built-in or not, each is found through an entry point and loaded when first asked for."""

import contextlib
import functools
import importlib
from collections import defaultdict
from collections.abc import Mapping
from importlib import metadata
from typing import Any, NamedTuple

from diffcb.schema import values
from diffcb.schema.errors import InputError, nearest
from diffcb.schema.fields import REQUIRED, specs


class Group(NamedTuple):
    entry_points: str
    default: str
    interface: str


GROUPS = {
    "rates": Group("diffcb.rates", "flat", "RateModel"),
    "credit": Group("diffcb.credit", "none", "CreditModel"),
    "equity": Group("diffcb.equity", "lognormal", "VolatilityModel"),
    "exercise": Group("diffcb.exercise", "optimal", "ExercisePolicy"),
    "engine": Group("diffcb.engines", "lattice", "Engine"),
}


@functools.cache
def _installed() -> Any:
    return metadata.entry_points()


@functools.cache
def _entries(table: str) -> dict[str, list[metadata.EntryPoint]]:
    entries = defaultdict(list)
    for entry in _installed().select(group=GROUPS[table].entry_points):
        entries[entry.name].append(entry)
    return dict(entries)


def names(table: str) -> list[str]:
    return sorted(_entries(table))


@functools.cache
def interface(table: str) -> type:
    """The class that every model of this table inherits."""
    group = GROUPS[table]
    return getattr(importlib.import_module(f"{group.entry_points}.base"), group.interface)


@functools.cache
def find(table: str, name: str) -> Any:
    """The class that `model = name` picks in a table."""
    entries = _entries(table).get(name) or _entries(table).get(name.strip().lower())
    if entries is None:
        known = names(table)
        raise InputError(
            "model", f"no model {values.shown(name)} is installed; {nearest(name, known)} of {', '.join(known)}"
        )
    if len({entry.value for entry in entries}) > 1:
        raise InputError("model", f"'{name}' is registered twice: {' and '.join(entry.value for entry in entries)}")
    try:
        model = entries[0].load()
    except Exception as error:  # A broken plugin must break only the deals that use it.
        raise InputError("model", f"the plugin '{name}' failed to load: {type(error).__name__}: {error}") from None
    if not (isinstance(model, type) and issubclass(model, interface(table))):
        raise InputError("model", f"the plugin '{name}' is not a {GROUPS[table].interface}")
    return model


def name_of(table: str, model: type) -> str | None:
    """The name under which a class is registered, if it is."""
    for name, entries in _entries(table).items():
        if entries[0].attr == model.__name__ and model.__module__.startswith(entries[0].module):
            return name
    return None


def build(table: str, keys: Mapping[str, Any]) -> Any:
    """The model that a table of a deal describes."""
    fields = dict(values.table(keys))
    name = fields.pop("model", None)
    chosen = find(table, str(name or GROUPS[table].default))
    if not name and (strays := [key for key in fields if key not in specs(chosen)]):
        _ask_for_model(table, strays)
    return chosen.from_dict(fields)


def _ask_for_model(table: str, keys: list[str]) -> None:
    """Raise an error that says what to type, if the keys are those of a model that the table does not name."""
    able = {}
    for name in names(table):
        with contextlib.suppress(InputError):
            if set(keys) <= (known := specs(find(table, name))).keys():
                able[name] = (
                    sum(spec.default is REQUIRED and key not in keys for key, spec in known.items()),
                    len(known),
                )
    if able:
        best, *others = sorted(able, key=able.__getitem__)
        choice = f" (or {', '.join(others)})" if others else ""
        advice = f'write model = "{best}"{choice} under [{table}], or give --default {table}.model={best}'
        raise InputError(keys[0], f"needs a {table}.model; {advice}")


def model(table: str, name: str, /, **fields: Any) -> Any:
    """A model by its name in files, as in `diffcb.model("credit", "constant", hazard=0.02)`."""
    if table not in GROUPS:
        raise InputError(table, f"is not a table of models; {nearest(table, GROUPS)}")
    try:
        return build(table, {**fields, "model": name})
    except InputError as error:
        raise error.under(table) from None

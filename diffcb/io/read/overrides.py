"""`--set` and `--default`: keys that are laid over, or under, every deal of a source."""

import functools
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple, cast

from diffcb.deal import CONTRACT_TABLES, TABLES, Deal
from diffcb.deal.keys import Path, dotted, known_path, lacks_number, path_of, specs_at
from diffcb.io.read import vocabulary
from diffcb.io.read.column_map import MAKE_WHOLE_FILE
from diffcb.io.read.gaps import is_absent
from diffcb.io.read.make_whole import with_table
from diffcb.io.read.nested import as_table, value_at
from diffcb.io.read.rows import Row, apart
from diffcb.schema import registry, values
from diffcb.schema.errors import InputError, nearest
from diffcb.schema.fields import REQUIRED, Table, specs

_RIVALS = {
    "conversion_ratio": ("conversion_price",),
    "conversion_price": ("conversion_ratio",),
    "rate": ("times", "zero_rates"),
    "zero_rates": ("rate",),
    "date": ("start", "end"),
    "start": ("date",),
    "end": ("date",),
    "cash": ("fraction",),
    "fraction": ("cash",),
    "probability": ("intensity",),
    "intensity": ("probability",),
}
"""Keys that say the same thing another way. Setting one removes its rivals, and a default yields to them."""

_CONVERSION = ("conversion_ratio", "conversion_price")
_GIVES_WAY: dict[Path, tuple[Path, str]] = {
    ("market", "volatility"): (("equity", "volatilities"), "gives way to"),
    **{("bond", key): (("bond", "conversion_changes"), "holds only until the first of") for key in _CONVERSION},
}
_NEED_A_TRIGGER = ("days", "window", "latch", "release")


class _Change(NamedTuple):
    path: Path
    value: Any
    is_forced: bool
    in_every_clause: bool  # `call_price`, as against `bond.calls.0.price`


class Overrides:
    """Raises `InputError` for a key or a value that no deal could take. Earlier `defaults` come first."""

    def __init__(self, forced: Mapping[str, Any] | None, *defaults: Mapping[str, Any] | None) -> None:
        self.changes = _changes(forced or {}, is_forced=True)
        self.forced = {change.path for change in self.changes}
        for given in defaults:
            self.changes += _changes(given or {}, is_forced=False)
        self.paths = {change.path for change in self.changes}
        # A model, a trigger or a mandatory decides which other keys belong, so even a default one comes before them.
        last = (*_NEED_A_TRIGGER, *_CONVERSION)
        self.changes.sort(key=lambda c: (len(c.path) > 1, c.path[-1] != "model", c.path[-1] in last))

    def __bool__(self) -> bool:
        return bool(self.changes)

    def sets(self, path: Path) -> bool:
        """Whether `--set` replaces what a deal has there."""
        of_first = (*path[:2], 0, *path[3:])
        return any(c.is_forced and c.path == (of_first if c.in_every_clause else path) for c in self.changes)

    def laid_on(self, rows: list[Row]) -> list[Row]:
        """The rows with the changes. Tables that were shared stay shared, and what was given is left as it was."""
        changes = defaultdict(list)
        for change in self.changes:
            changes[str(change.path[0])].append(change)
        rows = apart(rows) if "id" in changes else rows
        tables: dict[tuple[str, int], Any] = {}

        def changed(deal: Any) -> Any:
            if isinstance(deal, str) or (keys := as_table(deal)) is None:
                return deal
            try:
                for name in changes:
                    given = keys.get(name)
                    if isinstance(deal, Deal) and (name, "model") not in self.paths:
                        given = getattr(deal, name)  # Even its default model is one that it names.
                    if (name, id(given)) not in tables:
                        tables[name, id(given)] = self._table(given, name, changes[name])
                    keys[name] = tables[name, id(given)]
            except InputError as error:
                return error
            return keys

        deals = {key: changed(deal) for key, deal in {id(row.deal): row.deal for row in rows}.items()}
        found = [Row(row.id, row.where, deals[id(row.deal)], *row[3:]) for row in rows]
        for path in self.forced & _GIVES_WAY.keys():
            found = [_noted_if_replaced(row, path) for row in found]
        if "id" in changes:
            return [row._replace(id=str(row.deal["id"])) if type(row.deal) is dict else row for row in found]
        return found

    def _table(self, given: Any, name: str, changes: list[_Change]) -> Any:
        for change in changes:
            if len(change.path) == 1:
                given = self._changed({name: given}, 0, change)[name]
            else:
                given = self._model(given, name, change) if name in registry.GROUPS else self._changed(given, 1, change)
        return given

    def _model(self, given: Any, table: str, change: _Change) -> Any:
        is_object, model = isinstance(given, Table), cast(type, type(given))
        keys = _opened(given, change.path[:1])
        is_named = is_object or not is_absent(keys.get("model") or None)
        fields = specs(model) if is_object else _fields(table, keys.get("model"))
        if change.path[1] == "model":
            if not change.is_forced and is_named:
                return given
            stale = fields.keys() - _fields(table, change.value).keys() if change.is_forced else ()
            return {key: value for key, value in keys.items() if key not in stale} | {"model": change.value}
        # A default for one model's field is not forced on a deal that names another model.
        if not change.is_forced and is_named and change.path[1] not in fields:
            return given
        keys = self._changed(keys, 1, change)
        try:
            return type(given).from_dict(keys) if is_object else keys
        except InputError as error:
            raise error.under(table) from None

    def _changed(self, holder: Any, depth: int, change: _Change) -> Any:
        path, part = change.path, change.path[depth]
        if isinstance(part, int):
            return self._changed_list(holder, depth, change)
        keys = _opened(holder, path[:depth])
        if depth + 1 < len(path):
            # A deal that lacks a table such as `make_whole` gains it only if every key that it needs is given.
            if keys.get(part) is None and not _needs(path[: depth + 1], change.is_forced) <= self.paths:
                return keys
            keys[part] = self._changed(keys.get(part), depth + 1, change)
            return keys
        rivals = _RIVALS.get(part, ())
        if change.is_forced:
            keys = {key: value for key, value in keys.items() if key not in rivals or (*path[:-1], key) in self.forced}
        else:
            rivals += ("mandatory",) * (part in _CONVERSION)  # Its upper price gives the ratio.
            keys = {key: value for key, value in keys.items() if key not in (part, *rivals) or not is_absent(value)}
            if keys.keys() & {part, *rivals}:
                return keys
        if not (change.in_every_clause and part in _NEED_A_TRIGGER and keys.get("trigger") is None):
            keys[part] = change.value
        return keys

    def _changed_list(self, holder: Any, depth: int, change: _Change) -> Any:
        path, index = change.path, int(change.path[depth])
        try:
            items = [] if holder is None else list(values.items(holder))
        except ValueError as error:
            raise InputError(dotted(path[:depth]), str(error)) from None
        # Setting all that an item needs, such as a call's price, makes the item if there is none.
        if index == len(items) and change.is_forced and set() < _needs(path[: depth + 1], True) <= self.forced:
            items.append({})
        if index >= len(items):
            return holder
        for place in range(len(items)) if change.in_every_clause else [index]:
            if depth + 1 < len(path):
                items[place] = self._changed(items[place], depth + 1, change)
            elif change.is_forced:
                items[place] = change.value
        return items


def _noted_if_replaced(row: Row, path: Path) -> Row:
    other, relation = _GIVES_WAY[path]
    found = value_at(row.deal, other) if type(row.deal) is dict else None
    if found is None or (isinstance(found, list | tuple) and not found):
        return row
    return row._replace(notes=(*row.notes, f"--set {path[-1]} {relation} the deal's {dotted(other)}"))


@functools.cache
def _needs(path: Path, takes_any: bool = False) -> set[Path]:
    """The required keys of a table within the bond or the market, or of an item of a list.

    If it has none, its first key serves, unless it `takes_any`. So a default for `floating.floor` makes no floater.
    """
    spec = next((spec for _, spec in specs_at(path)), None)
    fields = specs(spec.item) if spec and spec.item and (spec.kind == "table" or len(path) > 2) else {}
    required = [key for key, field in fields.items() if field.default is REQUIRED]
    return {(*path, key) for key in (required if required or takes_any else list(fields)[:1])}


def _opened(holder: Any, path: Path) -> dict[str, Any]:
    keys = {} if holder is None else as_table(holder)
    if keys is None:
        raise InputError(dotted(path), f"expected a table of keys, got {values.shown(holder)}")
    return keys


def _fields(table: str, model: Any) -> Mapping[str, Any]:
    try:
        return specs(registry.find(table, str(model or registry.GROUPS[table].default)))
    except InputError:
        return {}


def _changes(given: Mapping[str, Any], *, is_forced: bool) -> list[_Change]:
    changes = []
    for key, value in given.items():
        if path_of(key) == MAKE_WHOLE_FILE:
            key, value = "make_whole", {"file": value}
        path = (key,) if key in TABLES and isinstance(value, Table | Mapping) else _path(key)
        try:
            value = vocabulary.translated(path[-1], value) if isinstance(value, str) else value
            value = None if _removes(path, value) else value
            value = with_table(value) if path == MAKE_WHOLE_FILE[:2] else value
            _check(path, value, given.get(f"{path[0]}.model") if is_forced else None)
        except ValueError as error:
            raise InputError(
                f"{'--set' if is_forced else '--default'} {key}", getattr(error, "cause", str(error))
            ) from None
        changes.append(_Change(path, value, is_forced, lacks_number(key)))
    return sorted(changes, key=lambda change: len(change.path))


def _removes(path: Path, value: Any) -> bool:
    """A command line has no None, so `none` takes away a clause, a list of them, or the calendar."""
    is_none = isinstance(value, str) and value.strip().lower() == "none"
    return is_none and len(path) == 2 and (path[1] == "calendar" or any(spec.item for _, spec in specs_at(path)))


def _path(key: str) -> Path:
    path = path_of(key)
    # Only an unknown key needs the search of every installed model, which imports them all.
    return path if path and len(path) > 1 and next(specs_at(path), None) else known_path(key)


def _check(path: Path, value: Any, model: Any) -> None:
    """Raise `ValueError` unless the key's field takes the value, in `model` or else in some installed model."""
    table = str(path[0])
    if path[1:] == ("model",):
        registry.find(table, str(value))
    elif path == ("valuation_date",) and value is not None:
        values.date(value)
    elif len(path) > 1 and value is not None:
        errors = []
        for name, spec in specs_at(path):
            if model is None or table in CONTRACT_TABLES or name == str(model).strip().lower():
                try:
                    spec.read(value)
                except ValueError as error:
                    errors.append(str(error))
                else:
                    return
        raise ValueError(errors[0] if errors else f"is not a key of {model}; {nearest(path[1], _fields(table, model))}")

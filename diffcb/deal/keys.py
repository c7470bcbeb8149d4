"""Dotted keys such as `credit.b` and `bond.calls.0.price`, and the short names that books use for them."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from diffcb.deal import CONTRACT_TABLES, KEYS, TABLES, Deal
from diffcb.schema import registry
from diffcb.schema.errors import InputError, nearest
from diffcb.schema.fields import Spec, Table, specs
from diffcb.schema.values import is_traced

Path = tuple[str | int, ...]
NOT_A_NUMBER = "is not a number that a price can be differentiated in"
_SINGULARS = {"cds": "cds", "bonds": "bonds"}  # `bond_maturity` is the convertible's own.


@functools.cache
def short_names() -> dict[str, Path]:
    """`spot` for `market.spot`, `call_price` for `bond.calls.0.price`, `fx_rate` for `market.fx.rate`, and so on."""
    own: dict[str, Path] = {"id": ("id",), "valuation_date": ("valuation_date",)}
    inner: dict[str, Path] = {}
    for table, cls in CONTRACT_TABLES.items():
        for key, spec in specs(cls).items():
            own[key] = (table, key)
            is_list = spec.kind == "tables"
            prefix = _SINGULARS.get(key, key.removesuffix("s")) if is_list else key
            for name in specs(spec.item) if spec.item else ():
                inner[f"{prefix}_{name}"] = (table, key, 0, name) if is_list else (table, key, name)
    return inner | own


def path_of(key: str) -> Path | None:
    """Where a key sits in a deal, or None if it does not look like a key at all.

    A key of `[bond]` or `[market]` may leave out its table, as `fx.rate` does, and a list's first item its number.
    """
    if key in short_names():
        return short_names()[key]
    first, *rest = (int(part) if part.isascii() and part.isdigit() else part for part in key.split("."))
    if not rest:
        return None
    if first not in TABLES:
        start = short_names().get(str(first), ())
        if len(start) != 2 or not table_specs(str(start[0]))[str(first)].item:
            return None
        first, rest = start[0], [first, *rest]
    if len(short := short_names().get(str(rest[0]), ())) > 2 and short[0] == first:
        return short
    spec = table_specs(str(first)).get(str(rest[0])) if first in CONTRACT_TABLES else None
    if spec and spec.kind == "tables" and len(rest) > 1 and isinstance(rest[1], str):
        rest.insert(1, 0)
    return (first, *rest)


def dotted(path: Path) -> str:
    return ".".join(map(str, path))


def lacks_number(key: str) -> bool:
    """Whether it is a key of a list's items that does not say which, as `call_price` and `dividends.cash` are."""
    path = path_of(key) or ()
    return len(path) == 4 and path[2] == 0 and "0" not in key.split(".")


def in_each_item(deal: Deal, key: str) -> list[str]:
    """A key that lacks its number stands for that of each item with a number or a date there."""
    if not lacks_number(key):
        return [key]
    table, name, _, field = map(str, path_of(key) or ())
    items = enumerate(getattr(getattr(deal, table), name, ()))
    return [
        f"{table}.{name}.{at}.{field}" for at, item in items if not isinstance(_opened(item).get(field), str | None)
    ]


def known_path(key: str) -> Path:
    """The path of a key that some deal could have. Raises `InputError` for any other."""
    path = path_of(key)
    if path is None:
        raise InputError(key, f"unknown key; {nearest(key, [*short_names(), *KEYS])}")
    if len(path) > 1 and path[1] != "model":
        known = table_specs(str(path[0]))
        for part in path[1:]:
            if isinstance(part, str):
                if part not in known:
                    raise InputError(key, f"unknown key; {nearest(part, known)}")
                item = known[part].item
                known = specs(item) if item else {}
    return path


@functools.cache
def table_specs(table: str) -> dict[str, Spec]:
    """The fields of a table. For a table of models, those of every model that is installed."""
    if table in CONTRACT_TABLES:
        return specs(CONTRACT_TABLES[table])
    found: dict[str, Spec] = {}
    for name in registry.names(table):
        try:
            found = specs(registry.find(table, name)) | found
        except InputError:
            continue
    return found


def specs_at(path: Path) -> Iterator[tuple[str | None, Spec]]:
    """A key's field in each model that has it, with the model's name. Models are imported only as they are reached."""
    table = str(path[0])
    for model in registry.names(table) if table in registry.GROUPS else [None] * (table in CONTRACT_TABLES):
        try:
            known = specs(CONTRACT_TABLES[table] if model is None else registry.find(table, model))
        except InputError:
            continue
        spec = None
        for part in path[1:]:
            if isinstance(part, str):
                spec = known.get(part)
                known = specs(spec.item) if spec and spec.item else {}
        if spec:
            yield model, spec


def number_at(deal: Deal, key: str) -> tuple[Any, Spec]:
    """A differentiable number of a deal, or a list of them, and its field. Raises `InputError` if there is none."""
    path = path_of(key)
    if path is None or len(path) < 2:
        raise InputError(key, f"unknown key; {nearest(key, short_names())}")
    found, spec = getattr(deal, str(path[0])), None
    for part in path[1:]:
        if isinstance(part, int):
            if not (isinstance(found, tuple) or np.ndim(found)) or part >= len(found):
                raise InputError(key, f"the deal has no item {part} there")
            found = found[part]
            continue
        known = specs(type(found)) if isinstance(found, Table) else {}
        if part not in known:
            raise InputError(key, f"is not a key of this deal; {nearest(part, known)}")
        spec = known[part]
        found = getattr(found, spec.name)
    if path == ("bond", "conversion_ratio"):
        found = deal.bond.shares_per_bond
    elif path == ("bond", "conversion_price"):
        found = deal.bond.face / (deal.bond.shares_per_bond * deal.bond.fixed_rate) if deal.bond.converts else None
    if spec is None or spec.static or spec.kind not in ("number", "numbers") or isinstance(found, str):
        raise InputError(key, NOT_A_NUMBER)
    if found is None:
        raise InputError(key, "is absent from this deal")
    return found, spec


def replace(deal: Deal, changes: Mapping[str, Any]) -> Deal:
    """A copy of a deal with some keys changed, as in `replace(deal, {"market.spot": 90})`. It works under `jit`.

    A whole table may be given too, as in `{"credit": MyHazard(...)}`. None removes a key. `call_price` and its kin
    are keys of the first clause.
    """
    tables = {key: getattr(deal, key) for key in KEYS}
    kinds = {table: type(changes.get(table, tables[table])) for table in registry.GROUPS}
    # A table or a model decides which other keys belong, so it comes first.
    for key, value in sorted(changes.items(), key=lambda change: change[0].removesuffix(".model") not in KEYS):
        path = (key,) if key in KEYS else path_of(key)
        if path is None:
            raise InputError(key, f"unknown key; {nearest(key, [*short_names(), *KEYS])}")
        table = str(path[0])
        if path[1:] == ("model",) and table in registry.GROUPS:
            name = value or registry.GROUPS[table].default
            kept = specs(registry.find(table, name))
            tables[table] = {k: v for k, v in _opened(tables[table] or {}).items() if k in kept} | {"model": name}
            continue
        if path in (("bond", "conversion_ratio"), ("bond", "conversion_price")) and value is not None:
            tables["bond"] = _opened(tables["bond"]) | {"conversion_ratio": None, "conversion_price": None}
        tables[table] = _with(tables[table], path[1:], value, key)
    for table, kind in kinds.items():
        if issubclass(kind, Table) and isinstance(tables[table], dict) and "model" not in tables[table]:
            try:
                tables[table] = kind.from_dict(tables[table])
            except InputError as error:
                raise error.under(table) from None
    if deal._history and is_traced(deal.bond.face) and not any(map(_moves_history, changes)):
        return deal._with_history_kept(tables)
    return Deal.from_dict(tables)


def _moves_history(key: str) -> bool:
    path = path_of(key) or (key,)
    return path[0] in ("valuation_date", "bond") or path[:2] in (("market",), ("market", "closes"), ("market", "fx"))


def _opened(table: Any) -> dict[str, Any]:
    if not isinstance(table, Table):
        return dict(table)
    return {key: getattr(table, spec.name) for key, spec in specs(type(table)).items()}


def _with(holder: Any, path: Path, value: Any, key: str) -> Any:
    if not path:
        return value
    if isinstance(path[0], str):
        if not isinstance(holder, Table | dict | None):
            raise InputError(key, "is not a key of this deal")
        opened = _opened(holder or {})
        return opened | {path[0]: _with(opened.get(path[0]), path[1:], value, key)}
    items = list(holder) if isinstance(holder, tuple | list) or np.ndim(holder) else []
    if path[0] >= len(items):
        raise InputError(key, f"the deal has no item {path[0]} there")
    items[path[0]] = _with(items[path[0]], path[1:], value, key)
    return items

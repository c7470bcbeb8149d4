"""A deal's nested keys, before they are checked. Rows may share their tables, so none is ever changed in place."""

from collections.abc import Mapping
from typing import Any

from diffcb.deal import Deal
from diffcb.deal.keys import Path
from diffcb.schema import values
from diffcb.schema.fields import Table


def as_table(given: Any) -> dict[str, Any] | None:
    """A copy of a table's keys, whether it is a dict, a module or JSON in a cell. None if it is not a table."""
    if isinstance(given, dict | Mapping):
        return dict(given)
    if isinstance(given, Deal):
        return given._tables()
    if isinstance(given, Table):
        return given.to_dict()
    if isinstance(given, str) and given.lstrip().startswith("{"):
        return next(iter(as_list(given) or ()), None)
    return None


def as_list(given: Any) -> list[Any] | None:
    try:
        return list(values.items(given))
    except ValueError:
        return None


def value_at(given: Any, path: Path) -> Any:
    """None if the key is absent."""
    for part in path:
        if given is None:
            break
        if isinstance(part, int):
            given = next(iter((as_list(given) or [])[part:]), None)
        else:
            given = (given if type(given) is dict else as_table(given) or {}).get(part)
    return given


def dotted_keys(table: Mapping[str, Any]) -> dict[str, Any]:
    """TOML reads `rates.rate = 0.03` as a table within a table. This undoes that."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        is_table = isinstance(value, Mapping)
        flat |= {f"{key}.{inner}": cell for inner, cell in dotted_keys(value).items()} if is_table else {key: value}
    return flat

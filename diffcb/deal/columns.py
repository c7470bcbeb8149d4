"""Builds the deals of a book together."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from diffcb.deal import CONTRACT_TABLES, TABLES, Deal
from diffcb.schema import registry
from diffcb.schema.columns import tables_of
from diffcb.schema.errors import InputError


def deals_of(given: Sequence[Any]) -> list[Deal | InputError]:
    """The deal or the error of each dict of keys. Deals and errors stay as they are."""
    found: list[Any] = [keys.copy() if type(keys) is dict else keys for keys in given]
    keyed = [keys for keys in found if type(keys) is dict]
    for name in TABLES if len(keyed) > 1 else ():
        holders = [keys for keys in keyed if type(keys.get(name)) is dict]
        built = _built(name, {id(keys[name]): keys[name] for keys in holders})
        for keys in holders:
            keys[name] = built[id(keys[name])]
    for place, keys in enumerate(found):
        try:
            if type(keys) is dict or not isinstance(keys, Deal | InputError):
                found[place] = Deal.from_dict(keys)
        except InputError as error:
            found[place] = error
        except Exception as error:  # A plugin's own checks may raise anything.
            found[place] = InputError("", f"{type(error).__name__}: {error}")
    return found


def _built(name: str, dicts: dict[int, dict[str, Any]]) -> dict[int, Any]:
    """By identity, so that a table which several rows share is built once."""
    if name in CONTRACT_TABLES:
        return dict(zip(dicts, tables_of(CONTRACT_TABLES[name], list(dicts.values())), strict=True))
    by_model, built = defaultdict(list), dict(dicts)
    for identity, table in dicts.items():
        by_model[str(table.get("model") or registry.GROUPS[name].default)].append(identity)
    for model, identities in by_model.items():
        try:
            tables = tables_of(registry.find(name, model), [dicts[identity] for identity in identities], "model")
        except InputError:
            continue
        built.update(zip(identities, tables, strict=True))
    return built

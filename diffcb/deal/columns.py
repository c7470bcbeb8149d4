"""Builds the deals of a book together. Most rows differ from an earlier one only in their numbers."""

import contextlib
import itertools
import operator
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from diffcb.deal import CONTRACT_TABLES, TABLES, Deal
from diffcb.schema import registry, values
from diffcb.schema.columns import tables_of
from diffcb.schema.errors import InputError
from diffcb.schema.fields import specs


def deals_of(given: Sequence[Any]) -> list[Deal | InputError]:
    """The deal or the error of each dict of keys. Deals and errors stay as they are."""
    found: list[Any] = [keys.copy() if type(keys) is dict else keys for keys in given]
    keyed = {place: keys for place, keys in enumerate(found) if type(keys) is dict}
    for name in TABLES if len(keyed) > 1 else ():
        holders = [keys for keys in keyed.values() if type(keys.get(name)) is dict]
        built = _built(name, {id(keys[name]): keys[name] for keys in holders})
        for keys in holders:
            keys[name] = built[id(keys[name])]
    for first, *others in _alike(keyed, given) if len(keyed) > 1 else ():
        found[first] = _deal(found[first])
        copier = _copier(found[first]) if others else _deal
        for place in others:
            found[place] = copier(found[place])
    return [deal if type(deal) is Deal else _deal(deal) for deal in found]


def _deal(keys: Any) -> Any:
    try:
        return keys if isinstance(keys, Deal | InputError) else Deal.from_dict(keys)
    except InputError as error:
        return error
    except Exception as error:  # A plugin's own checks may raise anything.
        return InputError("", f"{type(error).__name__}: {error}")


def _built(name: str, dicts: dict[int, dict[str, Any]]) -> dict[int, Any]:
    """By identity, so that a table which several rows share is built once. One that is amiss stays a dict."""
    if name in CONTRACT_TABLES:
        return dict(zip(dicts, tables_of(CONTRACT_TABLES[name], list(dicts.values())), strict=True))
    by_model, built = defaultdict(list), dict(dicts)
    for identity, table in dicts.items():
        by_model[str(table.get("model") or registry.GROUPS[name].default)].append(identity)
    for model, identities in by_model.items():
        with contextlib.suppress(InputError):
            tables = tables_of(registry.find(name, model), [dicts[identity] for identity in identities], "model")
            built.update(zip(identities, tables, strict=True))
    for identity in [identity for identity, table in built.items() if type(table) is dict]:
        with contextlib.suppress(Exception):  # A plugin goes through its own constructor.
            built[identity] = registry.build(name, dicts[identity])
    return built


def _alike(keyed: dict[int, dict[str, Any]], given: Sequence[Any]) -> list[list[int]]:
    """The places of deals that have the same keys, words, switches and models, and whose tables were all built."""
    groups = defaultdict(list)
    for place, keys in keyed.items():
        were_keys = type(given[place].get("bond")) is dict and type(given[place].get("market")) is dict
        groups[tuple(keys), tuple(map(type, keys.values())), were_keys].append(place)
    alike: list[list[int]] = []
    for (_, types, were_keys), places in groups.items():
        if were_keys and not {dict, type(None)} & set(types):
            forms = []
            for name, cls in CONTRACT_TABLES.items():
                used = set().union(*(given[place][name] for place in places))
                forms += _forms(cls, [keyed[place][name] for place in places], used)
            by_form = defaultdict(list)
            for place, *form in zip(places, *forms, strict=True):
                by_form[*form].append(place)
            alike += by_form.values()
    return alike


def _forms(cls: Any, tables: Sequence[Any], keys: Iterable[str]) -> list[list[Any]]:
    """A column for each of these keys in which the tables differ by more than a number or a date."""
    held, columns = list(map(vars, tables)), []
    for spec in map(specs(cls).__getitem__, keys):
        column = list(map(operator.itemgetter(spec.name), held))
        if spec.kind == "tables":
            items = list(itertools.chain.from_iterable(column))
            forms = zip(itertools.repeat(None), *_forms(spec.item, items, specs(spec.item)), strict=False)
            column = [tuple(itertools.islice(forms, len(own))) for own in column]
        elif spec.kind not in ("word", "boolean"):
            column = list(map(type, column))
        if len(set(column)) > 1:
            columns.append(column)
    return columns


def _copier(example: Any) -> Callable[[dict[str, Any]], Any]:
    """Builds deals that are like an example. Of a deal's checks, it repeats only those that numbers can fail."""
    if type(example) is not Deal or example._clauses or example.market.closes:
        return _deal
    template, check_credit = vars(example), type(example.credit).check_deal
    timed: list[tuple[str, str | None]] = []  # the tables, and the lists within them, that check their own times
    for name, cls in CONTRACT_TABLES.items():
        timed += [(name, None)] * hasattr(cls, "check_times")
        lists = [key for key, spec in specs(cls).items() if hasattr(spec.item, "check_times")]
        timed += [(name, key) for key in lists if getattr(template[name], key)]

    def copy(keys: dict[str, Any]) -> Any:
        held = template | keys
        try:
            if held["valuation_date"] is not None:
                held["valuation_date"] = values.date(held["valuation_date"])
            today = held["bond"].settlement_date(held["valuation_date"])
            for name, key in timed:
                for table in (held[name],) if key is None else getattr(held[name], key):
                    table.check_times(today)
            check_credit(held["credit"], held["market"], held["rates"])
        except Exception:
            return _deal(keys)
        if held["market"].closes:
            return _deal(keys)
        held["id"] = None if held["id"] is None else str(held["id"])
        object.__setattr__(deal := object.__new__(Deal), "__dict__", held)
        return deal

    return copy

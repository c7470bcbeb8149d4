"""Builds the deals of a book together. Most rows differ from many others only in their numbers and dates.

Such rows become one `Deal` that holds a `PerDeal` for each of those, and is checked just once.
"""

import datetime
import itertools
import operator
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

from diffcb.credit.base import CreditModel
from diffcb.deal import Deal
from diffcb.deal.units import unit_doubts
from diffcb.schema import registry
from diffcb.schema.fields import Table, built, specs
from diffcb.schema.per_deal import EPOCH, DealsDiffer, PerDeal

Places = Int[np.ndarray, " deals"]

FEWEST = 8
"""Fewer deals are built sooner one by one."""

_DEEPEST, _LONGEST = 5, 128  # of the tables and lists that are looked into
_VARYING = {float: "number", np.float64: "number", int: "number", datetime.date: "date"}
_DATE = re.compile(r"[12]\d{3}-\d\d-\d\d", re.ASCII)


def alike(columns: Mapping[Any, Sequence[Any]]) -> Iterator[tuple[Places, dict[Any, Any]]]:
    """The places of each set of like rows, and one cell of each column that stands for all of theirs."""
    count = len(next(iter(columns.values()), ()))
    if count < FEWEST:
        return
    forms = [form for cells in columns.values() for form in _forms(cells, _DEEPEST)]
    groups = defaultdict(list)
    for place, form in enumerate(zip(*forms, strict=True) if forms else [()] * count):
        groups[form].append(place)
    for places in filter(lambda places: len(places) >= FEWEST, groups.values()):
        take = operator.itemgetter(*places)
        try:
            merged = {name: _merged(take(cells), _DEEPEST) for name, cells in columns.items()}
        except (ValueError, OverflowError):  # There is no such day, or no such float.
            continue
        yield np.array(places), merged


def _forms(cells: Sequence[Any], depth: int) -> Iterator[Sequence[Any]]:
    """Columns in which the cells differ if they do by more than numbers and dates."""
    types = set(map(type, cells))
    if types <= {float, int} or _are_one(cells):
        return
    if types <= {*_VARYING, type(None)}:
        yield list(map(_VARYING.get, map(type, cells)))
        return
    forms = [_form(cell, depth) for cell in cells]
    yield forms
    if types & {dict, list, tuple}:
        held = [cell if type(form) is tuple else () for cell, form in zip(cells, forms, strict=True)]
        tables = [cell if type(cell) is dict else dict(enumerate(cell)) for cell in held]
        for key in set().union(*tables):
            yield from _forms(list(map(dict.get, tables, itertools.repeat(key))), depth - 1)


def _form(cell: Any, depth: int) -> Any:
    """A table's keys or a list's length, in a tuple. Otherwise a word for all cells that one may stand for."""
    kind = type(cell)
    if kind in (dict, list, tuple) and depth and len(cell) <= _LONGEST:
        return (kind, *cell) if kind is dict else (kind, len(cell))
    if kind is str:
        return "date in text" if _DATE.fullmatch(cell) else f"'{cell}"
    return _VARYING.get(kind) or id(cell)


def _merged(cells: Sequence[Any], depth: int) -> Any:
    first = cells[0]
    form = _form(first, depth)
    if type(form) is tuple and not _are_one(cells):
        parts = (_merged(part, depth - 1) for part in zip(*(map(dict.values, cells) if form[0] is dict else cells)))  # noqa: B905
        return dict(zip(first, parts, strict=True)) if form[0] is dict else form[0](parts)
    if form not in ("number", "date", "date in text") or cells.count(first) == len(cells):
        return first
    if form == "date":
        days = np.fromiter(map(datetime.date.toordinal, cells), np.int64) - EPOCH.toordinal()
        return PerDeal(days.astype("datetime64[D]"))
    return PerDeal(np.array(cells, float if form == "number" else "datetime64[D]"))


def _are_one(cells: Sequence[Any]) -> bool:
    return cells[0] is cells[-1] and all(map(operator.is_, cells, itertools.repeat(cells[0])))


def built_together(keys: dict[str, Any], places: Places) -> Iterator[tuple[Places, Deal]]:
    """Deals that each stand for some of these places. Any with an error or a doubt is left out, to be built alone."""
    try:
        with np.errstate(all="raise", under="ignore"):
            deal = Deal.from_dict(keys)
            is_sound = _is_sound(deal, keys)
    except DealsDiffer as differ:
        _, answers, counts = np.unique(differ.answers, return_inverse=True, return_counts=True, equal_nan=False)
        for answer in np.flatnonzero(counts >= FEWEST):
            yield from built_together(taken(keys, answers == answer), places[answers == answer])
    except Exception:  # A plugin's own checks may raise anything.
        return
    else:
        if is_sound:
            vars(deal)["_count"] = len(places)
            yield places, deal


def _is_sound(deal: Deal, keys: dict[str, Any]) -> bool:
    """It also asks what is asked of a deal later, so that by then the deals cannot differ in their answers."""
    for table in registry.GROUPS:
        model = type(getattr(deal, table))
        is_own = model.__module__.startswith("diffcb.")
        has_checks = getattr(model, "check_deal", CreditModel.check_deal) is not CreditModel.check_deal
        if not is_own and (has_checks or _each(keys.get(table))):  # A plugin may count on plain numbers.
            return False
    for clause in deal._resolved():
        list(map(bool, clause.kind.notes(deal).values()))
    return not unit_doubts(deal)


def taken(keys: Any, which: Any) -> Any:
    """The keys of some of the deals, by a mask or by their numbers."""
    if type(keys) is dict:
        return {key: taken(value, which) for key, value in keys.items()}
    if type(keys) in (list, tuple):
        return type(keys)(taken(value, which) for value in keys)
    return PerDeal(keys.cells[which]) if type(keys) is PerDeal else keys


def one_by_one(held: Any, count: int) -> list[Any]:
    """Each deal's own keys, or its own `Deal`, from those that stand for so many."""
    return _each(held) or [held] * count


def _each(held: Any, is_static: bool = True) -> list[Any] | None:
    """None if it is the same for all."""
    if type(held) is PerDeal:
        return held.cells.tolist() if is_static else list(held.cells)
    make: Callable[[dict], Any]
    numbers: set[str] = set()
    if isinstance(held, Deal | Table):
        parts, make = vars(held), lambda own: built(type(held), own)
        numbers = (
            {spec.name for spec in specs(type(held)).values() if not spec.static}
            if isinstance(held, Table)
            else numbers
        )
    elif type(held) is dict:
        parts, make = held, lambda own: own
    elif type(held) in (list, tuple):
        parts, make = dict(enumerate(held)), lambda own: type(held)(own.values())
    elif type(held) is np.ndarray and held.dtype == object:
        return _each(held.tolist()) and list(np.array(_each(held.tolist())))
    else:
        return None
    varying = {key: own for key, part in parts.items() if (own := _each(part, key not in numbers))}
    rows = zip(*varying.values(), strict=True)
    return [make(parts | dict(zip(varying, row, strict=True))) for row in rows] or None

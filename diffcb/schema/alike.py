"""Finds the rows of a book that differ only in their numbers and dates, and gives each of those one `PerDeal`."""

import datetime
import itertools
import operator
import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

from diffcb.schema.per_deal import EPOCH, PerDeal

Places = Int[np.ndarray, " deals"]

FEWEST = 8
"""Fewer deals are built sooner one by one."""

_DEEPEST, _LONGEST = 5, 128  # of the tables and lists that are looked into
_VARYING = {float: "number", np.float64: "number", int: "number", datetime.date: "date"}
_DATE = re.compile(r"[12]\d{3}-\d\d-\d\d", re.ASCII)


def alike(columns: Mapping[Any, Sequence[Any]], words: Collection[Any] = ()) -> Iterator[tuple[Places, dict[Any, Any]]]:
    """The places of each set of like rows, and one cell of each column that stands for all of theirs.

    In the columns that hold `words`, even a number or a date tells rows apart.
    """
    count = len(next(iter(columns.values()), ()))
    if count < FEWEST:
        return
    forms: list[Sequence[Any]] = []
    for name, cells in columns.items():
        if name not in words:
            forms += _forms(cells, _DEEPEST)
        elif not _are_one(cells):
            forms.append([cell if type(cell) is str else id(cell) for cell in cells])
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
        columns = zip(*(map(dict.values, cells) if form[0] is dict else cells), strict=True)
        parts = (_merged(column, depth - 1) for column in columns)
        return dict(zip(first, parts, strict=True)) if form[0] is dict else form[0](parts)
    if form not in ("number", "date", "date in text") or cells.count(first) == len(cells):
        return first
    if form == "date":
        days = np.fromiter(map(datetime.date.toordinal, cells), np.int64) - EPOCH.toordinal()
        return PerDeal(days.astype("datetime64[D]"))
    return PerDeal(np.array(cells, float if form == "number" else "datetime64[D]"))


def _are_one(cells: Sequence[Any]) -> bool:
    return cells[0] is cells[-1] and all(map(operator.is_, cells, itertools.repeat(cells[0])))

"""Builds many tables at once, a key at a time, which costs a book far less than `from_dict` for each row."""

import contextlib
import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from diffcb.schema import limits
from diffcb.schema.fields import Spec, Table, layout, specs

_BAD: Any = object()


def tables_of(cls: type[Table], dicts: Sequence[dict[str, Any]], ignored: str = "") -> list[Any]:
    """The table of each dict. One that is at all amiss stays a dict, for `from_dict` to say what is wrong with it."""
    found: list[Any] = list(dicts)
    known, (_, defaults, required, is_plain) = specs(cls), layout(cls)
    groups = defaultdict(list)
    for place, keys in enumerate(map(tuple, dicts) if is_plain else ()):
        groups[keys].append(place)
    for keys, places in groups.items():
        given = dict(zip(keys, zip(*[dicts[place].values() for place in places], strict=True), strict=True))
        given.pop(ignored, None)
        if not given.keys() <= known.keys() or not {known[key].name for key in given}.issuperset(required):
            continue
        held, bad = [defaults.copy() for _ in places], set[int]()
        for key, cells in given.items():
            name = known[key].name
            for fields, value in zip(held, _read(known[key], cells, bad), strict=True):
                fields[name] = value
        new, give, check = object.__new__, object.__setattr__, cls.check
        for index, fields in enumerate(held):
            if index not in bad:
                give(table := new(cls), "__dict__", fields)
                try:
                    check(table)
                except Exception:  # `from_dict` will raise it again.
                    continue
                found[places[index]] = table
    return found


def _read(spec: Spec, cells: Sequence[Any], bad: set[int]) -> Sequence[Any]:
    """A column's values. The places of any that the field refuses are added to `bad`."""
    types = set(map(type, cells))
    if types == {float}:
        # Bounds are an interval, so if both ends are read as they are, all are.
        numbers = np.array(cells)
        ends = {type(_cell(spec, float(end))) for end in (numbers.min(), numbers.max())}
        if ends in ({float}, {np.float64}):
            return cells if ends == {float} else list(numbers)
    elif spec.item and types == {dict if spec.kind == "table" else list}:
        cells = tables_of(spec.item, cells) if spec.kind == "table" else _lists(spec.item, cells)
        if spec.kind == "tables" and list not in map(type, cells):
            return cells
        types = set()
    found = None
    if len(types) == 1:  # Otherwise True would be taken for 1.
        with contextlib.suppress(TypeError, ValueError):
            found = list(map({cell: _cell(spec, cell) for cell in set(cells)}.__getitem__, cells))
    if found is None:
        found = [_cell(spec, cell) for cell in cells]
    bad.update([place for place, value in enumerate(found) if value is _BAD])
    return found


def _cell(spec: Spec, cell: Any) -> Any:
    try:
        if cell is None:
            return None if spec.default is None else _BAD
        return spec.read(cell)
    except Exception:
        return _BAD


def _lists(item: type[Table], cells: Sequence[list[Any]]) -> Sequence[Any]:
    """A tuple of tables for each list of dicts, unless some list is amiss."""
    entries = list(itertools.chain.from_iterable(cells))
    if set(map(type, entries)) - {dict} or max(map(len, cells)) > limits.LIST_ITEMS:
        return cells
    tables = tables_of(item, entries)
    kind = list if dict in map(type, tables) else tuple
    ends = itertools.accumulate(map(len, cells), initial=0)
    return [kind(tables[start:end]) for start, end in itertools.pairwise(ends)]

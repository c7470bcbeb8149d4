"""One deal as a source gave it, and the checks that make it a `Deal`."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from diffcb.deal import Deal
from diffcb.deal.keys import path_of
from diffcb.deal.together import built_together, one_by_one, taken
from diffcb.deal.units import unit_doubts
from diffcb.io.read.nested import value_at
from diffcb.io.read.spelling import folded
from diffcb.schema.alike import FEWEST, Places, alike
from diffcb.schema.errors import InputError
from diffcb.schema.fields import built

CURRENCIES = ("currency", "ccy", "crncy")
"""Folded headers of one column, the likeliest first."""


class Observed(NamedTuple):
    """The days that a joined table gives for a deal's rows."""

    where: str
    days: tuple[Any, ...]
    are_closes: bool = False  # Each close then has its own, in order.


class Row(NamedTuple):
    """`deal` is the nested keys of a file, a `Deal`, or the `InputError` that reading the row raised.

    Like rows of a table may have one and the same dict, with a `PerDeal` where they differ and a stand-in for the id.
    Each then has a `line`. A step that needs a row's own cells takes it `apart` first.
    """

    id: str
    where: str  # the file and row, for messages
    deal: Any
    extras: dict[str, Any]  # columns that are passed through
    has_gaps: bool = False  # whether `deal` may hold a `Gap`
    in_units: tuple[str, ...] = ()  # the keys whose columns say that they are in percent or basis points
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()  # notes of what the user may not have meant
    is_strict: bool = False  # whether a doubt is an error
    line: int | None = None  # its place in each `PerDeal`
    observed: tuple[Observed, ...] = ()

    def doubted(self, doubt: str) -> "Row":
        return self._replace(doubts=(*self.doubts, doubt))

    def cell(self, column: str) -> str | None:
        """A key or a passed-through column as text to match on, since a number in one table may be text in another."""
        cell = self.deal.get("id") if column == "id" and type(self.deal) is dict else self.extras.get(column)
        if type(cell) is str and cell[:1] != "#":
            return cell.strip()
        words = (folded(column), *CURRENCIES * (folded(column) in CURRENCIES))
        cell = next((cell for word in words for name, cell in self.extras.items() if folded(name) == word), None)
        if cell is None and (path := path_of(column.lower())):
            cell = value_at(self.deal, path)
            if cell is None and path == ("id",) and (isinstance(self.deal, InputError) or not self.id.isdigit()):
                cell = self.id  # A row's number is not its id, but a file's name is.
        if isinstance(cell, float) and cell.is_integer():
            cell = int(cell)
        text = None if cell is None else str(getattr(cell, "text", cell)).strip()
        return None if text is None or text.upper().startswith("#N/A") else text


class CheckedRows(NamedTuple):
    """By place in a list of rows."""

    deals: dict[int, Deal]
    errors: dict[int, InputError]
    notes: dict[int, str]


def checked(rows: Sequence[Row]) -> CheckedRows:
    """Each row's deal or error, and its notes."""
    together, (deals, errors, notes) = checked_together(rows)
    for places, deal in together:
        for place, own in zip(places.tolist(), one_by_one(deal, len(places)), strict=True):
            name = rows[place].deal.get("id")
            deals[place] = built(Deal, vars(own) | {"id": None if name is None else rows[place].id, "_count": 1})
    return CheckedRows(dict(sorted(deals.items())), errors, notes)


def checked_together(rows: Sequence[Row]) -> tuple[list[tuple[Places, Deal]], CheckedRows]:
    """The deals that each stand for several rows, with their places, and then the rest. That has all rows' notes."""
    together = [found for keys, places in _like_rows(rows) for found in built_together(keys, places)]
    result, is_alone = CheckedRows({}, {}, {}), np.ones(len(rows), bool)
    for places, _ in together:
        is_alone[places] = False
    alone, doubts = np.flatnonzero(is_alone).tolist(), [row.doubts for row in rows]
    for place, row in zip(alone, apart([rows[place] for place in alone]), strict=True):
        if isinstance(deal := _deal(row.deal), Deal):
            doubts[place] += tuple(unit_doubts(deal, row.in_units))
            if doubts[place] and row.is_strict:
                deal = InputError("", f"{'; '.join(doubts[place])} (refused by --strict)")
        (result.deals if isinstance(deal, Deal) else result.errors)[place] = deal
    for place, row in enumerate(rows):
        if row.notes or doubts[place]:
            result.notes[place] = "; ".join([*row.notes, *doubts[place]])
    return together, result


def _like_rows(rows: Sequence[Row]) -> Iterator[tuple[dict[str, Any], Places]]:
    """Keys that stand for several rows, and their places."""
    usable = [place for place, row in enumerate(rows) if type(row.deal) is dict and not (row.is_strict and row.doubts)]
    yield from ((keys, np.array(places)) for keys, places in _shared(rows, usable) if len(places) >= FEWEST)
    loose = [place for place in usable if rows[place].line is None]
    for places, merged in alike({"keys": [rows[place].deal | {"id": None} for place in loose]}):
        yield merged["keys"], np.array(loose)[places]


def _shared(rows: Sequence[Row], places: Iterable[int]) -> Iterator[tuple[dict[str, Any], list[int]]]:
    """Those of these rows that share their keys, each set with the keys of just its own lines."""
    sets = defaultdict(list)
    for place in places:
        if rows[place].line is not None and type(rows[place].deal) is dict:
            sets[id(rows[place].deal)].append(place)
    return ((taken(rows[own[0]].deal, [rows[place].line for place in own]), own) for own in sets.values())


def apart(rows: Sequence[Row]) -> list[Row]:
    """Each with keys of its own."""
    found = list(rows)
    for shared, places in _shared(rows, range(len(rows))):
        for place, keys in zip(places, one_by_one(shared, len(places)), strict=True):
            named = keys if keys.get("id") is None else keys | {"id": rows[place].id}
            found[place] = rows[place]._replace(deal=named, line=None)
    return found


def _deal(keys: Any) -> Any:
    try:
        return keys if isinstance(keys, Deal | InputError) else Deal.from_dict(keys)
    except InputError as error:
        return error
    except Exception as error:  # A plugin's own checks may raise anything.
        return InputError("", f"{type(error).__name__}: {error}")


def deal_of(row: Row) -> Deal:
    deals, errors, _ = checked([row])
    if errors:
        raise errors[0]
    return deals[0]

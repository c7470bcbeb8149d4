"""One deal as a source gave it, and the checks that make it a `Deal`."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from diffcb.deal import Deal
from diffcb.deal.alike import FEWEST, Places, alike, built_together, one_by_one, taken
from diffcb.deal.keys import path_of
from diffcb.deal.units import unit_doubts
from diffcb.io.read.nested import value_at
from diffcb.io.read.spelling import folded
from diffcb.schema.errors import InputError
from diffcb.schema.fields import built


class Row(NamedTuple):
    """`deal` is the nested keys of a file, a `Deal`, or the `InputError` that reading the row raised."""

    id: str
    where: str  # the file and row, for messages
    deal: Any
    extras: dict[str, Any]  # columns that are passed through
    has_gaps: bool = False  # whether `deal` may hold a `Gap`
    in_units: tuple[str, ...] = ()  # the keys whose columns say that they are in percent or basis points
    line: int | None = None  # if `deal` stands for several rows, which of them this is
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()  # notes of what the user may not have meant
    is_strict: bool = False  # whether a doubt is an error

    def alone(self) -> "Row":
        """With a deal of its own."""
        if self.line is None or type(self.deal) is not dict:
            return self
        (keys,) = one_by_one(taken(self.deal, [self.line]), 1)
        return self._replace(deal=keys if keys.get("id") is None else keys | {"id": self.id}, line=None)

    def doubted(self, doubt: str) -> "Row":
        return self._replace(doubts=(*self.doubts, doubt))

    def cell(self, column: str) -> str | None:
        """A key or a passed-through column as text to match on, since a number in one table may be text in another."""
        cell = self.deal.get("id") if column == "id" and type(self.deal) is dict else self.extras.get(column)
        if type(cell) is str and cell[:1] != "#":
            return cell.strip()
        cell = next((cell for name, cell in self.extras.items() if folded(name) == folded(column)), None)
        if cell is None and (path := path_of(column.lower())):
            cell = value_at(self.deal, path)
            if cell is None and path == ("id",) and (isinstance(self.deal, InputError) or not self.id.isdigit()):
                cell = self.id  # A row's number is not its id, but a file's name is.
        if isinstance(cell, float) and cell.is_integer():
            cell = int(cell)
        text = None if cell is None else str(getattr(cell, "text", cell)).strip()
        return None if text is None or text.upper().startswith("#N/A") else text


class Checked(NamedTuple):
    """By place in a list of rows."""

    deals: dict[int, Deal]
    errors: dict[int, InputError]
    notes: dict[int, str]


def checked(rows: Sequence[Row]) -> Checked:
    """Each row's deal or error, and its notes."""
    together, (deals, errors, notes) = checked_together(rows)
    for places, deal in together:
        for place, own in zip(places.tolist(), one_by_one(deal, len(places)), strict=True):
            name = rows[place].deal.get("id")
            deals[place] = built(Deal, vars(own) | {"id": None if name is None else rows[place].id, "_count": 1})
    return Checked(dict(sorted(deals.items())), errors, notes)


def checked_together(rows: Sequence[Row]) -> tuple[list[tuple[Places, Deal]], Checked]:
    """The deals that each stand for several rows, with their places, and then the rest. That has all rows' notes."""
    keys, shared = [row.deal for row in rows], defaultdict(list)
    for place, row in enumerate(rows):
        if type(row.deal) is dict and not (row.is_strict and row.doubts):
            shared[None if row.line is None else id(row.deal)].append(place)
    loose = np.array(shared.pop(None, []), int)
    groups = [
        (taken(keys[own[0]], [rows[place].line for place in own]), np.array(own))
        for own in shared.values()
        if len(own) >= FEWEST
    ]
    unnamed = [keys[place] | {"id": None} for place in loose.tolist()]
    groups += [(merged["keys"], loose[places]) for places, merged in alike({"keys": unnamed})]
    together = [found for group in groups for found in built_together(*group)]

    result, is_alone = Checked({}, {}, {}), np.ones(len(rows), bool)
    for places, _ in together:
        is_alone[places] = False
    for place, (row, alone) in enumerate(zip(rows, is_alone.tolist(), strict=True)):
        doubts = row.doubts
        if alone:
            deal = _deal(row.alone().deal)
            if isinstance(deal, Deal):
                doubts = (*doubts, *unit_doubts(deal, row.in_units))
                if doubts and row.is_strict:
                    deal = InputError("", f"{'; '.join(doubts)} (refused by --strict)")
            (result.deals if isinstance(deal, Deal) else result.errors)[place] = deal
        if doubts or row.notes:
            result.notes[place] = "; ".join([*row.notes, *doubts])
    return together, result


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

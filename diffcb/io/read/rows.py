"""One deal as a source gave it, and the checks that make it a `Deal`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from diffcb.deal import Deal
from diffcb.deal.columns import deals_of
from diffcb.deal.keys import path_of
from diffcb.deal.units import unit_doubts
from diffcb.io.read.nested import value_at
from diffcb.io.read.spelling import folded
from diffcb.schema.errors import InputError


class Row(NamedTuple):
    """`deal` is the nested keys of a file, a `Deal`, or the `InputError` that reading the row raised."""

    id: str
    where: str  # the file and row, for messages
    deal: Any
    extras: dict[str, Any]  # columns that are passed through
    has_gaps: bool = False  # whether `deal` may hold a `Gap`
    in_units: tuple[str, ...] = ()  # the keys whose columns say that they are in percent or basis points
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()  # notes of what the user may not have meant
    is_strict: bool = False  # whether a doubt is an error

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
    built = dict(enumerate(deals_of([row.deal for row in rows])))
    errors = {place: error for place, error in built.items() if type(error) is InputError}
    deals: dict[int, Any] = {place: deal for place, deal in built.items() if place not in errors}
    places, notes = list(deals), {}
    stated = [rows[place].in_units for place in places]
    units = {places[at]: doubts for at, doubts in unit_doubts(list(deals.values()), stated).items()}
    for place, row in enumerate(rows):
        if row.doubts or row.notes or place in units:
            doubts = [*row.doubts, *units.get(place, ())]
            notes[place] = "; ".join([*row.notes, *doubts])
            if doubts and row.is_strict and deals.pop(place, None):
                errors[place] = InputError("", f"{'; '.join(doubts)} (refused by --strict)")
    return Checked(deals, errors, notes)


def deal_of(row: Row) -> Deal:
    deals, errors, _ = checked([row])
    if errors:
        raise errors[0]
    return deals[0]

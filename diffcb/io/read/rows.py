"""One deal as a source gave it, and the checks that make it a `Deal`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from diffcb.deal import TABLES, Deal
from diffcb.deal.units import unit_doubts
from diffcb.schema.errors import InputError


class Row(NamedTuple):
    """`deal` is the nested keys of a file, a `Deal`, or the `InputError` that reading the row raised."""

    id: str
    where: str  # the file and row, for messages
    deal: Any | InputError
    extras: dict[str, Any]  # columns that are passed through
    has_gaps: bool = False  # whether `deal` may hold a `Gap`
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()  # notes of what the user may not have meant
    is_strict: bool = False  # whether a doubt is an error

    def doubted(self, doubt: str) -> "Row":
        return self._replace(doubts=(*self.doubts, doubt))


class Checked(NamedTuple):
    """By place in a list of rows."""

    deals: dict[int, Deal]
    errors: dict[int, InputError]
    notes: dict[int, str]


def checked(rows: Sequence[Row]) -> Checked:
    """Each row's deal or error, and its notes. A table that several rows share is built once."""
    found, built = Checked({}, {}, {}), {}
    for place, row in enumerate(rows):
        doubts = row.doubts
        try:
            deal = _deal(row.deal, built)
            doubts += unit_doubts(deal)
            if doubts and row.is_strict:
                raise InputError("", f"{'; '.join(doubts)} (refused by --strict)")
            found.deals[place] = deal
        except InputError as error:
            found.errors[place] = error
        except Exception as error:  # A plugin's own checks may raise anything.
            found.errors[place] = InputError("", f"{type(error).__name__}: {error}")
        if doubts or row.notes:
            found.notes[place] = "; ".join(row.notes + doubts)
    return found


def deal_of(row: Row) -> Deal:
    deals, errors, _ = checked([row])
    if errors:
        raise errors[0]
    return deals[0]


def _deal(given: Any, built: dict[tuple[str, int], Any]) -> Deal:
    if type(given) is not dict:
        if isinstance(given, InputError):
            raise given
        return given if isinstance(given, Deal) else Deal.from_dict(given)
    keys, fresh = given.copy(), []
    for name, table in given.items():
        if type(table) is dict and name in TABLES:
            if (known := built.get((name, id(table)))) is None:
                fresh.append(name)
            else:
                keys[name] = known
    deal = Deal.from_dict(keys)
    for name in fresh:
        built[name, id(given[name])] = getattr(deal, name)
    return deal

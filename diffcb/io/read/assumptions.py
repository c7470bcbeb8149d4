"""A column map's `[[rows]]`: what to assume of the rows that lack a key, each time with a note."""

from collections.abc import Collection, Mapping
from typing import Any

from diffcb.deal import keys
from diffcb.io.read.gaps import is_absent
from diffcb.io.read.nested import dotted_keys, value_at
from diffcb.io.read.overrides import Overrides
from diffcb.io.read.rows import Row
from diffcb.schema import values
from diffcb.schema.errors import InputError, nearest

_KEYS = ("where", "assume", "in_money")
_FACE = ("bond", "face")


class Assumption:
    """`given` are the keys of `--set` and `--default`, which leave nothing to assume. `later` is laid on afterwards."""

    def __init__(self, entry: Mapping[str, Any], given: Collection[keys.Path], later: Overrides) -> None:
        for key in values.table(entry).keys() - set(_KEYS):
            raise InputError(f"rows.{key}", f"unknown key in the column map; {nearest(key, _KEYS)}")
        where, assumed = (dotted_keys(values.table(entry.get(name, {}))) for name in ("where", "assume"))
        self.where = {column: {str(word).lower() for word in values.items(words)} for column, words in where.items()}
        self.assumed = {keys.known_path(key): (key, value) for key, value in assumed.items()}
        self.assumed = {path: pair for path, pair in self.assumed.items() if path not in given}
        self.defaults = Overrides(None, dict(self.assumed.values()))
        self.is_in_money, self.later = entry.get("in_money") is True, later

    def applied(self, row: Row) -> Row:
        if type(row.deal) is not dict:
            return row
        for columns, words in self.where.items():
            if not any(str(row.cell(column)).lower() in words for column in columns.split("|")):
                return row
        row = _with_face(row) if self.is_in_money else row
        filled = self.defaults.laid_on([row])[0] if self.defaults else row
        used = [
            f"{key} = {value}"
            for path, (key, value) in self.assumed.items()
            if is_absent(value_at(row.deal, path)) and not is_absent(value_at(filled.deal, path))
        ]
        filled = filled._replace(notes=(*row.notes, f"the column map assumes {', '.join(used)}")) if used else filled
        return self._per_face(filled) if self.is_in_money else filled

    def _per_face(self, row: Row) -> Row:
        """With its quote in percent of the face that it will have."""
        quote = value_at(row.deal, ("market", "convertible_price"))
        try:
            quote = 100 * values.number(quote) / values.number(value_at(self.later.laid_on([row])[0].deal, _FACE))
        except (ValueError, ZeroDivisionError):  # Either is absent, or will be the row's error.
            return row
        return row._replace(deal=row.deal | {"market": dict(row.deal["market"]) | {"convertible_price": quote}})


def _with_face(row: Row) -> Row:
    """A preferred share's face is what its shares cost at the conversion price."""
    ratio, price = (value_at(row.deal, ("bond", key)) for key in ("conversion_ratio", "conversion_price"))
    if not (is_absent(value_at(row.deal, _FACE)) and isinstance(ratio, float) and isinstance(price, float)):
        return row
    return row._replace(deal=row.deal | {"bond": dict(row.deal["bond"]) | {"face": float(f"{ratio * price:.5g}")}})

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


class Assumption:
    """`given` are the keys of `--set` and `--default`, which leave nothing to assume."""

    def __init__(self, entry: Mapping[str, Any], given: Collection[keys.Path]) -> None:
        for key in values.table(entry).keys() - set(_KEYS):
            raise InputError(f"rows.{key}", f"unknown key in the column map; {nearest(key, _KEYS)}")
        where, assumed = (dotted_keys(values.table(entry.get(name, {}))) for name in ("where", "assume"))
        self.where = {column: {str(word).lower() for word in values.items(words)} for column, words in where.items()}
        self.assumed = {keys.known_path(key): (key, value) for key, value in assumed.items()}
        self.assumed = {path: pair for path, pair in self.assumed.items() if path not in given}
        self.defaults = Overrides(None, dict(self.assumed.values()))
        self.is_in_money = entry.get("in_money") is True

    def applied(self, row: Row) -> Row:
        if type(row.deal) is not dict:
            return row
        for columns, words in self.where.items():
            if not any(str(row.cell(column)).lower() in words for column in columns.split("|")):
                return row
        row = _per_face(row) if self.is_in_money else row
        absent = [pair for path, pair in self.assumed.items() if is_absent(value_at(row.deal, path))]
        if not absent:
            return row
        note = f"the column map assumes {', '.join(f'{key} = {value}' for key, value in absent)}"
        return self.defaults.laid_on([row._replace(notes=(*row.notes, note))])[0]


def _per_face(row: Row) -> Row:
    """A preferred share is quoted in money, and its face is what its shares cost at the conversion price."""
    bond, market = (dict(row.deal.get(table) or {}) for table in ("bond", "market"))
    ratio, price, quote = bond.get("conversion_ratio"), bond.get("conversion_price"), market.get("convertible_price")
    if is_absent(bond.get("face")) and isinstance(ratio, float) and isinstance(price, float):
        bond["face"] = float(f"{ratio * price:.5g}")
    if isinstance(quote, float) and isinstance(face := bond.get("face"), float) and face > 0:
        market["convertible_price"] = 100 * quote / face
    return row._replace(deal=row.deal | {"bond": bond, "market": market})

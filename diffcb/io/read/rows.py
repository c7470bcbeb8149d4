"""One deal as a source gave it, before it is checked."""

from typing import Any, NamedTuple

from diffcb.deal import Deal
from diffcb.schema.errors import InputError


class Row(NamedTuple):
    """`deal` is the nested keys of a file, a `Deal`, or the `InputError` that reading the row raised."""

    id: str
    where: str  # the file and row, for messages
    deal: Any | InputError
    extras: dict[str, Any]  # columns that are passed through


def deal_of(row: Row) -> Deal:
    if isinstance(row.deal, InputError):
        raise row.deal
    return row.deal if isinstance(row.deal, Deal) else Deal.from_dict(row.deal)

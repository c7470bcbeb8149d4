"""What the rows of a source come to, without valuing them."""

from typing import Any, NamedTuple

from diffcb.io.read.rows import checked
from diffcb.io.read.sources import ReadOptions, read


class Outcome(NamedTuple):
    keys: dict[str, Any] | None
    error: str
    notes: str
    extras: dict[str, Any]


def outcomes(source, **options):
    rows = list(read(source, ReadOptions(**options)))
    deals, errors, notes = checked(rows)
    return [
        Outcome(deals[at].to_dict() if at in deals else None, str(errors.get(at, "")), notes.get(at, ""), row.extras)
        for at, row in enumerate(rows)
    ]

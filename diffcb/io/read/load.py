"""Deals from files."""

import os
from typing import Any

from diffcb.deal import Deal
from diffcb.io.read.rows import checked
from diffcb.io.read.sources import ReadOptions, read
from diffcb.schema.errors import InputError


def load_book(source: Any, **options: Any) -> list[Deal]:
    """Every deal of a file or a data frame. The first bad one raises `InputError`. Options are as in `price_book`."""
    rows = list(read(source, ReadOptions(**options)))
    deals, errors, _ = checked(rows)
    for place, error in sorted(errors.items()):
        raise InputError(error.key, f"{error.cause} (in {rows[place].where})")
    return list(deals.values())


def load(path: str | os.PathLike, **options: Any) -> Deal:
    """The one deal of a file."""
    deals = load_book(path, **options)
    if len(deals) != 1:
        raise InputError(str(path), f"holds {len(deals)} deals; use load_book")
    return deals[0]

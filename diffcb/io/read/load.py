"""Deals from files."""

import os
from typing import Any

from diffcb.deal import Deal
from diffcb.io.read.rows import deal_of
from diffcb.io.read.sources import ReadOptions, read
from diffcb.schema.errors import InputError


def load_book(source: Any, **options: Any) -> list[Deal]:
    """Every deal of a file or a data frame. The first bad one raises `InputError`. Options are as in `price_book`."""
    deals = []
    for row in read(source, ReadOptions(**options)):
        try:
            deals.append(deal_of(row))
        except InputError as error:
            raise InputError(error.key, f"{error.cause} (in {row.where})") from None
    return deals


def load(path: str | os.PathLike, **options: Any) -> Deal:
    """The one deal of a file."""
    deals = load_book(path, **options)
    if len(deals) != 1:
        raise InputError(str(path), f"holds {len(deals)} deals; use load_book")
    return deals[0]

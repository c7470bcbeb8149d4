"""Checks that a deal's times are in order, and that its dates have a today to count from."""

import datetime
import functools
from typing import Any

from diffcb.contract.coupons.day_count import years
from diffcb.schema.errors import InputError
from diffcb.schema.fields import specs
from diffcb.schema.per_deal import is_date


def check_times(table: Any, key: str, today: datetime.date | None) -> None:
    """Of a table and those inside it. Each may have a `check_times(today)` of its own."""
    times, inner = _fields(table.__class__)
    for name in filter(vars(table).get, times) if today is None else ():
        given = getattr(table, name)
        if is_date(given) or (type(given) is tuple and any(map(is_date, given))):
            raise InputError("valuation_date", f"is required, because {key}.{name} is a date")
    if hasattr(table, "check_times"):
        try:
            table.check_times(today)
        except InputError as error:
            raise error.under(key) from None
    for name in filter(vars(table).get, inner):
        given = getattr(table, name)
        if type(given) is tuple:
            for index, item in enumerate(given):
                check_times(item, f"{key}.{name}.{index}", today)
        elif given is not None:
            check_times(given, f"{key}.{name}", today)


def check_order(table: Any, first: str, last: str, today: datetime.date | None) -> None:
    start, end = getattr(table, first), getattr(table, last)
    if start is not None and end is not None and years(start, today) > years(end, today):
        raise InputError(last, f"{end} is before {first} ({start})")


@functools.cache
def _fields(cls: type) -> tuple[list[str], list[str]]:
    known = specs(cls).values()
    return [spec.name for spec in known if spec.kind in ("time", "times")], [spec.name for spec in known if spec.item]

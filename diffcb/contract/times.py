"""Checks that a deal's times are in order, and that its dates have a today to count from."""

import datetime
from typing import Any

from diffcb import limits
from diffcb.contract.bond import Bond
from diffcb.contract.calendar import years
from diffcb.contract.market import Market
from diffcb.errors import InputError

_DATED_FREQUENCIES = (1, 2, 3, 4, 6, 12, "continuous")


class _NoToday(InputError):
    """Its key is that of a date."""


def check_times(bond: Bond, market: Market, today: datetime.date | None) -> None:
    for table, name, items, check in (
        ("bond", "", (bond,), _check_bond),
        ("bond", "calls", bond.calls, _check_clause),
        ("bond", "puts", bond.puts, _check_clause),
        ("bond", "resets", bond.resets, _check_clause),
        ("market", "dividends", market.dividends, _check_date),
        ("market", "bonds", market.bonds, _check_maturity),
    ):
        for item in items:
            try:
                check(item, today)
            except InputError as error:
                index = next(place for place, other in enumerate(items) if other is item)
                found = error.under(f"{table}.{name}.{index}" if name else table)
                if isinstance(error, _NoToday):
                    found = InputError("valuation_date", f"is required, because {found.key} is a date")
                raise found from None


def _years(table: Any, name: str, today: datetime.date | None) -> float:
    time = getattr(table, name)
    if type(time) is float:
        return time
    if today is None and isinstance(time, datetime.date):
        raise _NoToday(name, "")
    return years(time, today)


def _check_order(table: Any, first: str, last: str, today: datetime.date | None) -> None:
    if _years(table, first, today) > _years(table, last, today):
        raise InputError(last, f"{getattr(table, last)} is before {first} ({getattr(table, first)})")


def _check_maturity(bond: Any, today: datetime.date | None) -> None:
    life = _years(bond, "maturity", today)
    if not 1e-6 < life <= limits.YEARS:
        cause = "is not after today" if life <= 1e-6 else f"is beyond the limit of {limits.YEARS} years"
        raise InputError("maturity", f"{bond.maturity} {cause}")
    if bond.frequency not in _DATED_FREQUENCIES and isinstance(bond.maturity, datetime.date):
        raise InputError("frequency", "must be 1, 2, 3, 4, 6, 12 or continuous for a bond with dates")


def _check_bond(bond: Any, today: datetime.date | None) -> None:
    _check_maturity(bond, today)
    if bond.issue_date is not None and _years(bond, "issue_date", today) >= years(bond.maturity, today):
        raise InputError("issue_date", f"{bond.issue_date} is not before maturity")
    if bond.conversion_start is not None or bond.conversion_end is not None:
        _check_order(bond, "conversion_start", "conversion_end", today)


def _check_date(table: Any, today: datetime.date | None) -> None:
    _years(table, "date", today)


def _check_clause(clause: Any, today: datetime.date | None) -> None:
    if clause.date is None:
        _check_order(clause, "start", "end", today)
    else:
        _check_date(clause, today)

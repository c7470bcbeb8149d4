"""Keys and numbers as a client reads them."""

import datetime
import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import polars as pl

from diffcb.jobs.chunk import WHERE
from diffcb.jobs.positions import WHOLE_BOOK

Line = tuple[str, str]
Cell = tuple[Any, str]  # the number to sort by, or None for text; and the words


class Listing(NamedTuple):
    columns: list[tuple[str, bool]]  # each heading, with whether it is of numbers
    rows: list[list[Cell]]
    totals: list[list[Cell]]


RESULTS = {
    "Value": "dirty_price clean_price accrued parity bond_floor premium market_price market_premium cheapness "
    "standard_error grid_error",
    "Risk": "delta gamma hedge_shares vega rho credit01 theta jump_to_default",
    "Yield": "yield_to_maturity yield_to_put yield_to_worst current_yield break_even_years",
    "How the bond ends": "probability_conversion probability_call probability_put probability_default "
    "probability_redemption expected_life",
    "The firm": "firm_value debt_price firm_volatility default_probability implied_spot implied_volatility",
}
_LABELS = {
    "id": "Bond",
    "credit01": "Credit01",
    "probability_call": "Call, for cash",
    "cheapness": "Model less market",
    "break_even_years": "Break-even, years",
    "expected_life": "Expected life, years",
    "spot": "Stock price",
    "premium": "Model premium",
    "position_pnl": "Profit",
    "dividends": "Dividend",
    "bonds": "Straight bond",
    "closes": "Past closes",
    "cds": "Default swap",
    "cds_recovery": "Swaps' recovery",
    "options": "Listed option",
    "fx": "Exchange rate",
    "fixed_fx": "Fixed exchange rate",
    "make_whole": "Make-whole",
    "conversion_changes": "New ratio",
    "ex_coupon_days": "Ex-coupon days",
    "cev": "CEV",
}
_IN_PERCENT = re.compile(r".*premium|.*yield.*|.*probability.*|.*volatility")
_DECIMALS = {
    "delta": 3,
    "gamma": 5,
    "vega": 3,
    "rho": 4,
    "credit01": 4,
    "theta": 4,
    "standard_error": 3,
    "grid_error": 4,
}


def label(key: str) -> str:
    words = key.removeprefix("probability_").removesuffix("_pnl").replace("_", " ")
    return _LABELS.get(key, words if len(key) == 1 else words.capitalize())


def result(name: str, value: float) -> str:
    text = f"{value:z,.2%}" if _IN_PERCENT.fullmatch(name) else f"{value:z,.{_DECIMALS.get(name, 2)}f}"
    return text.replace("-", "−")


def money(_: str, value: float) -> str:
    return f"{value:z,.0f}".replace("-", "−")


def points(_: str, value: float) -> str:
    return result("", value)


def lines(row: dict[str, Any], names: Iterable[str]) -> list[Line]:
    return [(label(name), result(name, row[name])) for name in names if row.get(name) is not None]


def results(row: dict[str, Any]) -> dict[str, list[Line]]:
    return {title: found for title, names in RESULTS.items() if (found := lines(row, names.split()))}


def listing(table: pl.DataFrame, texts: list[str], numbers: list[str], words: Callable[[str, float], str]) -> Listing:
    """Without the columns that are empty. Totals stay at the foot."""
    numbers = [name for name in numbers if name in table and table[name].count()]
    found = Listing([(label(name), name in numbers) for name in (*texts, *numbers)], [], [])
    for line in table.iter_rows(named=True):
        cells: list[Cell] = [(None, line[name] or "") for name in texts]
        cells += [("", "") if line[name] is None else (line[name], words(name, line[name])) for name in numbers]
        (found.totals if line[WHERE] == WHOLE_BOOK and line.get("level") != "group" else found.rows).append(cells)
    return found


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1e6 else f"{value:,.6g}"


def percent(value: float) -> str:
    return f"{number(100 * value)}%"


def time(when: Any) -> str:
    return f"{when.day} {when:%b %Y}" if isinstance(when, datetime.date) else f"year {when:g}"


def dated(what: str, dates: set[datetime.date | None]) -> str:
    return f"{what}, {time(*dates)}" if len(dates) == 1 and None not in dates else what

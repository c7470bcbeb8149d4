"""The Python twins of the commands."""

from collections.abc import Mapping, Sequence
from typing import Any

import polars as pl

from diffcb.deal import Deal
from diffcb.io.read.sources import read
from diffcb.jobs.explain import explain_table, rows_of_day
from diffcb.jobs.positions import Currencies
from diffcb.jobs.pricing import Pricing
from diffcb.jobs.risk import risk_table
from diffcb.jobs.scenarios import Scenarios, scenarios_table
from diffcb.jobs.stream import joined, split_options, table_of
from diffcb.schema.errors import InputError


def price_book(
    source: Any,
    *,
    greeks: bool = True,
    wrt: Sequence[str] = (),
    desk: bool = False,
    tolerance: float | None = None,
    **options: Any,
) -> pl.DataFrame:
    """The table of `diffcb price`. A row that cannot be valued has `status` "error", and the others are unharmed.

    `source` is a path, a data frame, or a list of paths, deals or dicts. `options` are the command's, as keywords:
    `set={"rates.rate": 0.03}`, `default={...}`, and so on.
    """
    keys = tuple(key.strip() for key in wrt.split(",")) if isinstance(wrt, str) else tuple(wrt)
    return table_of(source, Pricing(greeks, keys, desk, tolerance), **options)


def risk_book(
    source: Any,
    *,
    by: str | None = None,
    buckets: bool = False,
    currency: str | None = None,
    fx: Mapping[str, float] | None = None,
    **options: Any,
) -> pl.DataFrame:
    """The table of `diffcb risk`: a line in money for each position, each value of the column `by`, and the total.

    `fx` is like `{"EUR": 1.08}`: what one unit of each other currency is worth in `currency`. The rest is as in
    `price_book`.
    """
    reading, running = split_options(options)
    rows, currencies = read(source, reading), Currencies.of(currency, fx)
    return joined(risk_table(rows, currencies, reading.unmatched, by=by, buckets=buckets, **running), source)


def explain(
    old: Any,
    new: Any,
    *,
    join_old: Any = None,
    join_new: Any = None,
    currency: str | None = None,
    fx: Mapping[str, float] | None = None,
    **options: Any,
) -> pl.DataFrame:
    """The table of `diffcb explain`: each bond's change in price between two books, by cause, and the total in money.

    `join_old` and `join_new` are tables to join to one day only. The rest is as in `risk_book`.
    """
    reading, running = split_options(options)
    days = rows_of_day(old, reading, join_old), rows_of_day(new, reading, join_new)
    return joined(explain_table(*days, Currencies.of(currency, fx), reading.unmatched, **running), new)


def scenarios(
    source: Any,
    shifts: Mapping[str, Any],
    *,
    currency: str | None = None,
    fx: Mapping[str, float] | None = None,
    **options: Any,
) -> pl.DataFrame:
    """The table of `diffcb scenarios`: a line for each deal and each combination of shifts.

    `shifts` is like `{"spot": ["-10%", "10%"], "rates.rate": [0, "25bp"]}`. The rest is as in `risk_book`.
    """
    return joined(scenarios_table(source, Scenarios.of(shifts), Currencies.of(currency, fx), **options), source)


def value(
    deal: Deal, *, greeks: bool = True, wrt: Sequence[str] = (), desk: bool = False, tolerance: float | None = None
) -> dict[str, Any]:
    """Every output column of one deal. Raises `InputError` if it cannot be valued."""
    row = price_book([deal], greeks=greeks, wrt=wrt, desk=desk, tolerance=tolerance).row(0, named=True)
    if row["error"]:
        raise InputError("", row["error"])
    return row

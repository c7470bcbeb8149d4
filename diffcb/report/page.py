"""Writes the page of a deal or a book."""

import itertools
import os
from collections.abc import Iterable, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import jinja2
import polars as pl

from diffcb.io.read.frames import is_frame
from diffcb.io.write.printable import printable
from diffcb.io.write.target import check_writable, opened
from diffcb.jobs import positions
from diffcb.jobs.chunk import WHERE
from diffcb.jobs.explain import explain_table, rows_of_day
from diffcb.jobs.pricing import Pricing
from diffcb.jobs.risk import risk_table
from diffcb.jobs.run import run
from diffcb.jobs.stream import split_options
from diffcb.report.book_page import book_page
from diffcb.report.deal_page import deal_page
from diffcb.report.desk import profit_section, risk_section
from diffcb.schema.errors import InputError

MOST_BONDS = 20_000


def write(
    source: Any,
    output: str | os.PathLike,
    *,
    by: str | None = None,
    since: Any = None,
    join_old: Any = None,
    join_new: Any = None,
    currency: str | None = None,
    fx: Mapping[str, Any] | None = None,
    **options: Any,
) -> list[str]:
    """Write the page of a deal, or of a book. Returns a message for each row that could not be valued.

    `since` is the same book on an earlier day. The rest is as in `diffcb.risk_book` and `diffcb.explain`.
    """
    check_writable(Path(output))
    if since is None and (is_frame(join_old) or join_old):
        raise InputError("--join-old", "needs the earlier book, as in --since OLD")
    currencies, (reading, running) = positions.Currencies.of(currency, fx), split_options(options)
    running["is_one_off"] = True
    rows = list(itertools.islice(rows_of_day(source, reading, join_new), MOST_BONDS + 1))
    if not 0 < len(rows) <= MOST_BONDS:
        raise InputError("report", f"a page holds from 1 to {MOST_BONDS:,} bonds; use price for a larger book")

    prices = _with_market(_whole(run(rows, Pricing(desk=len(rows) == 1), **running)))
    tables, sections = [prices], []
    if by or positions.column_named(prices, positions.BONDS, positions.SHARES):
        tables.append(_whole(risk_table(rows, currencies, reading.unmatched, by=by, buckets=False, **running)))
        sections.append(risk_section(tables[-1], by))
    if since is not None:
        earlier = rows_of_day(since, reading, join_old)
        tables.append(_whole(explain_table(earlier, rows, currencies, reading.unmatched, **running)))
        sections.append(profit_section(tables[-1]))

    if len(rows) == 1 and prices["error"][0] is None:
        page = _rendered("deal.html", sections=sections, **deal_page(rows[0], prices.row(0, named=True), running))
    else:
        title = Path(source).stem if isinstance(source, str | os.PathLike) else "Book"
        page = _rendered("book.html", sections=sections, **book_page(rows, prices, title))
    with opened(Path(output)) as file:
        file.write(page.encode(errors="replace"))
    failed = pl.concat(table.select(WHERE, "id", "error").drop_nulls("error") for table in tables)
    return [f"{where} ({name}): {error}" for where, name, error in failed.unique(maintain_order=True).iter_rows()]


def _whole(pieces: Iterable[pl.DataFrame]) -> pl.DataFrame:
    return pl.concat(pieces, how="diagonal_relaxed")


def _with_market(prices: pl.DataFrame) -> pl.DataFrame:
    """With the market's clean price and its premium, to set beside the model's."""
    market = pl.col("clean_price") - pl.col("cheapness")
    premium = pl.when(pl.col("parity") > 0).then(market / pl.col("parity") - 1)
    return prices.with_columns(market_price=market, market_premium=premium)


def _rendered(template: str, **values: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    return environment.get_template(template).render(version=metadata.version("diffcb"), **values)

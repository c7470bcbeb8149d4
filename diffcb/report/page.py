"""Builds the page of a deal or a book."""

import dataclasses
import itertools
import os
from collections import defaultdict
from collections.abc import Callable, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np
import polars as pl
from markupsafe import Markup

from diffcb.deal import Deal
from diffcb.deal.blocks import sort_deals
from diffcb.io.read.rows import Row, deal_of
from diffcb.io.read.sources import ReadOptions, read
from diffcb.io.write.printable import printable
from diffcb.io.write.target import check_writable, opened
from diffcb.jobs.chunk import WHERE
from diffcb.jobs.pricing import Pricing
from diffcb.jobs.run import run
from diffcb.report import charts, wording
from diffcb.report.curves import curves_of
from diffcb.report.style import Chart
from diffcb.risk.yields import yields
from diffcb.schema.errors import InputError

MOST_BONDS = 20_000
_HEADLINES = ("clean_price", "parity", "bond_floor", "premium", "delta", "cheapness")
_BOOK_COLUMNS = "clean_price market_price cheapness parity bond_floor premium delta gamma vega yield_to_maturity"
_MOST_NAMES = 8


class Drawing(NamedTuple):
    title: str
    caption: str
    svg: Markup | None  # None if it was left out, and `caption` then says why


def write(source: Any, output: str | os.PathLike, **options: Any) -> list[str]:
    """Write the page of a deal, or of a book. Returns a message for each row that could not be valued.

    `source` and `options` are as in `diffcb.price_book`.
    """
    check_writable(Path(output))
    names = {field.name for field in dataclasses.fields(ReadOptions)} & options.keys()
    reading = ReadOptions(**{name: options.pop(name) for name in names})
    rows = list(itertools.islice(read(source, reading), MOST_BONDS + 1))
    if not 0 < len(rows) <= MOST_BONDS:
        raise InputError("report", f"a page holds from 1 to {MOST_BONDS:,} bonds; use price for a larger book")
    page, failures = (_deal_page(rows[0], options) if len(rows) == 1 else None), []
    if page is None:
        table = pl.concat(run(rows, Pricing(), **options), how="diagonal_relaxed")
        failed = table.select(WHERE, "id", "error").drop_nulls("error")
        failures = [f"{where} ({name}): {error}" for where, name, error in failed.iter_rows()]
        page = _book_page(table, rows, Path(source).stem if isinstance(source, str | os.PathLike) else "Book")
    with opened(Path(output)) as file:
        file.write(page.encode(errors="replace"))
    return failures


def _deal_page(row: Row, options: dict[str, Any]) -> str | None:
    """None if the deal cannot be valued. The page of a book then says why."""
    try:
        deal = deal_of(row)
        curves = curves_of(deal, desk=True, **options)
    except InputError:
        return None
    today = curves.today
    drawings = [
        _drawn("Price against the stock", "All else is held as it is today.", charts.price_chart, curves),
        _drawn("Delta and gamma", "Both are in parity. The dot is today.", charts.greeks_chart, curves),
        _drawn("Exercise regions", "A holder who is called may still convert.", charts.regions_chart, deal),
        _drawn("Hazard", "The rate at which default arrives.", charts.hazard_chart, deal),
        _drawn("Price by stock and volatility", "Dirty prices. Today's is in bold.", charts.grid_chart, curves),
    ]
    return _rendered(
        "deal.html",
        title=row.id,
        subtitle=_subtitle("Convertible bond valuation", {deal.valuation_date}),
        headlines=[(wording.label(n), wording.result(n, today[n])) for n in _HEADLINES if today[n] is not None],
        terms=wording.terms(deal),
        extras=[(name, value) for name, value in row.extras.items() if value is not None],
        results=wording.results(today),
        notes=today["notes"].split("; ") if today["notes"] else [],
        drawings=drawings,
    )


def _book_page(table: pl.DataFrame, rows: Sequence[Row], title: str) -> str:
    deals = [deal_of(row) for row, error in zip(rows, table["error"], strict=True) if error is None]
    valued = table.filter(pl.col("error").is_null())
    market_price = pl.col("clean_price") - pl.col("cheapness")
    valued = valued.with_columns(market_price=market_price, yield_to_maturity=_yields(deals, valued))
    numbers = [name for name in _BOOK_COLUMNS.split() if name in valued and valued[name].count()]
    texts = ["id", *(name for name in valued.columns if name.lower() == "name")]
    medians: dict[str, Any] = {name: valued[name].median() for name in ("premium", "delta", "cheapness")}
    headlines = [("Bonds valued", f"{len(valued):,} of {len(table):,}")] + [
        (f"Median {wording.label(name).lower()}", wording.result(name, median))
        for name, median in medians.items()
        if median is not None
    ]
    return _rendered(
        "book.html",
        title=title,
        subtitle=_subtitle("Convertible bond book", {deal.valuation_date for deal in deals}),
        headlines=headlines,
        drawings=[_drawn("Model against market", "Each dot is a bond.", charts.market_chart, table)],
        columns=[(wording.label(name), name in numbers) for name in (*texts, *numbers)],
        bonds=[
            [(None, bond[name] or "") for name in texts]
            + [("", "") if bond[name] is None else (bond[name], wording.result(name, bond[name])) for name in numbers]
            for bond in valued.iter_rows(named=True)
        ],
        notes=_grouped(valued, "notes"),
        errors=_grouped(table, "error"),
    )


def _yields(deals: list[Deal], valued: pl.DataFrame) -> pl.Series:
    """Apart from the valuation, which need not pay for the other desk measures."""
    found = np.full(len(deals), np.nan)
    prices = {name: valued[name].to_numpy() for name in ("dirty_price", "accrued", "parity")}
    for batch in sort_deals(deals).batches:
        found[batch.rows] = yields(batch, deals, prices)["yield_to_maturity"]
    return pl.Series(found, nan_to_null=True)


def _grouped(table: pl.DataFrame, column: str) -> list[tuple[str, list[str]]]:
    """Each message, with the bonds that have it."""
    groups = defaultdict(list)
    for name, text in table.select("id", column).drop_nulls(column).iter_rows():
        for message in text.split("; ") if column == "notes" else [text]:
            groups[message].append(name)
    return list(groups.items())


def _subtitle(what: str, dates: set[Any]) -> str:
    return f"{what}, {wording.day(*dates)}" if len(dates) == 1 and None not in dates else what


def _drawn(title: str, caption: str, draw: Callable[[Any], Chart], subject: Any) -> Drawing:
    try:
        return Drawing(title, caption, Markup(draw(subject).inline()))
    except InputError as error:
        return Drawing(title, f"Left out: {error.cause}.", None)


def _rendered(template: str, **values: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    return environment.get_template(template).render(version=metadata.version("diffcb"), few=_MOST_NAMES, **values)

"""What the page of a book shows."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from diffcb.deal import Deal
from diffcb.deal.blocks import sort_deals
from diffcb.io.read.rows import Row, checked
from diffcb.report import wording
from diffcb.report.book_charts import market_chart
from diffcb.report.style import drawn
from diffcb.risk.yields import yields

_MEDIANS = ("premium", "market_premium", "delta", "cheapness")
_COLUMNS = "clean_price market_price cheapness parity bond_floor premium market_premium delta gamma vega"


def book_page(rows: Sequence[Row], table: pl.DataFrame, title: str) -> dict[str, Any]:
    """The values of `book.html`. `table` is that of `diffcb price` for the rows."""
    deals = [deal for place, deal in checked(rows).deals.items() if table["error"][place] is None]
    valued = table.filter(pl.col("error").is_null())
    valued = valued.with_columns(yield_to_maturity=_yields(deals, valued))
    names = [name for name in valued.columns if name.lower() == "name"]
    medians = wording.lines({name: valued[name].median() for name in _MEDIANS}, _MEDIANS)
    return {
        "title": title,
        "subtitle": wording.dated("Convertible bond book", {deal.valuation_date for deal in deals}),
        "headlines": [
            ("Bonds valued", f"{len(valued):,} of {len(table):,}"),
            *((f"Median {name.lower()}", text) for name, text in medians),
        ],
        "drawings": [drawn("Model against market", "Each dot is a bond.", market_chart, table)],
        "bonds": wording.listing(valued, ["id", *names], [*_COLUMNS.split(), "yield_to_maturity"], wording.result),
        "notes": _grouped(valued, "notes"),
        "errors": _grouped(table, "error"),
    }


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

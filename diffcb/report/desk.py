"""The sections of a page that are about positions: their risk, and their profit since an earlier day."""

from typing import NamedTuple

import polars as pl

from diffcb.jobs.chunk import WHERE
from diffcb.jobs.explain import MONEY, POINTS
from diffcb.jobs.positions import CURRENCY, WHOLE_BOOK
from diffcb.jobs.risk import MEASURES
from diffcb.report import wording
from diffcb.report.book_charts import profit_chart, risk_chart
from diffcb.report.style import Drawing, drawn

_MOST_LINES = 40


class Section(NamedTuple):
    drawing: Drawing
    listing: wording.Listing
    notes: list[str]


def risk_section(table: pl.DataFrame, by: str | None) -> Section:
    """From the table of `diffcb risk`: its groups, or else its largest positions, and its totals."""
    parts = table.filter(pl.col("market_value").is_not_null(), level="group" if by else "position")
    totals = table.filter(level="total")
    shown = _largest(parts, "market_value")
    caption = "In money, net of the shares that are held. Gamma is the worth of the shares gained on a rise of 1%."
    lines = pl.concat([shown, totals.drop_nulls("market_value")])
    return Section(
        drawn(f"Risk by {by or 'position'}", caption + _cut_short(shown, parts), risk_chart, table),
        _listing(lines, [name for name in MEASURES if name != "net_shares"], by or "position"),
        _notes_of(totals),
    )


def profit_section(table: pl.DataFrame) -> Section:
    """From the table of `diffcb explain`: in money if it has positions, and otherwise in points."""
    is_sum = pl.col(WHERE) == WHOLE_BOOK
    bonds, totals = table.filter(~is_sum), table.filter(is_sum)
    columns = MONEY if len(totals) else POINTS[POINTS.index("change") :]
    parts = bonds.drop_nulls(columns[0])
    shown = _largest(parts, columns[0])
    caption = "In money, on what was held on the earlier day." if len(totals) else "In points, with coupons paid."
    events = bonds.drop_nulls("event").select(pl.format("{}: {}", "id", pl.col("notes").str.split("; ").list.first()))
    errors = bonds.drop_nulls("error").select(pl.format("{}: {}", "id", "error"))
    return Section(
        drawn("Profit and loss", caption + _cut_short(shown, parts), profit_chart, table),
        _listing(pl.concat([shown, totals.drop_nulls(columns[0])]), list(columns), "bond", is_money=len(totals) > 0),
        [*_notes_of(totals), *pl.concat([events.to_series(), errors.to_series()]).head(_MOST_LINES)],
    )


def _largest(lines: pl.DataFrame, column: str) -> pl.DataFrame:
    return lines if len(lines) <= _MOST_LINES else lines.sort(pl.col(column).abs(), descending=True).head(_MOST_LINES)


def _cut_short(shown: pl.DataFrame, lines: pl.DataFrame) -> str:
    return f" The table has the largest {len(shown)} of {len(lines):,}." if len(shown) < len(lines) else ""


def _listing(lines: pl.DataFrame, numbers: list[str], first: str, *, is_money: bool = True) -> wording.Listing:
    texts = ["id", *[CURRENCY] * (is_money and CURRENCY in lines)]
    listing = wording.listing(lines, texts, numbers, wording.money if is_money else wording.points)
    return listing._replace(columns=[(wording.label(first), False), *listing.columns[1:]])


def _notes_of(totals: pl.DataFrame) -> list[str]:
    return [note[:1].upper() + note[1:] for notes in totals["notes"].tail(1).drop_nulls() for note in notes.split("; ")]

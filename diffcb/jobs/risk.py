"""The job behind `diffcb risk`: each position's risk in money, then each group's, then the book's."""

import dataclasses
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from diffcb.deal import Deal
from diffcb.io.read.rows import Row
from diffcb.jobs import positions
from diffcb.jobs.chunk import WHERE
from diffcb.jobs.positions import BONDS, SHARES, Currencies, Totals, held
from diffcb.jobs.pricing import Pricing
from diffcb.jobs.results import ROW
from diffcb.jobs.run import run
from diffcb.risk.gradient import gradients
from diffcb.risk.measures import BASIS_POINT, POINT
from diffcb.schema.errors import InputError

MEASURES = ("market_value", "net_shares", "cash_delta", "gamma", "vega", "rho", "credit01", "theta", "jump_to_default")


class _Curve(NamedTuple):
    table: str
    levels: str
    unit: float


_CURVES = {
    "vega": _Curve("equity", "volatilities", POINT),
    "rho": _Curve("rates", "zero_rates", BASIS_POINT),
    "credit01": _Curve("credit", "hazards", BASIS_POINT),
}
_BUCKET = re.compile(rf"({'|'.join(_CURVES)})_(?:flat|([\d.e+-]+)y)")
_SHARE_PRICE, _SHARE_JUMP = "_share_price", "_share_jump"
_NO_BUCKETS = "the derivatives in the curves' pillars could not be found; leave out --buckets"
_NO_GAMMA = "the bond does not convert, so the gamma that it has through its hazard is left out"
_NOT_HELD = "no position is given, so none is counted"
_LACKS_JUMP = "jump_to_default leaves out {}, whose credit model has no default"


@dataclasses.dataclass(frozen=True)
class Risk:
    """The measures of one bond and one share, in money. `risk_table` multiplies them by what is held."""

    buckets: bool = False

    def __call__(self, deals: Sequence[Deal]) -> pl.DataFrame:
        table = Pricing()(deals)
        if self.buckets:
            table = _with_buckets(table, deals)
        moves_by_credit = (pl.col("parity") == 0) & (pl.col("hedge_shares").abs() > 1e-6)
        table = positions.noted(table, pl.when(moves_by_credit).then(pl.lit(_NO_GAMMA)))
        point = pl.Series([deal.bond.face / 100 for deal in deals], dtype=pl.Float64)
        share = pl.Series(list(map(positions.share_price, deals, table["implied_spot"])), dtype=pl.Float64)
        return table.select(
            ROW,
            "error",
            "notes",
            level=pl.lit("position"),
            market_value=point * pl.col("dirty_price"),
            net_shares="hedge_shares",
            cash_delta=share * pl.col("hedge_shares"),
            gamma=point * pl.col("gamma") * pl.col("parity") ** 2 / 100,
            **{name: point * pl.col(name) for name in (*MEASURES[4:], *_buckets_in(table))},
            **{_SHARE_PRICE: share, _SHARE_JUMP: -share * pl.Series(list(map(_stock_loss, deals)), dtype=pl.Float64)},
        )


def _stock_loss(deal: Deal) -> float:
    """The part of their value that the shares lose when the bond's issuer defaults."""
    if deal.bond.exchangeable:
        return 0.0
    if hasattr(deal.credit, "stock_loss"):
        return float(deal.credit.stock_loss)
    barrier = getattr(deal.credit, "level", None)
    return 1.0 if barrier is None else float(1 - barrier / deal.market.spot)


def _with_buckets(table: pl.DataFrame, deals: Sequence[Deal]) -> pl.DataFrame:
    """A column for each pillar of each curve. Where a deal has no such curve, the whole measure is its `flat` one."""
    curves = [_curves_of(deal) for deal in deals]
    rows = [row for row, error in enumerate(table["error"]) if error is None and curves[row]]
    found = gradients([deals[row] for row in rows], [dict.fromkeys(curves[row].values(), 0.0) for row in rows])
    wholes = table.select(*_CURVES).to_dicts()
    lines = [
        {f"{name}_flat": whole[name] for name in whole if name not in own}
        for whole, own in zip(wholes, curves, strict=True)
    ]
    errors: list[str | None] = [None] * len(deals)
    for row, gradient in zip(rows, found, strict=True):
        for name, key in curves[row].items():
            times, slopes = getattr(deals[row], _CURVES[name].table).times, gradient.by_key.get(key, np.nan)
            if not np.isfinite(slopes).all():
                errors[row] = _NO_BUCKETS
                break
            # A surface's pillar is a time: all its stock prices move together.
            parts = _CURVES[name].unit * np.reshape(slopes, (len(times), -1)).sum(axis=1)
            for time, part in zip(times, parts.tolist(), strict=True):
                bucket = f"{name}_{time:.4g}y"
                lines[row][bucket] = lines[row].get(bucket, 0) + part
            wholes[row][name] = parts.sum()
    names = {name for line in lines for name, part in line.items() if part is not None}
    return table.with_columns(
        *(pl.Series(name, [line.get(name) for line in lines], pl.Float64) for name in names),
        *(pl.Series(name, [whole[name] for whole in wholes], pl.Float64) for name in _CURVES),
        error=pl.coalesce("error", pl.Series(errors, dtype=pl.String)),
    )


def _curves_of(deal: Deal) -> dict[str, str]:
    """The key of the curve behind each measure that has one."""
    return {
        name: f"{curve.table}.{curve.levels}"
        for name, curve in _CURVES.items()
        if all(getattr(getattr(deal, curve.table), key, None) is not None for key in ("times", curve.levels))
    }


def _buckets_in(table: pl.DataFrame) -> list[str]:
    """By measure, then by time."""
    found = [match for name in table.columns if (match := _BUCKET.fullmatch(name))]
    return [match[0] for match in sorted(found, key=lambda match: (MEASURES.index(match[1]), float(match[2] or 0)))]


def risk_table(
    rows: Iterable[Row],
    currencies: Currencies,
    unmatched: Sequence[str],
    *,
    by: str | None,
    buckets: bool,
    **running: Any,
) -> Iterator[pl.DataFrame]:
    """A line for each position, then for each value of the column `by`, then the total. `running` is for `run`."""
    book, groups = Totals(currencies), Totals(currencies, ["_group"])
    column = None
    for given in run(rows, Risk(buckets), **running):
        piece = _for_positions(positions.with_holdings(given))
        money = [name for name in (*MEASURES, *_buckets_in(piece)) if name != "net_shares"]
        has_no_jump = positions.is_held(piece) & pl.col("error").is_null() & pl.col("jump_to_default").is_null()
        gap = pl.when(has_no_jump).then(pl.lit(_LACKS_JUMP))
        book.add(piece, money, ["net_shares"], gap)
        if by:
            own = _group_column(piece, by)
            column = own or column
            group = (pl.col(own) if own else pl.lit(None)).cast(pl.String)
            groups.add(piece.with_columns(_group=group), money, ["net_shares"], gap)
        yield piece
    if book.sums is None:
        return
    if by:
        lines = groups.lines().sort("_group", nulls_last=True, maintain_order=True)
        lines = lines.with_columns(id=pl.col("_group").fill_null(f"no {by}"), level=pl.lit("group"))
        yield lines.drop("_group") if column in (None, *lines.columns) else lines.rename({"_group": str(column)})
    yield book.grand_total(unmatched).with_columns(level=pl.lit("total"))


def _for_positions(piece: pl.DataFrame) -> pl.DataFrame:
    if BONDS not in piece and SHARES not in piece and piece["error"].has_nulls():
        raise InputError(BONDS, "is required: add a column of the bonds held, or --join a file that has one")
    bonds, shares = held(piece, BONDS), held(piece, SHARES)
    of_a_share = {"market_value": _SHARE_PRICE, "cash_delta": _SHARE_PRICE, "jump_to_default": _SHARE_JUMP}
    hedges = {name: shares * pl.col(column) for name, column in of_a_share.items()} | {"net_shares": shares}
    piece = piece.with_columns(
        pl.when(pl.col("error").is_null()).then(bonds * pl.col(name) + hedges.get(name, 0.0)).alias(name)
        for name in (*MEASURES, *_buckets_in(piece))
    ).with_columns(level=pl.lit("position"))
    is_blank = pl.all_horizontal(pl.col("error", *{BONDS, SHARES}.intersection(piece.columns)).is_null())
    return positions.noted(piece.drop(_SHARE_PRICE, _SHARE_JUMP), pl.when(is_blank).then(pl.lit(_NOT_HELD)))


def _group_column(piece: pl.DataFrame, by: str) -> str | None:
    """None if no row of the piece could be read, so that its columns say nothing."""
    results = {"status", "error", "notes", "level", WHERE, *MEASURES, *_buckets_in(piece)}
    own = piece.drop(results)
    found = positions.column_named(own, by, f"input_{by}")
    if found is None and piece["error"].has_nulls():
        raise InputError("--by", f"there is no column '{by}' to group by; there are {', '.join(own.columns)}")
    return found

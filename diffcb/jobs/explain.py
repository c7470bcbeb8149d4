"""The job behind `diffcb explain`: why each bond's price changed between two days, and what the book made."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import polars as pl

from diffcb.deal import Deal
from diffcb.io.read.rows import Row, checked
from diffcb.io.read.sources import ReadOptions, read
from diffcb.io.read.spelling import folded
from diffcb.jobs import positions
from diffcb.jobs.causes import CAUSES, Attribution, walk
from diffcb.jobs.chunk import WHERE, Job, run_chunk
from diffcb.jobs.positions import BONDS, CURRENCY, SHARES, Currencies, Totals
from diffcb.jobs.pricing import Pricing
from diffcb.jobs.results import ROW
from diffcb.jobs.run import run
from diffcb.risk import changes
from diffcb.runtime.devices import Hardware
from diffcb.schema.errors import InputError

PARTS = (*CAUSES, "unexplained")
POINTS = ("old_price", "new_price", "coupons", "change", *PARTS)
MONEY = ("position_pnl", *(f"{part}_pnl" for part in PARTS))
ADDED, REMOVED, CHANGED = "added", "removed", "terms changed"

_PRIVATE = {"dirty_price": "_price", "implied_spot": "_spot", "standard_error": "_noise"}
_NOTES = {ADDED: "added: it is only in the new book", REMOVED: "removed: it is only in the old book"}

_SPLIT = (
    "the share price moved with the conversion price, as in a split of {:.3g} for 1, which is counted here as a move "
    "of the stock: if it was a split, restate the old day in the new shares"
)


class Pair(NamedTuple):
    """One bond on the two days. A row is None on a day whose book lacks it."""

    old: Row | None
    new: Row | None


def explain_table(
    old: Iterable[Row], new: Iterable[Row], currencies: Currencies, unmatched: Sequence[str], **running: Any
) -> Iterator[pl.DataFrame]:
    """In the new book's order, then the bonds that were removed, then the total. The options are those of `run`."""
    return _with_total(run(_paired(old, iter(new)), _priced, step=_explained, **running), currencies, unmatched)


def rows_of_day(source: Any, reading: ReadOptions, joins: Any) -> Iterator[Row]:
    """`joins` are the tables of this day only, besides those of `reading`."""

    def listed(given: Any) -> list[Any]:
        return list(given) if isinstance(given, list | tuple) else [] if given is None else [given]

    own = listed(joins)
    return read(source, dataclasses.replace(reading, join=[*listed(reading.join), *own]) if own else reading)


def _paired(old: Iterable[Row], new: Iterator[Row]) -> Iterator[Pair]:
    """By id. Two files of one deal each need none."""
    waiting: dict[str, Row] = {}
    for row in old:
        waiting[row.id] = _repeated(row) if row.id in waiting else row
    head = list(itertools.islice(new, 2))
    if len(waiting) == len(head) == 1 and not any(map(_has_id, (*waiting.values(), *head))):
        waiting = {head[0].id: waiting.popitem()[1]}
    seen = set()
    for row in itertools.chain(head, new):
        yield Pair(waiting.pop(row.id, None), _repeated(row) if row.id in seen else row)
        seen.add(row.id)
    yield from (Pair(row, None) for row in waiting.values())


def _repeated(row: Row) -> Row:
    return row._replace(deal=InputError("id", f"'{row.id}' is in the book twice, so it cannot be matched"))


def _has_id(row: Row) -> bool:
    return (row.deal.get("id") if isinstance(row.deal, dict) else getattr(row.deal, "id", None)) is not None


def _priced(deals: Sequence[Deal]) -> pl.DataFrame:
    """One day's prices, with room for the results, so that no passed-through column takes their names."""
    table = Pricing(greeks=False)(deals).select(ROW, "error", "notes", *_PRIVATE).rename(_PRIVATE)
    room = [pl.lit(None, pl.Float64).alias(name) for name in (*POINTS, *MONEY)]
    return table.with_columns(pl.lit(None, pl.String).alias("event"), *room)


def _explained(pairs: Sequence[Pair], job: Job, hardware: Hardware) -> pl.DataFrame:
    days: Any = [pair.old or pair.new for pair in pairs], [pair.new or pair.old for pair in pairs]
    before, after = (positions.with_holdings(run_chunk(rows, job, hardware)) for rows in days)
    olds, news = before.to_dicts(), after.to_dicts()
    holdings = [name for name in (BONDS, SHARES) if name in before or name in after]
    lines = [_line(*day, holdings) for day in zip(pairs, olds, news, strict=True)]
    old_deals, new_deals = (checked(rows).deals for rows in days)
    walks = {}
    for place, (pair, line, old, new) in enumerate(zip(pairs, lines, olds, news, strict=True)):
        if pair.old and pair.new and not line["error"]:
            one = Attribution(old_deals[place], old["_price"], new_deals[place], new["_price"], new["_noise"] or 0)
            dates = one.deal.valuation_date, one.new.valuation_date
            if None not in dates and dates[1] < dates[0]:  # type: ignore[operator]
                line["error"] = (
                    f"valuation_date: {dates[1]} is before the old book's {dates[0]}; give the old one first"
                )
            else:
                if shares := changes.likely_split(one.deal, one.new):
                    one.notes.append(_SPLIT.format(shares))
                walks[place] = one, _share_gains(one, old["_spot"], new["_spot"])
    with hardware.chosen():
        walk([one for one, _ in walks.values()])
    for place, (one, share_gains) in walks.items():
        _fill(lines[place], one, share_gains, is_held=bool(holdings))

    numbers = [*POINTS, *holdings, *(MONEY if holdings else ())]
    if CURRENCY in before:
        after = after.with_columns(pl.coalesce(before[CURRENCY], *[CURRENCY] * (CURRENCY in after)))
    table = after.drop(*_PRIVATE.values(), *(() if holdings else MONEY)).with_columns(
        *(
            pl.Series(
                name, [None if line["error"] and name in POINTS else line.get(name) for line in lines], pl.Float64
            )
            for name in numbers
        ),
        *(pl.Series(name, [line.get(name) for line in lines], pl.String) for name in ("error", "event", WHERE)),
        notes=pl.Series(["; ".join(dict.fromkeys(line["notes"])) or None for line in lines], dtype=pl.String),
    )
    return positions.failed(table, pl.lit(None))


def _line(pair: Pair, old: dict[str, Any], new: dict[str, Any], holdings: Sequence[str]) -> dict[str, Any]:
    """What is known of a bond before its walk. Its profit is on what was held on the old day."""
    event = ADDED if pair.old is None else REMOVED if pair.new is None else None
    error = new["error"] or (old["error"] and f"on the old day, {old['error']}")
    notes = [note for day in (old, new) for note in (day["notes"] or "").split("; ") if note]
    line = {"error": error, WHERE: (new if new["error"] else old)[WHERE], "notes": notes}
    line |= {"old_price": pair.old and old["_price"], "new_price": pair.new and new["_price"]}
    if event and not error:
        line["event"] = event
        notes.insert(0, _NOTES[event])
    was_held, is_held = ([name for name in holdings if row and folded(name) in map(folded, row.extras)] for row in pair)
    if is_held and not (was_held or event or error):
        notes.append("the old book has no positions, so the profit is on the new one's")
    for name in holdings:
        line[name] = (old if was_held else new).get(name)
        if name in is_held and not error and (new[name] or 0) != (line[name] or 0):
            notes.append(
                f"{name} went from {line[name] or 0:,.10g} to {new[name] or 0:,.10g}, and the profit is on the first"
            )
    return line


def _share_gains(one: Attribution, old_spot: float | None, new_spot: float | None) -> dict[str, float]:
    """What one share made, with its listed dividends, by cause."""
    old, new = positions.share_price(one.deal, old_spot), positions.share_price(one.new, new_spot)
    old_fx, new_fx = positions.exchange_rate(one.deal), positions.exchange_rate(one.new)
    by_fx = (new_fx - old_fx) * (old / old_fx + new / new_fx) / 2  # along the same line as the bond
    return {"stock": new - old - by_fx + old * changes.dividends_on_shares(one.deal, one.new), "other": by_fx}


def _fill(line: dict[str, Any], one: Attribution, share_gains: dict[str, float], *, is_held: bool) -> None:
    change = one.new_price + one.coupons - line["old_price"]
    line |= one.parts | {"coupons": one.coupons, "change": change, "unexplained": change - sum(one.parts.values())}
    line["notes"] += one.notes
    if one.changed_terms:
        line["event"] = CHANGED
        line["notes"].insert(0, f"terms changed: {', '.join(one.changed_terms)}, whose effect is in other")
    if is_held:
        point, shares = (line.get(BONDS) or 0) * one.face / 100, line.get(SHARES) or 0
        line |= {f"{part}_pnl": point * line[part] + shares * share_gains.get(part, 0) for part in PARTS}
        line["position_pnl"] = point * change + shares * sum(share_gains.values())


def _with_total(
    pieces: Iterable[pl.DataFrame], currencies: Currencies, unmatched: Sequence[str]
) -> Iterator[pl.DataFrame]:
    totals = Totals(currencies)
    for piece in pieces:
        if MONEY[0] in piece:
            lacks_day = positions.is_held(piece) & pl.col("event").is_in([ADDED, REMOVED])
            totals.add(
                piece, MONEY, (), pl.when(lacks_day).then("the sum leaves out what was " + pl.col("event") + ": {}")
            )
        yield piece
    if totals.sums is not None:
        yield totals.grand_total(unmatched)

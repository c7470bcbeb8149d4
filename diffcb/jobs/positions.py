"""What a desk holds, and its sums in money. Currencies are never added together without a rate."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import polars as pl

from diffcb.contract.clauses.cross_currency import rate_of
from diffcb.deal import Deal
from diffcb.io.read import spelling
from diffcb.io.read.rows import CURRENCIES
from diffcb.io.read.spelling import folded
from diffcb.jobs.chunk import WHERE
from diffcb.schema import values
from diffcb.schema.errors import InputError

BONDS, SHARES, CURRENCY, TOTAL = "position", "stock_position", "currency", "total"
WHOLE_BOOK = "the book"
"""Where a line of sums comes from."""

_SPELLINGS = {BONDS: (BONDS,), SHARES: (SHARES,), CURRENCY: CURRENCIES}
_MOST_NAMES = 5
_LACKS_ROW = "the sum is incomplete: it leaves out {}, which could not be valued"
_NO_CURRENCY = "there is no column called currency, so --fx is not used, and this takes {} to be in "


def column_named(table: pl.DataFrame, *names: str) -> str | None:
    """The first of these that the table has, whatever its case and punctuation."""
    present = {folded(column): column for column in reversed(table.columns)}
    return next((name if name in table else present[folded(name)] for name in names if folded(name) in present), None)


def with_holdings(table: pl.DataFrame) -> pl.DataFrame:
    """With `position` and `stock_position` as numbers, where it has them. A cell that is none fails its row."""
    found = {name: column_named(table, *spellings) for name, spellings in _SPELLINGS.items()}
    table = table.rename({given: name for name, given in found.items() if given})
    for name, unit in ((BONDS, "bonds"), (SHARES, "shares")):
        if name in table:
            given = table[name].cast(pl.String)
            readings = {text: spelling.number(text, "point") for text in given.drop_nulls().unique()}
            numbers = pl.Series(name, [readings.get(text) for text in given], pl.Float64)
            error = pl.format(f"{name}: expected a number of {unit}, got '{{}}'", given)
            table = failed(table.with_columns(numbers), pl.when(numbers.is_null()).then(error))
    return table


def held(table: pl.DataFrame, name: str) -> pl.Expr:
    """The number of `BONDS` or `SHARES`. An empty cell is none."""
    return pl.col(name).fill_null(0) if name in table else pl.lit(0.0)


def is_held(table: pl.DataFrame) -> pl.Expr:
    """False only where the row is known to hold nothing. A row that failed may have lost its cells."""
    is_known = pl.col(BONDS).is_not_null() if BONDS in table else pl.lit(False)
    return (held(table, BONDS) != 0) | (held(table, SHARES) != 0) | (~is_known & pl.col("error").is_not_null())


def failed(table: pl.DataFrame, error: pl.Expr) -> pl.DataFrame:
    """Give each row that has no error yet this one, where it is not null."""
    table = table.with_columns(error=pl.coalesce("error", error))
    return table.with_columns(status=pl.when(pl.col("error").is_null()).then(pl.lit("ok")).otherwise(pl.lit("error")))


def noted(table: pl.DataFrame, *notes: pl.Expr) -> pl.DataFrame:
    joined = pl.concat_str("notes", *notes, separator="; ", ignore_nulls=True)
    return table.with_columns(notes=joined.replace("", None))


def share_price(deal: Deal, implied_spot: float | None) -> float:
    """In the bond's currency. Under a model of the firm it is the one that the model implies."""
    return float((deal.market.spot if deal.credit.state_is_stock else implied_spot) or 0) * exchange_rate(deal)


def exchange_rate(deal: Deal) -> float:
    return float(rate_of(deal.market.fx))


@dataclasses.dataclass(frozen=True)
class Currencies:
    """The currency that sums are in, and what one unit of each of the others is worth in it."""

    currency: str | None = None
    rates: Mapping[str, float] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, currency: str | None, fx: Mapping[str, Any] | None) -> "Currencies":
        if not currency:
            if fx:
                raise InputError("--fx", "needs the currency that its rates are in, as in --currency USD --fx EUR=1.08")
            return cls()
        rates, currency = {}, currency.strip().upper()
        for name, given in (fx or {}).items():
            try:
                rates[name.strip().upper()] = rate = values.number(given)
            except ValueError as error:
                raise InputError(f"--fx {name}", str(error)) from None
            if rate <= 0:
                raise InputError(f"--fx {name}", f"must be above 0, got {rate:g}")
        if rates.setdefault(currency, 1.0) != 1:
            raise InputError(f"--fx {currency}", f"must be 1, since the rates are in {currency}")
        return cls(currency, rates)

    def converted(self, table: pl.DataFrame, money: Sequence[str]) -> pl.DataFrame:
        """A line with no rate stays in its own currency. In a book that names none, all are in the chosen one."""
        own = pl.col(CURRENCY) if CURRENCY in table else pl.lit(self.currency)
        own = own.cast(pl.String).str.strip_chars().str.to_uppercase()
        rate = own.replace_strict(dict(self.rates), default=None, return_dtype=pl.Float64)
        return table.with_columns(
            *(pl.col(name) * rate.fill_null(1) for name in money),
            pl.when(rate.is_null()).then(own).otherwise(pl.lit(self.currency, pl.String)).alias(CURRENCY),
        )


class Totals:
    """Running sums for each value of some columns and each currency, so that a book of any length takes flat memory."""

    def __init__(self, currencies: Currencies, keys: Sequence[str] = ()) -> None:
        self.currencies, self.keys = currencies, list(keys)
        self.sums: pl.DataFrame | None = None
        self.gaps: dict[tuple, dict[str, tuple[int, list[str]]]] = {}  # by the keys' values, then by what is lacking

    def add(self, piece: pl.DataFrame, money: Sequence[str], counts: Sequence[str] = (), *gaps: pl.Expr) -> None:
        """`money` is converted and `counts` are not. A held row that failed is named in the sum's notes.

        Each of `gaps` gives the words of a further note, with {} for the ids, on the rows that it is about.
        """
        gaps = (pl.when(is_held(piece) & pl.col("error").is_not_null()).then(pl.lit(_LACKS_ROW)), *gaps)
        if len(self.currencies.rates) > 1 and CURRENCY not in piece:
            note = pl.lit(f"{_NO_CURRENCY}{self.currencies.currency}")
            gaps = (*gaps, pl.when(is_held(piece) & pl.col("error").is_null()).then(note))
        numbers = [*money, *counts]
        lines = self.currencies.converted(piece, money).filter(pl.any_horizontal(pl.col(money).is_not_null()))
        lines = lines.select(*dict.fromkeys([*self.keys, CURRENCY]), *numbers)
        lines = lines if self.sums is None else pl.concat([self.sums, lines], how="diagonal_relaxed")
        total = pl.when(pl.all().count() > 0).then(pl.all().sum())
        self.sums = lines.group_by(*dict.fromkeys([*self.keys, CURRENCY]), maintain_order=True).agg(total)
        for gap in gaps:
            for *key, name, words in piece.select(*self.keys, _id="id", _gap=gap).drop_nulls("_gap").iter_rows():
                count, names = self.gaps.setdefault(tuple(key), {}).get(words, (0, []))
                self.gaps[tuple(key)][words] = (count + 1, [*names, name][:_MOST_NAMES])

    def lines(self, unmatched: Sequence[str] = ()) -> pl.DataFrame:
        """A line for each value of the keys and each currency, with the id `total` and notes on what it lacks.

        `unmatched` are the reader's warnings of positions that no deal took.
        """
        assert self.sums is not None
        lines = self.sums.to_dicts()
        keys = [tuple(line[key] for key in self.keys) for line in lines]
        summed = set(keys)
        empty = [key for key in (self.gaps if self.keys else [()]) if key not in summed]
        lines += [dict(zip(self.keys, key, strict=True)) for key in empty]
        table = pl.DataFrame([{CURRENCY: None} | line for line in lines], self.sums.schema)
        return table.drop([] if table[CURRENCY].count() else CURRENCY).with_columns(
            pl.lit(WHOLE_BOOK).alias(WHERE),
            id=pl.lit(TOTAL),
            status=pl.lit("ok"),
            error=pl.lit(None, pl.String),
            notes=pl.Series([self._notes(key, unmatched) for key in (*keys, *empty)], dtype=pl.String),
        )

    def grand_total(self, unmatched: Sequence[str]) -> pl.DataFrame:
        """One line; or if currencies lack a rate, a line for each and then one with no numbers that says why."""
        lines = self.lines(unmatched)
        if len(lines) == 1:
            return lines
        names = lines[CURRENCY].fill_null("no currency")
        advice = "give rates, as in --currency USD --fx EUR=1.08"
        note = f"{' and '.join(names)} are not added together without a rate: {advice}"
        last = noted(lines.head(1).select(WHERE, "id", "status", "error", "notes"), pl.lit(note))
        return pl.concat([lines.with_columns(id=f"{TOTAL} " + names), last], how="diagonal")

    def _notes(self, key: tuple, unmatched: Sequence[str]) -> str | None:
        notes = []
        for words, (count, names) in self.gaps.get(key, {}).items():
            more = f" and {count - len(names):,} more" if count > len(names) else ""
            notes.append(words.replace("{}", ", ".join(map(str, names)) + more))
        notes += [f"the sum is incomplete: {warning}" for warning in dict.fromkeys(unmatched)]
        return "; ".join(notes) or None

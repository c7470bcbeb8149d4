"""The job behind `diffcb scenarios`: every deal, under every combination of some shifts."""

import dataclasses
import datetime
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from jaxtyping import Array, Float

from diffcb.contract.coupons.day_count import DAYS_A_YEAR
from diffcb.deal import Deal, keys
from diffcb.deal.blocks import Block, sort_deals
from diffcb.jobs.chunk import WHERE
from diffcb.jobs.pricing import Pricing
from diffcb.jobs.results import ROW, Results
from diffcb.jobs.run import CHUNK_ROWS
from diffcb.risk.price import faults
from diffcb.runtime.devices import run_blocks
from diffcb.schema import limits, values
from diffcb.schema.errors import InputError

SPOT, TOTAL = "market.spot", "total"
_FEWEST_RUNGS = 4


class Shift(NamedTuple):
    """An amount to add, or with a percent sign a share of the value to add. A date moves by days."""

    label: str
    size: float
    is_relative: bool

    @classmethod
    def read(cls, key: str, given: Any) -> "Shift":
        label = str(given).strip()
        try:
            return cls(label, values.number(label), label.endswith("%"))
        except ValueError as error:
            raise InputError(key, f"a shift is a number such as 0.01, or a percentage such as -10%: {error}") from None

    def applied(self, key: str, value: Any) -> Any:
        if not isinstance(value, datetime.date):
            return np.asarray(value) * (1 + self.size) if self.is_relative else np.asarray(value) + self.size
        if self.is_relative or abs(self.size) > limits.YEARS * DAYS_A_YEAR or not self.size.is_integer():
            raise InputError(key, f"a date is shifted by a whole number of days, got {self.label}")
        return value + datetime.timedelta(self.size)


@dataclasses.dataclass(frozen=True)
class Scenarios:
    shifts: tuple[tuple[str, tuple[Shift, ...]], ...]

    @classmethod
    def of(cls, shifts: Mapping[str, Any]) -> "Scenarios":
        found = {}
        for key, given in shifts.items():
            sizes = given.split(",") if isinstance(given, str) else np.atleast_1d(np.array(given, dtype=object))
            found[keys.dotted(keys.known_path(key))] = tuple(Shift.read(key, size) for size in sizes)
        job = cls(tuple(found.items()))
        if not found or not 0 < job.count <= limits.SCENARIOS:
            raise InputError("shift", f"give at least one shift, and at most {limits.SCENARIOS:,} combinations")
        return job

    @property
    def count(self) -> int:
        return math.prod(len(sizes) for _, sizes in self.shifts)

    @property
    def chunk_rows(self) -> int:
        return max(4 * CHUNK_ROWS // self.count, 1)

    def __call__(self, deals: Sequence[Deal]) -> pl.DataFrame:
        names = [key for key, _ in self.shifts]
        grid = list(itertools.product(*(sizes for _, sizes in self.shifts)))
        results = Results(len(deals) * len(grid), ["dirty_price", "clean_price", "pnl", "face"])
        shifted = {}
        for line, (deal, shifts) in enumerate(itertools.product(deals, grid)):
            try:
                changes = {
                    key: shift.applied(key, _value_at(deal, key)) for key, shift in zip(names, shifts, strict=True)
                }
                shifted[line] = keys.replace(deal, changes)
            except InputError as error:
                results.errors[line] = str(error)

        done = self._by_ladder(deals, grid, shifted, results)
        rest = {line: deal for line, deal in shifted.items() if line not in done}
        priced = Pricing(greeks=False)([*deals, *rest.values()])
        base, own = priced[: len(deals)], priced[len(deals) :]
        for name in ("dirty_price", "clean_price"):
            results.columns[name][list(rest)] = own[name].to_numpy()
        rows = np.repeat(np.arange(len(deals)), len(grid))
        for line, failure, notes in itertools.chain(
            zip(rest, own["error"], own["notes"], strict=True),
            zip(range(len(rows)), base["error"].gather(rows), base["notes"].gather(rows), strict=True),
        ):
            if failure:
                results.errors[line] = failure
            if notes and not results.notes[line]:
                results.notes[line].append(notes)
        results.columns["pnl"] = results.columns["dirty_price"] - base["dirty_price"].to_numpy()[rows]
        results.columns["face"] = np.array([deal.bond.face for deal in deals], dtype=float)[rows]
        labels = [
            pl.Series(f"shift_{key}", [shifts[place].label for shifts in grid] * len(deals), pl.String)
            for place, key in enumerate(names)
        ]
        scenario = pl.Series("scenario", np.tile(np.arange(1, len(grid) + 1), len(deals)), pl.Int64)
        return results.table(rows).select(ROW, "error", "notes", scenario, *labels, *results.columns)

    def _by_ladder(self, deals: Sequence[Deal], grid: list, shifted: dict[int, Deal], results: Results) -> set[int]:
        """Price the lines that differ only in the spot from one solve, where the engine can, and return them."""
        names, sizes = [key for key, _ in self.shifts], [len(sizes) for _, sizes in self.shifts]
        if SPOT not in names or sizes[names.index(SPOT)] < _FEWEST_RUNGS:
            return set()
        lines = np.arange(len(deals) * len(grid)).reshape(len(deals), *sizes)
        ladders = np.moveaxis(lines, 1 + names.index(SPOT), -1).reshape(-1, sizes[names.index(SPOT)])
        ladders = ladders[[all(line in shifted for line in ladder) for ladder in ladders.tolist()]]
        spots = np.array([[shifted[line].market.spot for line in ladder] for ladder in ladders.tolist()])
        centres = [
            keys.replace(shifted[ladder[0]], {SPOT: deals[ladder[0] // len(grid)].market.spot}) for ladder in ladders
        ]
        done: set[int] = set()
        tasks = [(batch, None, spots[batch.rows]) for batch in sort_deals(centres).batches]
        for rows, found in run_blocks(_ladder, tasks):
            if not isinstance(found, Exception):
                prices, accrued, is_good = found
                taken = ladders[rows][is_good]
                results.columns["dirty_price"][taken] = prices[is_good]
                results.columns["clean_price"][taken] = (prices - accrued[:, None])[is_good]
                done.update(taken.tolist())
        return done


def _ladder(block: Block, _: None, spots: Float[Array, "bonds rungs"]) -> tuple[Array, Array, Array]:
    prices, is_good = block.engine.ladder(block.problem, block.plan, block.shape, spots)
    for applies in faults(block.problem).values():
        is_good &= ~applies[:, None]
    return prices, block.accrued(), is_good & (abs(prices) < math.inf)


def _value_at(deal: Deal, key: str) -> Any:
    path = keys.known_path(key)
    if path[-1] in ("conversion_ratio", "conversion_price"):
        return keys.number_at(deal, key)[0]
    found: Any = deal
    try:
        for part in path:
            found = found[part] if isinstance(part, int) else getattr(found, part)
    except (AttributeError, IndexError, TypeError):
        found = None
    if not isinstance(found, datetime.date) and np.asarray(found).dtype.kind not in "fi":
        raise InputError(key, "is not a number or a date in this deal, so it cannot be shifted")
    return found


def with_totals(pieces: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """Given a `position` column, in bonds, add each line's `position_pnl` in money, then each scenario's total.

    A scenario in which a held bond has no price has no total.
    """
    sums, is_broken = [], False
    for piece in pieces:
        if "position" not in piece.columns:
            yield piece.drop("face")
            continue
        held = pl.col("position").cast(pl.Float64, strict=False)
        is_unreadable = held.is_null() & pl.col("position").is_not_null() & pl.col("error").is_null()
        piece = piece.with_columns(
            error=pl.when(is_unreadable).then(pl.lit("position: expected a number of bonds")).otherwise("error"),
            status=pl.when(is_unreadable).then(pl.lit("error")).otherwise("status"),
            face=held * pl.col("face") * pl.col("pnl") / 100,
        ).rename({"face": "position_pnl"})
        is_lost = pl.col("error").is_not_null() & pl.col("position").is_not_null() & held.ne_missing(0)
        is_broken |= not piece.filter(is_lost & pl.col("scenario").is_null()).is_empty()
        by_scenario = piece.drop_nulls("scenario").group_by("scenario", pl.selectors.starts_with("shift_"))
        sums.append(by_scenario.agg(pl.sum("position_pnl"), is_lost.any().alias("lost")))
        yield piece
    if sums:
        by_scenario = pl.concat(sums).group_by("scenario", pl.selectors.starts_with("shift_"))
        totals = by_scenario.agg(pl.sum("position_pnl"), pl.col("lost").any() | is_broken).sort("scenario")
        yield totals.with_columns(
            pl.lit("the book").alias(WHERE),
            id=pl.lit(TOTAL),
            status=pl.when("lost").then(pl.lit("error")).otherwise(pl.lit("ok")),
            error=pl.when("lost").then(pl.lit("a bond that is held has no price in this scenario")),
            position_pnl=pl.when(~pl.col("lost")).then("position_pnl"),
        ).drop("lost")

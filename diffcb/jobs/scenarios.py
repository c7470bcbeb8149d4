"""The job behind `diffcb scenarios`: every deal, under every combination of some shifts."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl
from jaxtyping import Array, Float

from diffcb.deal import Deal, keys
from diffcb.deal.blocks import Block, sort_deals
from diffcb.jobs import positions
from diffcb.jobs.positions import BONDS, CURRENCY, SHARES, TOTAL, Currencies, Totals, held
from diffcb.jobs.pricing import Pricing
from diffcb.jobs.results import ROW, Results
from diffcb.jobs.shifts import Shift, full_name, is_moot, passed_over, shifted_by, why_unread
from diffcb.jobs.stream import stream
from diffcb.risk.price import faults
from diffcb.runtime.devices import run_blocks
from diffcb.schema import limits
from diffcb.schema.errors import InputError

SPOT = "market.spot"
_POINT, _SHARE_GAIN = "_point", "_share_gain"  # in money: a point of one bond, and what one share makes
_NO_TOTAL = "a bond that is held has no price in this scenario"
_NO_RATE = "currencies are not added together without a rate: give rates, as in --currency USD --fx EUR=1.08"
_UNREAD = "the price does not move with"
_FEWEST_RUNGS = 4


@dataclasses.dataclass(frozen=True)
class Scenarios:
    shifts: tuple[tuple[str, tuple[Shift, ...]], ...]

    @classmethod
    def of(cls, shifts: Mapping[str, Any]) -> "Scenarios":
        found = {}
        for key, given in shifts.items():
            sizes = given.split(",") if isinstance(given, str) else np.atleast_1d(np.array(given, dtype=object))
            found[full_name(key)] = tuple(Shift.read(key, size) for size in sizes)
        job = cls(tuple(found.items()))
        if not found or not 0 < job.count <= limits.SCENARIOS:
            raise InputError("shift", f"give at least one shift, and at most {limits.SCENARIOS:,} combinations")
        return job

    @property
    def count(self) -> int:
        return math.prod(len(sizes) for _, sizes in self.shifts)

    def __call__(self, deals: Sequence[Deal]) -> pl.DataFrame:
        names = [key for key, _ in self.shifts]
        grid = list(itertools.product(*(sizes for _, sizes in self.shifts)))
        results = Results(len(deals) * len(grid), ["dirty_price", "clean_price", "pnl", _POINT, _SHARE_GAIN])
        shifted, unmoved = {}, [[key for key in names if is_moot(deal, key)] for deal in deals]
        for line, (deal, shifts) in enumerate(itertools.product(deals, grid)):
            try:
                moves = (pair for pair in zip(names, shifts, strict=True) if pair[0] not in unmoved[line // len(grid)])
                shifted[line] = shifted_by(deal, moves)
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
        results.columns[_POINT] = np.array([deal.bond.face / 100 for deal in deals], dtype=float)[rows]
        shares = list(map(positions.share_price, deals, base["implied_spot"]))
        implied = dict(zip(rest, own["implied_spot"], strict=True))
        remarks = [list(filter(None, map(Shift.note, shifts, names))) for shifts in grid]
        unread = [
            [f"{_UNREAD} {key}: {why}" for key in names if key not in moot and (why := why_unread(deal, key))]
            for deal, moot in zip(deals, unmoved, strict=True)
        ]
        for line, deal in shifted.items():
            results.columns[_SHARE_GAIN][line] = positions.share_price(deal, implied.get(line)) - shares[rows[line]]
            results.notes[line] += remarks[line % len(grid)] + unread[rows[line]]
            results.notes[line] += passed_over(deals[rows[line]], deal)
            results.notes[line] += [f"the deal has no {key} to shift" for key in unmoved[rows[line]]]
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


def scenarios_table(source: Any, job: Scenarios, currencies: Currencies, **options: Any) -> Iterator[pl.DataFrame]:
    """The options are those of `stream`."""
    unmatched: list[str] = []
    pieces = stream(source, job, row_cost=job.count / 2, **{"unmatched": unmatched, **options})
    return _with_totals(pieces, currencies, unmatched)


def _with_totals(
    pieces: Iterable[pl.DataFrame], currencies: Currencies, unmatched: Sequence[str]
) -> Iterator[pl.DataFrame]:
    """Given positions, add each line's `position_pnl` in money, then each scenario's total in each currency.

    A scenario in which a held bond has no price has no total.
    """
    totals, lost = None, set()
    for given in pieces:
        piece = positions.with_holdings(given)
        if BONDS not in piece and SHARES not in piece:
            yield piece.drop(_POINT, _SHARE_GAIN)
            continue
        pnl = held(piece, BONDS) * pl.col(_POINT) * pl.col("pnl") + held(piece, SHARES) * pl.col(_SHARE_GAIN)
        has_pnl = pl.col("error").is_null() & pl.any_horizontal(
            pl.col(*{BONDS, SHARES} & {*piece.columns}).is_not_null()
        )
        piece = piece.with_columns(pl.when(has_pnl).then(pnl).alias(_POINT)).rename({_POINT: "position_pnl"})
        totals = totals or Totals(
            currencies, ["scenario", *(name for name in piece.columns if name.startswith("shift_"))]
        )
        is_unread = positions.is_held(piece) & pl.col("notes").str.contains(_UNREAD)
        gap = pl.when(is_unread).then(pl.lit("a shift does not reach {}"))
        totals.add(piece.drop_nulls("scenario"), ["position_pnl"], (), gap)
        lost |= set(piece.filter(positions.is_held(piece) & pl.col("error").is_not_null())["scenario"])
        yield piece.drop(_SHARE_GAIN)
    if totals is not None:
        is_lost = pl.col("scenario").is_in(lost - {None}) | (None in lost)  # A row that was not read has no scenario.
        lines = totals.lines(unmatched).sort("scenario", maintain_order=True)
        lines = positions.failed(lines, pl.when(is_lost).then(pl.lit(_NO_TOTAL)))
        if lines["scenario"].is_duplicated().any():
            lines = lines.with_columns(id=f"{TOTAL} " + pl.col(CURRENCY).fill_null("no currency"))
            lines = positions.noted(lines, pl.lit(_NO_RATE))
        yield lines.with_columns(position_pnl=pl.when(~is_lost).then("position_pnl"))

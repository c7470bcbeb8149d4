"""The job behind `diffcb price`."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import polars as pl

from diffcb.deal import Deal, inputs, keys
from diffcb.deal.blocks import Batch, sort_deals
from diffcb.engines.base import ENDINGS
from diffcb.jobs.results import Results
from diffcb.jobs.tolerance import check_tolerance, measured_within, with_every_memory
from diffcb.risk.measures import Request, measure
from diffcb.risk.price import NOT_FINITE
from diffcb.risk.yields import YIELDS, yields
from diffcb.runtime.devices import Task, described, run_blocks
from diffcb.schema.errors import InputError
from diffcb.schema.per_deal import stack

PRICES = ("dirty_price", "clean_price", "accrued", "parity", "bond_floor", "premium", "cheapness")
GREEKS = ("delta", "gamma", "hedge_shares", "vega", "rho", "credit01", "theta")
OTHERS = (
    "jump_to_default",
    "standard_error",
    "backward_price",
    "grid_error",
    "firm_value",
    "firm_volatility",
    "default_probability",
    "implied_spot",
    "implied_volatility",
    "debt_price",
)
ENDING_COLUMNS = ("expected_life", *(f"probability_{ending}" for ending in ENDINGS))


@dataclasses.dataclass(frozen=True)
class Pricing:
    greeks: bool = True
    wrt: tuple[str, ...] = ()
    desk: bool = False
    tolerance: float | None = None  # in points

    def __post_init__(self) -> None:
        check_tolerance(self.tolerance)

    @property
    def takes_like_deals(self) -> bool:
        return not self.desk

    def __call__(self, deals: Sequence[Deal]) -> pl.DataFrame:
        names = [
            *PRICES,
            *GREEKS,
            *OTHERS,
            *(YIELDS + ENDING_COLUMNS if self.desk else ()),
            *(f"d_{key}" for key in self.wrt),
        ]
        counts = [deal._count for deal in deals]
        results = Results(sum(counts), names)
        batches, errors, notes = sort_deals(deals if self.tolerance is None else list(map(with_every_memory, deals)))
        results.errors.update({row: str(error) for row, error in errors.items()})
        results.notes.update(notes)
        tasks: list[Task] = [(batch, Request(self.greeks, self._keys_of(batch), self.desk), None) for batch in batches]
        blocks = run_blocks(measure, tasks) if self.tolerance is None else measured_within(tasks, self.tolerance)
        for rows, measured in blocks:
            if isinstance(measured, Exception):
                results.errors.update(dict.fromkeys(rows.tolist(), described(measured)))
                continue
            is_finite = np.logical_and.reduce([np.isfinite(column) for column in measured.columns.values()])
            results.fail(rows, {**measured.faults, NOT_FINITE: ~is_finite})
            results.note(rows, measured.notes)
            for name in measured.columns.keys() & results.columns.keys():
                results.columns[name][rows] = measured.columns[name]

        given = [deal.market.convertible_price for deal in deals]
        quotes = stack([np.nan if quote is None else quote for quote in given], counts)
        is_dirty = stack([deal.market.quote == "dirty" for deal in deals], counts) > 0
        columns = results.columns
        columns["cheapness"][:] = np.where(is_dirty, columns["dirty_price"], columns["clean_price"]) - quotes
        columns["premium"][columns["parity"] == 0] = np.nan
        for key in self.wrt:
            causes = np.repeat([_why_none(deal, key) for deal in deals], counts)
            # The face and the quotes are numbers of the deal, but not of its pricing problem.
            is_unread = (causes == "") & np.isnan(columns[f"d_{key}"]) & np.isfinite(columns["dirty_price"])
            is_refused = is_unread | (causes == keys.NOT_A_NUMBER)
            results.note(np.arange(len(causes)), {f"{key} {keys.NOT_A_NUMBER}": is_refused})
            if (causes != "").any() and (misspelling := _misspelling(key)):
                results.note(np.arange(len(causes)), {misspelling: causes != ""})
            columns[f"d_{key}"][causes != ""] = np.nan
            if keys.lacks_number(key):
                has_more = np.repeat([len(keys.in_each_item(deal, key)) > 1 for deal in deals], counts) & (causes == "")
                note = f"d_{key} is in {keys.dotted(keys.known_path(key))} alone; number the other items to get theirs"
                results.note(np.arange(len(causes)), {note: has_more})
        for batch in batches if self.desk else ():
            for name, column in yields(batch, deals, columns).items():
                columns[name][batch.rows] = column
        return results.table()

    def _keys_of(self, batch: Batch) -> tuple[str, ...]:
        found = []
        for key in self.wrt:
            try:
                inputs.read(batch.problem, key)
            except InputError:
                continue
            found.append(key)
        return tuple(found)


def _why_none(deal: Deal, key: str) -> str:
    """Why the deal has no derivative in the key, or nothing if it has."""
    try:
        keys.number_at(deal, key)
    except InputError as error:
        return error.cause
    return ""


def _misspelling(key: str) -> str:
    """A note, if no installed model has the key. It is no error, since a model may come as an object."""
    try:
        keys.known_path(key)
    except InputError as error:
        return str(error)
    return ""

"""Values bonds again on finer grids, until each one's error is within a tolerance."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Int

from diffcb.contract.dates import rows_of
from diffcb.deal import Deal
from diffcb.deal.blocks import Batch
from diffcb.engines.lattice.engine import COARSE, Lattice
from diffcb.engines.lattice.plan import Shape
from diffcb.risk.measures import Measures, measure
from diffcb.runtime.devices import Task, run_blocks
from diffcb.schema.errors import InputError

_MOST_SPLITS, _MOST_CELLS = 32, 10**8
_LOOSE = 0.004  # Each size of grid is compiled, so a tighter tolerance skips the grid that is only twice as fine.
_ROUGH = 3  # Where a boundary falls between nodes, the first grids can agree far better than they deserve to.


def check_tolerance(tolerance: Any) -> None:
    is_number = isinstance(tolerance, int | float | np.number) and not isinstance(tolerance, bool)
    if tolerance is not None and not (is_number and 0 < tolerance < math.inf):
        raise InputError("tolerance", f"expected a positive number of points, such as 0.001, got {tolerance!r}")


def with_every_memory(deal: Deal) -> Deal:
    """No finer grid would make up for one that is approximated."""
    return deal._in_form(deal._clauses, frozenset())


def measured_within(tasks: list[Task], tolerance: float) -> Iterator[tuple[Int[np.ndarray, " bonds"], Any]]:
    """Like `run_blocks` with `measure`. Each bond comes once, from its last grid, whatever other bonds there are."""
    missed = f"the price may be off by more than the tolerance of {tolerance:g}"
    earlier: dict[int, tuple[float, int]] = {}  # by row, the last price and the splits of its grid
    while tasks:
        batch_of = {row: batch for batch, *_ in tasks for row in batch.rows.tolist()}
        again: list[int] = []
        for rows, measured in run_blocks(measure, tasks):
            batch: Any = batch_of[rows[0]]
            if isinstance(measured, Exception):
                yield rows, measured
            elif not isinstance(batch.engine, Lattice):
                yield rows, _noted(measured, f"{missed}, since only the lattice is refined", np.ones(len(rows), bool))
            else:
                error = _error(measured, batch.shape, [earlier.get(row) for row in rows.tolist()])
                measured.columns["grid_error"] = error
                is_final = ~(error > tolerance) | (_finer(batch.shape, tolerance) is None)
                for row, price in zip(rows.tolist(), measured.columns["dirty_price"].tolist(), strict=True):
                    earlier[row] = price, batch.shape.splits
                again += rows[~is_final].tolist()
                measured.notes.pop(COARSE)
                measured = _noted(measured, f"{missed} even on the finest grid; see grid_error", error > tolerance)
                yield rows[is_final], rows_of(measured, np.flatnonzero(is_final))
        tasks = [
            (_refined(batch, places, tolerance), request, None)
            for batch, request, _ in tasks
            if len(places := np.flatnonzero(np.isin(batch.rows, again)))
        ]


def _error(measured: Measures, shape: Shape, earlier: list) -> np.ndarray:
    """The change from the last grid bounds what is left, even if the error is only of first order."""
    gap = np.asarray(measured.columns["grid_error"])
    if earlier[0] is None:
        return _ROUGH * gap
    prices, splits = np.array(earlier).T
    left = np.abs(measured.columns["dirty_price"] - prices) / (shape.splits / splits - 1)
    return np.where(np.isnan(left), _ROUGH * gap, np.maximum(left, gap / 3))  # A grid may be too coarse for a price.


def _finer(shape: Shape, tolerance: float) -> Shape | None:
    options = [shape.refined(times) for times in ((4, 2) if shape.splits == 1 and tolerance < _LOOSE else (2,))]
    return next((finer for finer in options if finer.splits <= _MOST_SPLITS and finer.cells <= _MOST_CELLS), None)


def _refined(batch: Any, places: Int[np.ndarray, " bonds"], tolerance: float) -> Batch:
    rows, problem, contract = rows_of((batch.rows, batch.problem, batch.contract), places)
    return batch._replace(rows=rows, problem=problem, contract=contract, shape=_finer(batch.shape, tolerance))


def _noted(measured: Measures, note: str, applies: Any) -> Measures:
    return measured._replace(notes=measured.notes | {note: applies})

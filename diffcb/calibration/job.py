"""The job behind `diffcb calibrate`."""

import dataclasses
import json
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from diffcb.calibration.implicit import GREEKS
from diffcb.calibration.settings import Settings
from diffcb.calibration.solve import Fit, fit_deals
from diffcb.deal import Deal
from diffcb.deal.keys import path_of
from diffcb.io.write.deal_files import saving
from diffcb.jobs.results import Results
from diffcb.jobs.stream import stream
from diffcb.schema.errors import InputError

_DEAL = "_deal"
_USUAL_VOLATILITY = 0.3


@dataclasses.dataclass(frozen=True)
class Calibrating:
    """With `keeps_deals`, the table has a column of the fitted deals as JSON."""

    settings: Settings
    keeps_deals: bool = False

    def __call__(self, deals: Sequence[Deal]) -> pl.DataFrame:
        outcomes = fit_deals(deals, self.settings).fits
        fits = {row: fit for row, fit in enumerate(outcomes) if isinstance(fit, Fit)}
        keys = [*dict.fromkeys(key for fit in fits.values() for key in fit.values)] or self.settings.fit
        quotes = dict.fromkeys(name for fit in fits.values() for name in fit.residuals)
        names = [*keys, *(f"standard_error_{key}" for key in keys), "max_residual", "dirty_price", "iterations"]
        names += [*(GREEKS if self.settings.greeks else ()), *(f"residual_{name}" for name in quotes)]
        results = Results(len(deals), names)
        results.errors.update({row: str(error) for row, error in enumerate(outcomes) if row not in fits})
        texts: list[str | None] = [None] * len(deals)
        for row, fit in fits.items():
            results.notes[row] += fit.notes
            for name, number in _columns(fit).items():
                results.columns[name][row] = number
            if self.keeps_deals:
                try:
                    texts[row] = json.dumps(fit.deal.to_dict(), default=str)
                except InputError as error:
                    results.errors[row] = str(error)
        table = results.table().cast({"iterations": pl.Int64})
        return table.with_columns(pl.Series(_DEAL, texts, pl.String)) if self.keeps_deals else table


def _columns(fit: Fit) -> dict[str, Any]:
    return {
        **fit.values,
        **{f"standard_error_{key}": error for key, error in fit.standard_errors.items()},
        **{f"residual_{name}": miss for name, miss in fit.residuals.items()},
        **fit.greeks,
        **{name: getattr(fit, name) for name in ("max_residual", "dirty_price", "iterations")},
    }


def calibrated(source: Any, settings: Settings, save: Path | None, **options: Any) -> Iterator[pl.DataFrame]:
    """The table in pieces. The fitted deals go to `save` once it is complete."""
    volatility, defaults = ("market", "volatility"), options.get("default") or {}
    if volatility in map(path_of, settings.fit) and volatility not in map(path_of, defaults):
        options["default"] = {**defaults, "market.volatility": _USUAL_VOLATILITY}
    if settings.joint:
        options["chunk_rows"] = None
    pieces = stream(source, Calibrating(settings, save is not None), **options)
    return pieces if save is None else _saved(pieces, save)


def _saved(pieces: Iterable[pl.DataFrame], path: Path) -> Iterator[pl.DataFrame]:
    with saving(path) as add:
        for piece in pieces:
            for name, text in piece.select("id", _DEAL).drop_nulls(_DEAL).iter_rows():
                add({"id": name} | json.loads(text))
            yield piece.drop(_DEAL)

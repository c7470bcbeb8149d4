"""The job behind `diffcb calibrate`."""

import dataclasses
import json
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from diffcb.calibration.implicit import GREEKS
from diffcb.calibration.settings import Settings
from diffcb.calibration.solve import CalibrationResult, fit_deals
from diffcb.calibration.unknowns import full_key
from diffcb.deal import Deal, keys
from diffcb.io.read.rows import Row
from diffcb.io.write.deal_files import saving
from diffcb.jobs.results import Results
from diffcb.jobs.stream import joined, stream
from diffcb.schema import values
from diffcb.schema.errors import InputError

_DEAL = "_deal"
_USUAL_VOLATILITY = 0.3
_SETTINGS = {field.name for field in dataclasses.fields(Settings)}


@dataclasses.dataclass(frozen=True)
class Calibrating:
    """With `keeps_deals`, the table has a column of the fitted deals as JSON."""

    settings: Settings
    keeps_deals: bool = False

    def __call__(self, deals: Sequence[Deal]) -> pl.DataFrame:
        outcomes, _ = fit_deals(deals, self.settings)
        fits = {row: fit for row, fit in enumerate(outcomes) if isinstance(fit, CalibrationResult)}

        def named(field: str, prefix: str = "") -> list[str]:
            return list(dict.fromkeys(prefix + name for fit in fits.values() for name in getattr(fit, field)))

        fitted = named("values") or self.settings.fit
        names = [*fitted, *(f"standard_error_{key}" for key in fitted), "max_residual", "dirty_price", "iterations"]
        names += [*(GREEKS if self.settings.greeks else ()), *named("quote_risk", "risk_")]
        results = Results(len(deals), names + named("residuals", "residual_"))
        results.errors.update({row: str(error) for row, error in enumerate(outcomes) if row not in fits})
        texts: dict[str, dict[int, str]] = {}
        for row, fit in fits.items():
            results.notes[row] += fit.notes
            for name, number in _numbers(fit).items():
                results.columns[name][row] = number
            try:
                for name, text in self._texts(fit):
                    texts.setdefault(name, {})[row] = text
            except InputError as error:
                results.errors[row] = str(error)
        texts |= {_DEAL: texts.get(_DEAL, {})} if self.keeps_deals else {}
        columns = [pl.Series(name, map(cells.get, range(len(deals))), pl.String) for name, cells in texts.items()]
        return results.table().cast({"iterations": pl.Int64}).with_columns(columns)

    def _texts(self, fit: CalibrationResult) -> Iterator[tuple[str, str]]:
        """The fitted deal, and each fitted list as a book's cell would hold it."""
        if self.keeps_deals:
            yield _DEAL, json.dumps(fit.deal.to_dict(), default=str)
        for key in (full_key(fit.deal, name) for name in self.settings.fit):
            if key not in fit.values:
                whole = np.asarray(keys.number_at(fit.deal, key)[0])
                yield key, "|".join(map(repr, whole.tolist())) if whole.ndim == 1 else json.dumps(whole.tolist())


def _numbers(fit: CalibrationResult) -> dict[str, Any]:
    return {
        **fit.values,
        **{f"standard_error_{key}": error for key, error in fit.standard_errors.items()},
        **{f"residual_{name}": miss for name, miss in fit.residuals.items()},
        **{f"risk_{name}": change for name, change in fit.quote_risk.items()},
        **fit.greeks,
        **{name: getattr(fit, name) for name in ("max_residual", "dirty_price", "iterations")},
    }


def calibrate_book(source: Any, fit: Any, *, save: str | os.PathLike | None = None, **options: Any) -> pl.DataFrame:
    """The table of `diffcb calibrate`. A row that cannot be fitted has `status` "error", and the others are unharmed.

    `options` are the settings of `calibrate` and the options of `price_book`. `save` names a file for the fitted deals.
    """
    settings = Settings(fit, **{name: options.pop(name) for name in _SETTINGS & options.keys()})
    return joined(calibrated(source, settings, None if save is None else Path(save), **options), source)


def calibrated(source: Any, settings: Settings, save: Path | None, **options: Any) -> Iterator[pl.DataFrame]:
    """The table in pieces. The fitted deals go to `save` once it is complete."""
    volatility, defaults = ("market", "volatility"), options.get("default") or {}
    if volatility in map(keys.path_of, settings.fit):
        options["prepare"] = _with_start
        if volatility not in map(keys.path_of, defaults):
            options["default"] = {**defaults, "market.volatility": _USUAL_VOLATILITY}
    if settings.joint:
        options["chunk_rows"] = None
    pieces = stream(source, Calibrating(settings, save is not None), **options)
    return pieces if save is None else _saved(pieces, save)


def _with_start(row: Row) -> Row:
    """No deal may have a volatility of zero, but a book often does where it is still to be found."""
    given: Any = row.deal
    try:
        if values.number(given["market"]["volatility"]) == 0:
            return row._replace(deal={**given, "market": {**given["market"], "volatility": _USUAL_VOLATILITY}})
    except (TypeError, KeyError, ValueError):  # Reading the deal will say what is wrong with it.
        pass
    return row


def _saved(pieces: Iterable[pl.DataFrame], path: Path) -> Iterator[pl.DataFrame]:
    with saving(path) as add:
        for piece in pieces:
            for name, text in piece.select("id", _DEAL).drop_nulls(_DEAL).iter_rows():
                add({"id": name} | json.loads(text))
            yield piece.drop(_DEAL)

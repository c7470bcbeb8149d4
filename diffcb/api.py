"""The Python twins of the commands."""

from collections.abc import Mapping, Sequence
from typing import Any

import polars as pl

from diffcb.deal import Deal
from diffcb.jobs.pricing import Pricing
from diffcb.jobs.scenarios import Scenarios, with_totals
from diffcb.jobs.stream import joined, stream, table_of
from diffcb.schema.errors import InputError


def price_book(
    source: Any, *, greeks: bool = True, wrt: Sequence[str] = (), desk: bool = False, **options: Any
) -> pl.DataFrame:
    """The table of `diffcb price`. A row that cannot be valued has `status` "error", and the others are unharmed.

    `source` is a path, a data frame, or a list of paths, deals or dicts. `options` are the command's, as keywords:
    `set={"rates.rate": 0.03}`, `default={...}`, and so on.
    """
    return table_of(source, Pricing(greeks, (wrt,) if isinstance(wrt, str) else tuple(wrt), desk), **options)


def scenarios(source: Any, shifts: Mapping[str, Any], **options: Any) -> pl.DataFrame:
    """The table of `diffcb scenarios`: a line for each deal and each combination of shifts.

    `shifts` is like `{"spot": ["-10%", "10%"], "volatility": [0, 0.05]}`. The rest is as in `price_book`.
    """
    job = Scenarios.of(shifts)
    return joined(with_totals(stream(source, job, **{"chunk_rows": job.chunk_rows, **options})), source)


def value(deal: Deal, *, greeks: bool = True, wrt: Sequence[str] = (), desk: bool = False) -> dict[str, Any]:
    """Every output column of one deal. Raises `InputError` if it cannot be valued."""
    row = price_book([deal], greeks=greeks, wrt=wrt, desk=desk).row(0, named=True)
    if row["error"]:
        raise InputError("", row["error"])
    return row

"""Puts one chunk of rows through a job, and lays out its table."""

from collections.abc import Callable, Sequence

import numpy as np
import polars as pl

from diffcb.deal import Deal
from diffcb.io.read.rows import Row, checked, checked_together
from diffcb.jobs.results import ROW
from diffcb.runtime.devices import Hardware

Job = Callable[[Sequence[Deal]], pl.DataFrame]
"""Values a list of deals, which may be empty. Its table is like that of `Results`, with one or more lines a deal.

If it `takes_like_deals`, a deal may stand for several, and counts as so many in the table.
"""

WHERE = "_where"
"""The column that gives each line's file and row. It is for messages, and is not written."""


def run_chunk(rows: Sequence[Row], job: Job, hardware: Hardware) -> pl.DataFrame:
    takes_like_deals = getattr(job, "takes_like_deals", False)
    together, (deals, errors, notes) = checked_together(rows) if takes_like_deals else ([], checked(rows))
    with hardware.chosen():
        valued = job([*deals.values(), *(deal for _, deal in together)])
    places = np.concatenate([np.fromiter(deals, np.int64), *(places for places, _ in together)])
    valued = valued.with_columns(pl.Series(ROW, places).gather(valued[ROW]))
    messages = [str(error) for error in errors.values()]
    refused = pl.DataFrame({ROW: list(errors), "error": messages}, {ROW: pl.Int64, "error": pl.String})
    table = pl.concat([valued, refused], how="diagonal").sort(ROW, maintain_order=True)

    def given(name: str, values: list) -> pl.Series:
        return pl.Series(name, values, strict=False).gather(table[ROW])

    if notes:
        read = given("notes", [notes.get(place) for place in range(len(rows))])
        table = table.with_columns(notes=pl.coalesce(pl.lit(read) + "; " + pl.col("notes"), pl.lit(read), "notes"))

    taken = {"id", "status", WHERE, *table.columns}
    extras = dict.fromkeys(name for row in rows for name in row.extras)

    def free(name: str, is_own: bool = True) -> str:
        return free(f"input_{name}", False) if name in taken or (name in extras and not is_own) else name

    return table.select(
        given("id", [row.id for row in rows]),
        pl.when(pl.col("error").is_null()).then(pl.lit("ok")).otherwise(pl.lit("error")).alias("status"),
        pl.exclude(ROW),
        *(given(free(name), [row.extras.get(name) for row in rows]) for name in extras),
        given(WHERE, [row.where for row in rows]),
    )

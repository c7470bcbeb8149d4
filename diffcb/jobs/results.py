"""Collects a job's results for a list of deals."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl
from jaxtyping import Bool, Int

ROW = "_row"
"""The column of a job's table that gives each line's place in the list of deals."""


class Results:
    """Numeric columns, in which NaN stands for null, with an error or notes for each line."""

    def __init__(self, lines: int, columns: Sequence[str]) -> None:
        self.lines = lines
        self.columns = {name: np.full(lines, np.nan) for name in columns}
        self.errors: dict[int, str] = {}
        self.notes: dict[int, list[str]] = defaultdict(list)

    def fail(self, lines: Int[np.ndarray, " bonds"], errors: Mapping[str, Bool[np.ndarray, " bonds"]]) -> None:
        """Give each line the first of these errors that applies to it, unless it has one."""
        for message, applies in errors.items():
            for line in lines[applies]:
                self.errors.setdefault(int(line), message)

    def note(self, lines: Int[np.ndarray, " bonds"], notes: Mapping[str, Bool[np.ndarray, " bonds"]]) -> None:
        for message, applies in notes.items():
            for line in lines[applies]:
                self.notes[int(line)].append(message)

    def table(self, rows: Int[np.ndarray, " lines"] | None = None) -> pl.DataFrame:
        """`rows` says which deal each line is for, if they are not one to one. A line with an error has no numbers."""
        for column in self.columns.values():
            column[list(self.errors)] = np.nan
        lines = range(self.lines)
        return pl.DataFrame(
            [
                pl.Series(ROW, np.arange(self.lines) if rows is None else rows, pl.Int64),
                pl.Series("error", [self.errors.get(line) for line in lines], pl.String),
                pl.Series("notes", ["; ".join(self.notes.get(line, ())) or None for line in lines], pl.String),
                *(pl.Series(name, column, nan_to_null=True) for name, column in self.columns.items()),
            ]
        )

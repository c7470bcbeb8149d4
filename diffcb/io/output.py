"""Writes a table that arrives in pieces."""

import json
import sys
from collections.abc import Iterable
from pathlib import Path

import polars as pl


def write(pieces: Iterable[pl.DataFrame], output: Path | None, form: str | None) -> None:
    table = pl.concat(list(pieces), how="diagonal_relaxed")
    text = json.dumps(table.to_dicts()) if form == "json" else table.write_csv() if form == "csv" else str(table)
    (output.write_text if output else sys.stdout.write)(text)

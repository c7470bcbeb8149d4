"""Parquet files and data frames, whose columns already have types."""

import datetime
import json
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from diffcb.io.read.as_of import CLOSES, OF_CLOSES
from diffcb.io.read.column_map import ColumnMap
from diffcb.io.read.header import columns_of, own_meaning
from diffcb.io.read.nested import dotted_keys
from diffcb.io.read.rows import Row
from diffcb.io.read.sheet import FAULT, NUMBER, PIECE_ROWS, Sheet, trimmed
from diffcb.io.read.spelling import folded
from diffcb.schema.errors import InputError


def is_pandas(source: Any) -> bool:
    return "pandas" in sys.modules and isinstance(source, sys.modules["pandas"].DataFrame)


def is_frame(source: Any) -> bool:
    return isinstance(source, pl.DataFrame | pl.LazyFrame) or is_pandas(source)


def like_source(table: pl.DataFrame, source: Any) -> Any:
    """A result as a pandas frame if the source was one, with its index if they match row for row."""
    if not is_pandas(source):
        return table
    columns = {column.name: column.to_numpy(writable=True) for column in table}
    is_alike = len(source) == len(table) and source.notna().any(axis=1).all()  # An empty row has no line.
    return sys.modules["pandas"].DataFrame(columns, index=source.index if is_alike else None)


def from_pandas(frame: Any) -> pl.DataFrame:
    """Without pyarrow, which pandas' users may not have. An index is kept, unless it only numbers the rows."""
    if frame.index.names == [None] and frame.index.dtype.kind not in "iu":
        frame = frame.rename_axis("index")
    return pl.DataFrame([column.alias(name) for name, column in _pandas_columns(frame)])


def frame_sheet(frame: Any, mapped: ColumnMap) -> Sheet:
    if is_pandas(frame):
        named = _pandas_columns(_with_days_named(frame, mapped))
        headers = [name for name, _ in named]
        frame = pl.DataFrame([column.alias(str(place)) for place, (_, column) in enumerate(named)])
    else:
        frame = frame.collect() if isinstance(frame, pl.LazyFrame) else frame
        headers = frame.columns
    return _sheet("the frame", headers, lambda: frame.iter_slices(PIECE_ROWS), mapped)


def records_sheet(rows: Iterable[Row], name: str, mapped: ColumnMap) -> Sheet:
    """The objects of a JSON or TOML file as a table, with a column for each key."""
    records = []
    for row in rows:
        if not isinstance(row.deal, dict):
            raise InputError(row.where, getattr(row.deal, "cause", "expected a table of keys"))
        records.append({key: _text(getattr(cell, "text", cell)) for key, cell in dotted_keys(row.deal).items()})
    headers = list(dict.fromkeys(key for record in records for key in record))
    frame = pl.DataFrame(records, dict.fromkeys(headers, pl.String))
    return _sheet(name, headers, lambda: frame.iter_slices(PIECE_ROWS), mapped)


def parquet_sheet(path: Path, name: str, mapped: ColumnMap) -> Sheet:
    def unreadable(error: BaseException) -> InputError:
        return InputError(name, f"is not a readable Parquet file: {str(error).partition(chr(10))[0]}")

    def slices() -> Iterator[pl.DataFrame]:
        # Long slices, because each one decodes whole row groups; and slices, because they hold memory flat.
        try:
            for start in range(0, scan.select(pl.len()).collect().item(), 16 * PIECE_ROWS):
                yield from scan.slice(start, 16 * PIECE_ROWS).collect().iter_slices(PIECE_ROWS)
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
            raise unreadable(error) from None

    try:
        scan = pl.scan_parquet(path.absolute(), glob=False)
        headers = scan.collect_schema().names()
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise unreadable(error) from None
    return _sheet(name, headers, slices, mapped)


def _sheet(name: str, headers: list[str], slices: Callable[[], Iterable[pl.DataFrame]], mapped: ColumnMap) -> Sheet:
    def pieces() -> Iterator[pl.DataFrame]:
        start = 1
        for part in slices():
            cells = trimmed(pl.DataFrame([flat(column).alias(str(place)) for place, column in enumerate(part)]))
            yield cells.with_columns(pl.lit(None, pl.String).alias(FAULT)).with_row_index(NUMBER, start)
            start += len(part)

    return Sheet(name, columns_of(headers, mapped, name), pieces)


def flat(column: pl.Series) -> pl.Series:
    """The column as numbers, truth values, dates or text, which every form of file can hold. NaN becomes null."""
    dtype = column.dtype
    if dtype == pl.Float32 or dtype.is_decimal():
        return column.cast(pl.String).cast(pl.Float64).fill_nan(None)  # 0.35, not 0.3499999940
    if dtype.is_float():
        return column.fill_nan(None) if column.is_nan().any() else column
    if dtype.is_integer() or dtype in (pl.String, pl.Boolean, pl.Date, pl.Null):
        return column
    if dtype == pl.Datetime:
        return column.dt.replace_time_zone(None)
    return pl.Series(column.name, [_text(cell) for cell in column.to_list()], pl.String)


def _with_days_named(frame: Any, mapped: ColumnMap) -> Any:
    """A history of closes often has its days in an index with no name."""
    is_days = frame.index.inferred_type in ("datetime64", "datetime", "date", "period")
    meanings = (mapped.get(folded(header)) or own_meaning(header) for header in map(str, frame.columns))
    is_history = is_days and frame.index.name is None and any(meaning.path == CLOSES for meaning in meanings)
    return frame.rename_axis(OF_CLOSES[-1]) if is_history else frame


def _pandas_columns(frame: Any) -> list[tuple[str, pl.Series]]:
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    columns = []
    for name, column in (frame.reset_index(levels) if levels else frame).items():
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub":
            cells = pl.Series(column.to_numpy())
        elif column.dtype.kind == "M" and hasattr(column.dt, "tz_localize") and "date32" not in str(column.dtype):
            cells = pl.Series(column.dt.tz_localize(None).to_numpy("datetime64[us]"))
        elif column.dtype.kind in "iu":  # A long id would not survive a float.
            cells = pl.Series(column.to_numpy(object, na_value=None).tolist(), strict=False)
        elif column.dtype.kind == "f":
            cells = pl.Series(column.to_numpy(float, na_value=np.nan))
        else:
            pairs = zip(column.tolist(), column.isna().tolist(), strict=True)
            cells = pl.Series([None if is_missing else _text(cell) for cell, is_missing in pairs], dtype=pl.String)
        columns.append((str(name), cells))
    return columns


def _text(cell: Any) -> str | None:
    if isinstance(cell, list | tuple | dict | np.ndarray):
        return json.dumps(cell, default=_for_json, ensure_ascii=False)
    return None if cell is None else str(cell)


def _for_json(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.number | np.bool_):
        return value.tolist()
    return value.isoformat() if isinstance(value, datetime.date) else str(value)

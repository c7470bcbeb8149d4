"""Holds a table's pieces until the last has arrived, since only then are its columns and their types known."""

import io
from collections.abc import Iterable, Iterator
from typing import IO

import polars as pl

from diffcb.io.read.frames import flat


class Spool:
    """Keeps the pieces in `file`, and gives them back as often as asked, all with the same columns."""

    def __init__(self, pieces: Iterable[pl.DataFrame], file: IO[bytes]) -> None:
        self.file, self.sizes, self.rows = file, [], 0
        self.schema: dict[str, pl.DataType] = {}
        self.filled: set[str] = set()  # the columns that hold something
        for given in pieces:
            piece = pl.DataFrame([flat(column) for column in given])
            for column in piece:
                self._admit(column)
            buffer = io.BytesIO()
            piece.write_ipc(buffer, compression="lz4")
            self.sizes.append(file.write(buffer.getvalue()))
            self.rows += len(piece)

    def __iter__(self) -> Iterator[pl.DataFrame]:
        self.file.seek(0)
        for size in self.sizes:
            piece = pl.read_ipc(io.BytesIO(self.file.read(size)))
            yield pl.DataFrame(
                piece[name].cast(dtype) if name in piece else pl.Series(name, dtype=dtype).clear(len(piece))
                for name, dtype in self.schema.items()
            )

    def _admit(self, column: pl.Series) -> None:
        name, dtype = column.name, pl.String() if column.dtype == pl.Null else column.dtype
        if not column.count():
            self.schema.setdefault(name, dtype)
            return
        if name in self.filled and self.schema[name] != dtype:
            dtype = pl.Float64() if dtype.is_numeric() and self.schema[name].is_numeric() else pl.String()
        self.schema[name] = dtype
        self.filled.add(name)

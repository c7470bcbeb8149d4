"""The options of reading."""

import codecs
import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from diffcb.schema.errors import InputError
from diffcb.schema.values import shown

DATE_ORDERS = ("dmy", "mdy", "ymd")
DECIMAL_MARKS = ("point", "comma")


@dataclasses.dataclass(frozen=True)
class ReadOptions:
    """How to read a source. `encoding`, `dates` and `decimal` are worked out from each file unless they are given."""

    set: Mapping[str, Any] | None = None
    default: Mapping[str, Any] | None = None
    columns: str | os.PathLike | Mapping[str, Any] | None = None
    sheet: str | int | None = None
    encoding: str | None = None
    dates: str | None = None
    decimal: str | None = None
    join: Any = None  # a table, or a list of them
    on: str | Sequence[str] | None = None
    strict: bool = False
    together: bool = False  # whether like rows of a table may share their keys, as in `Row.line`
    warn: Callable[[str], None] = lambda message: None
    passed: list[str] | None = None  # collects the names of the columns that are passed through
    unmatched: list[str] = dataclasses.field(default_factory=list)  # collects the warnings of positions with no deal

    def __post_init__(self) -> None:
        for name, choices in (("dates", DATE_ORDERS), ("decimal", DECIMAL_MARKS)):
            if getattr(self, name) not in (None, *choices):
                raise InputError(name, f"expected one of {', '.join(choices)}, got {shown(getattr(self, name))}")
        try:
            "".encode(codecs.lookup(self.encoding or "utf-8").name)
        except (LookupError, TypeError, ValueError):
            cause = f"{shown(self.encoding)} is not known; try utf-8, utf-16, cp1252, gbk or shift_jis"
            raise InputError("encoding", cause) from None

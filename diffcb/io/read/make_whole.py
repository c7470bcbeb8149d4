"""`make_whole = "table.csv"`, or `{file = "table.csv", cap = ...}`: a table in a file beside the deal."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from diffcb.contract.clauses.make_whole import MOST_EXTRA
from diffcb.io.read.nested import as_table
from diffcb.io.read.prospectus import PrintedTable, printed_table
from diffcb.io.read.rows import Row, apart
from diffcb.schema import values
from diffcb.schema.errors import InputError


def located(rows: Iterable[Row], folder: str) -> Iterator[Row]:
    """The rows, with each file's name as a path from `folder`, under the key `file`."""
    for row in rows:
        keys = (table := _table_of(row)) and _naming_a_file(table)
        yield _with(row, keys | {"file": str(Path(folder, keys["file"]))}) if keys else row


def loaded(row: Row) -> Row:
    """The row with the table of the file that it names, once its other terms are settled."""
    try:
        if (table := _table_of(row)) and _naming_a_file(table):
            (row,) = apart([row])  # The table's units are checked against the row's own numbers.
            return _with(row, with_table(_table_of(row), row.deal["bond"]))
        return row
    except InputError as error:
        return row._replace(deal=error)


def with_table(given: Any, bond: dict[str, Any] | None = None) -> Any:
    """The keys of `make_whole`, with the dates, prices and shares of any file that it names."""
    keys = _naming_a_file(given)
    if keys is None:
        return given
    path = Path(keys.pop("file"))
    try:
        if not path.is_file():
            raise InputError("", "no such file; make_whole is a table of keys, or the name of a CSV beside the deal")
        table = printed_table(path)
        for key in table.keys.keys() & keys.keys():
            raise InputError("", f"the file gives {key}, so make_whole.{key} may not")
        _check_units(table, bond or {})
    except (OSError, ValueError) as error:
        raise InputError("bond.make_whole", f"{path}: {getattr(error, 'cause', error)}") from None
    return table.keys | keys


def _table_of(row: Row) -> Any:
    bond = row.deal.get("bond") if type(row.deal) is dict else None
    return bond.get("make_whole") if type(bond) is dict else None


def _with(row: Row, table: dict[str, Any]) -> Row:
    return row._replace(deal=row.deal | {"bond": row.deal["bond"] | {"make_whole": table}})


def _naming_a_file(given: Any) -> dict[str, Any] | None:
    if isinstance(given, os.PathLike) or (isinstance(given, str) and not given.lstrip().startswith("{")):
        return {"file": given}
    keys = as_table(given) if isinstance(given, dict) or (isinstance(given, str) and '"file"' in given) else None
    return keys if keys and isinstance(keys.get("file"), str | os.PathLike) else None


def _check_units(table: PrintedTable, bond: dict[str, Any]) -> None:
    """The clause checks its units too, but cannot name the file's cell."""
    try:
        face, fx = values.number(bond.get("face") or 100), values.number(bond.get("fixed_fx") or 1)
        ratio = values.number(bond.get("conversion_ratio") or face / fx / values.number(bond.get("conversion_price")))
        price = face / fx / ratio
    except (ValueError, ZeroDivisionError):
        return
    if not table.keys["prices"][0] / 3 < price < 3 * table.keys["prices"][-1]:
        raise table.lowest.error(f"is far from the conversion price, {price:g}; give stock prices in its currency")
    if max(map(max, table.keys["shares"])) > MOST_EXTRA * ratio:
        cause = f"is too many beside a conversion ratio of {ratio:g}"
        raise table.largest.error(f"{cause}; give extra shares for one bond of face {face:g}")

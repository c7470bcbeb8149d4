"""Finds an input file, and tells what form it has."""

import contextlib
import os
import re
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from diffcb.schema import limits
from diffcb.schema.errors import InputError
from diffcb.schema.values import encodable

STANDARD_INPUT = "-"
_SUFFIXES = {".toml": "toml", ".json": "json", ".jsonl": "jsonl", ".ndjson": "jsonl", ".csv": "csv", ".tsv": "csv"}
_SIGNATURES = {b"PAR1": "parquet", b"PK\x03\x04": "workbook", b"\xd0\xcf\x11\xe0": "workbook"}


def check_exists(given: str | os.PathLike) -> None:
    name = encodable(str(given))
    try:
        if name != STANDARD_INPUT:
            Path(given).stat()
    except (OSError, ValueError) as error:
        raise _unreadable(name, error) from None
    if Path(given).is_dir():
        raise InputError(name, "is a directory; name the files in it")


@contextlib.contextmanager
def local_file(given: str | os.PathLike) -> Iterator[tuple[Path, str]]:
    """A path that can be read more than once, and its name in messages. A pipe is copied to a temporary file."""
    check_exists(given)
    path, name = Path(given), encodable(str(given))
    try:
        with contextlib.ExitStack() as stack:
            if name == STANDARD_INPUT or not path.is_file():
                pipe = sys.stdin.buffer if name == STANDARD_INPUT else stack.enter_context(path.open("rb"))
                name = "stdin" if name == STANDARD_INPUT else name
                path = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="diffcb-")), f"input{path.suffix}")
                with path.open("wb") as copy:
                    while block := pipe.read(2**20):
                        copy.write(block)
                        if copy.tell() > limits.DEAL_FILE_BYTES:
                            cause = f"is beyond the limit of {limits.DEAL_FILE_BYTES >> 20} MB for a pipe; use a file"
                            raise InputError(name, cause)
            if path.stat().st_size == 0:
                raise InputError(name, "is empty")
            yield path, name
    except OSError as error:
        raise _unreadable(name, error) from None


def form_of(path: Path, name: str) -> str:
    """By signature, else by suffix, else by how the text starts."""
    with path.open("rb") as file:
        start = file.read(4096)
    if start[:2] == b"\x1f\x8b":
        raise InputError(name, "is compressed; unpack it first")
    suffix = path.suffix.lower()
    if _SUFFIXES.get(suffix) == "jsonl" and re.match(rb"\s*\[\s*\{", start):
        return "json"
    if form := _SIGNATURES.get(start[:4]) or _SUFFIXES.get(suffix):
        return form
    if suffix in (".xlsx", ".parquet"):
        raise InputError(name, f"is not a real {suffix} file; if it is text, name it .csv")
    start = start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    if re.match(rb"\{|\[\s*[{\]]", start):
        return "json"
    return "toml" if re.search(rb"(?m)^\s*(\[bond\]|bond\s*[.=].*[={])", start) else "csv"


def _unreadable(name: str, error: Exception) -> InputError:
    cause = "no such file" if isinstance(error, FileNotFoundError) else getattr(error, "strerror", None) or error
    return InputError(name, f"cannot be read: {str(cause).lower()}")

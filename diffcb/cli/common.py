"""The options and the reporting that the commands share."""

import contextlib
import dataclasses
import functools
import gc
import inspect
import itertools
import sys
from collections.abc import Callable, Generator, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer
from typer import Option

from diffcb.cli.interrupts import run_interruptibly
from diffcb.cli.progress import counting, warn
from diffcb.schema.errors import InputError

if TYPE_CHECKING:
    import polars as pl

    from diffcb.jobs.chunk import Job

Files = Annotated[
    list[Path],
    typer.Argument(help="Deals or books: TOML, JSON, JSON Lines, CSV, TSV, xlsx or Parquet.", metavar="FILE..."),
]
Form = Literal["table", "json", "jsonl", "csv", "tsv", "xlsx", "parquet"]
_MOST_ERRORS_SHOWN = 20
_KEYWORDS = ("columns", "sheet", "encoding", "dates", "decimal", "join", "on", "device", "precision", "scheduler")


@dataclasses.dataclass(frozen=True)
class Common:
    set: Annotated[list[str] | None, Option(metavar="KEY=VALUE", help="Override a key in every deal.")] = None
    default: Annotated[list[str] | None, Option(metavar="KEY=VALUE", help="Fill a key where absent.")] = None
    format: Annotated[Form | None, Option(help="By default that of the output's suffix, or a table.")] = None
    output: Annotated[Path | None, Option("--output", "-o", metavar="FILE", help="Write here, once complete.")] = None
    join: Annotated[list[Path] | None, Option(metavar="FILE", help="Add another table's columns to each deal.")] = None
    on: Annotated[list[str] | None, Option(metavar="COLUMN", help="Match on this, if the table has it, not id.")] = None
    strict: Annotated[bool, Option("--strict", help="Refuse a row that would get a note of doubt.")] = False
    columns: Annotated[Path | None, Option(metavar="MAP.toml", help="Map a vendor's headers and units.")] = None
    sheet: Annotated[str | None, Option(metavar="NAME", help="A workbook's sheet, by name or number.")] = None
    encoding: Annotated[str | None, Option(metavar="NAME", help="Of text files, such as cp1252 or gbk.")] = None
    dates: Annotated[Literal["dmy", "mdy", "ymd"] | None, Option(help="The order in dates such as 01/02/2030.")] = None
    decimal: Annotated[Literal["point", "comma"] | None, Option(help="The decimal mark of a table.")] = None
    device: Annotated[str | None, Option(metavar="NAME", help="The backend, such as cpu or gpu.")] = None
    precision: Annotated[Literal["float64", "float32"] | None, Option(help="By default, float64.")] = None
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler, or local.")] = None
    passed: list[str] = dataclasses.field(default_factory=list, init=False)  # columns passed through so far

    def options(self) -> dict[str, Any]:
        """The keywords of `diffcb.api.stream`."""
        given = {name: getattr(self, name) for name in _KEYWORDS if getattr(self, name) is not None}
        overrides = {"set": pairs("--set", self.set), "default": pairs("--default", self.default)}
        return {**overrides, **given, "strict": self.strict, "warn": warn, "passed": self.passed}


def with_common_options(command: Callable[..., None], without: tuple[str, ...] = ()) -> Callable[..., None]:
    """Show Typer the fields of `Common` in place of a command's `common` parameter."""
    own = [parameter for name, parameter in inspect.signature(command).parameters.items() if name != "common"]
    shared = {name: option for name, option in inspect.signature(Common).parameters.items() if name not in without}

    @functools.wraps(command)
    def wrapper(**given: Any) -> None:
        common = Common(**{name: given.pop(name) for name in shared})
        named = [*given.get("files", ()), *(given.get(name) for name in ("file", "old", "new", "since"))]
        named += [*(given.get("join_old") or ()), *(given.get("join_new") or ())]
        _refuse_overwriting(common.output, [*named, *(common.join or ()), common.columns])
        run_interruptibly(functools.partial(command, common=common, **given))

    parameters = [parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in (*own, *shared.values())]
    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper


def pairs(option: str, given: list[str] | None) -> dict[str, str]:
    found = {}
    for pair in given or ():
        key, equals, value = pair.partition("=")
        if not (key.strip() and equals and value.strip()):
            raise InputError(option, f"expected KEY=VALUE, got '{pair}'")
        found[key.strip()] = value.strip()
    return found


def key_list(given: list[str] | None) -> tuple[str, ...]:
    """The keys of an option that may be repeated, and may join several with commas."""
    return tuple(dict.fromkeys(key.strip() for text in given or () for key in text.split(",") if key.strip()))


def _refuse_overwriting(output: Path | None, inputs: list[Path | None]) -> None:
    for path in inputs:
        with contextlib.suppress(OSError):
            if output and path and output.is_file() and output.samefile(path):
                raise InputError(str(output), "is also an input; name another file with --output")


def run_job(files: list[Path], job: "Job", common: Common, **options: Any) -> None:
    """Write a job's table, name its bad rows on standard error, and exit with 1 if there were any."""
    from diffcb.jobs.stream import stream

    deliver(stream(files, job, **common.options(), **options), common)


def deliver(pieces: "Iterator[pl.DataFrame]", common: Common) -> None:
    from diffcb.io.write.output import write
    from diffcb.jobs.chunk import WHERE
    from diffcb.jobs.pricing import GREEKS, OTHERS, PRICES

    # A row makes a dozen small objects. Left alone, the collector would walk all of JAX's again every few rows.
    gc.freeze()
    gc.set_threshold(200_000)
    sys.setswitchinterval(5e-4)  # so that a core which has finished a block gets its next one soon
    failures = 0

    def reported() -> "Generator[pl.DataFrame]":
        nonlocal failures
        with counting() as count:
            for piece in pieces:
                failed = piece.select(WHERE, "id", "error").drop_nulls("error").unique(maintain_order=True)
                name_failures(
                    (f"{where} ({name[:60]}): {error}" for where, name, error in failed.iter_rows()), failures
                )
                failures += len(failed)
                count(len(piece))
                yield piece.drop(WHERE)

    with contextlib.closing(reported()) as table:
        write(table, common.output, common.format, common.passed, (*PRICES, *GREEKS, *OTHERS))
    finish(failures)


def name_failures(messages: Iterable[str], earlier: int) -> None:
    for message in itertools.islice(messages, max(_MOST_ERRORS_SHOWN - earlier, 0)):
        warn(f"error: {message}")


def finish(failures: int) -> None:
    if failures > _MOST_ERRORS_SHOWN:
        warn(f"and {failures - _MOST_ERRORS_SHOWN:,} more rows were not valued; the output names each")
    raise typer.Exit(1 if failures else 0)

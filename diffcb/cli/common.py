"""The options and the reporting that the commands share."""

import dataclasses
import functools
import inspect
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from diffcb.errors import InputError

if TYPE_CHECKING:
    import polars as pl

    from diffcb.book.run import Job

Files = Annotated[list[Path], typer.Argument(help="Deals or books.", metavar="FILE...")]
_MOST_ERRORS_SHOWN = 20


@dataclasses.dataclass(frozen=True)
class Common:
    set: Annotated[list[str] | None, typer.Option(metavar="KEY=VALUE", help="Override a key in every deal.")] = None
    default: Annotated[list[str] | None, typer.Option(metavar="KEY=VALUE", help="Fill a key where absent.")] = None
    format: Annotated[Literal["table", "json", "csv"] | None, typer.Option(help="By default, the output's.")] = None
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Write here, once complete.")] = None

    def options(self) -> dict[str, Any]:
        """The keywords of `diffcb.api.stream`."""
        return {"set": pairs("--set", self.set), "default": pairs("--default", self.default), "warn": warn}


def with_common_options(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of `Common` in place of a command's `common` parameter."""
    own = [parameter for name, parameter in inspect.signature(command).parameters.items() if name != "common"]
    shared = inspect.signature(Common).parameters

    @functools.wraps(command)
    def wrapper(**given: Any) -> None:
        command(common=Common(**{name: given.pop(name) for name in shared}), **given)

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


def warn(message: str) -> None:
    print(message, file=sys.stderr)


def run_job(files: list[Path], job: "Job", common: Common, **options: Any) -> None:
    """Write a job's table, name its bad rows on standard error, and exit with 1 if there were any."""
    from diffcb.api import stream

    deliver(stream(files, job, **common.options(), **options), common)


def deliver(pieces: "Iterator[pl.DataFrame]", common: Common) -> None:
    from diffcb.book.run import WHERE
    from diffcb.io.output import write

    failures = 0

    def reported() -> "Iterator[pl.DataFrame]":
        nonlocal failures
        for piece in pieces:
            for where, name, error in piece.select(WHERE, "id", "error").drop_nulls("error").iter_rows():
                failures += 1
                if failures <= _MOST_ERRORS_SHOWN:
                    warn(f"error: {where} ({name}): {error}")
            yield piece.drop(WHERE)

    write(reported(), common.output, common.format)
    if failures > _MOST_ERRORS_SHOWN:
        warn(f"and {failures - _MOST_ERRORS_SHOWN:,} more: see the error column")
    raise typer.Exit(1 if failures else 0)

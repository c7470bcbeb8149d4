"""`diffcb report`."""

import functools
from pathlib import Path
from typing import Annotated

import typer

from diffcb.cli.common import Common, finish, name_failures, with_common_options
from diffcb.cli.progress import counting
from diffcb.schema.errors import InputError


@functools.partial(with_common_options, without=("format",))
def report(file: Annotated[Path, typer.Argument(help="A deal or a book.", metavar="FILE")], common: Common) -> None:
    """Write one self-contained HTML page about a deal or a book."""
    if common.output is None:
        raise InputError("--output", "is required, as in --output page.html")
    from diffcb.report import write

    with counting():
        failures = write(file, common.output, **common.options())
    name_failures(failures, 0)
    finish(len(failures))

"""`diffcb report`."""

import functools
from pathlib import Path
from typing import Annotated

import typer

from diffcb.cli.common import Common, finish, name_failures, pairs, with_common_options
from diffcb.cli.progress import counting
from diffcb.cli.totals import By, Currency, JoinNew, JoinOld, Rates
from diffcb.schema.errors import InputError


@functools.partial(with_common_options, without=("format",))
def report(
    file: Annotated[Path, typer.Argument(help="A deal or a book.", metavar="FILE")],
    common: Common,
    by: By = None,
    since: Annotated[
        Path | None, typer.Option(metavar="OLD", help="Explain the profit since this earlier book.")
    ] = None,
    join_old: JoinOld = None,
    join_new: JoinNew = None,
    currency: Currency = None,
    fx: Rates = None,
) -> None:
    """Write one self-contained HTML page about a deal or a book."""
    if common.output is None:
        raise InputError("--output", "is required, as in --output page.html")
    from diffcb.report import write

    days = {"since": since, "join_old": join_old, "join_new": join_new}
    with counting():
        failures = write(
            file, common.output, by=by, currency=currency, fx=pairs("--fx", fx), **days, **common.options()
        )
    name_failures(failures, 0)
    finish(len(failures))

import functools
from pathlib import Path
from typing import Annotated

from typer import Argument

from diffcb.cli.common import Common, deliver, with_common_options
from diffcb.cli.progress import warn
from diffcb.cli.totals import Currency, JoinNew, JoinOld, Rates, currencies


@with_common_options
def explain(
    old: Annotated[Path, Argument(help="A deal or a book, on the earlier day.")],
    new: Annotated[Path, Argument(help="The same, on the later day.")],
    common: Common,
    join_old: JoinOld = None,
    join_new: JoinNew = None,
    currency: Currency = None,
    fx: Rates = None,
) -> None:
    """Split each bond's change between two days by cause, with the profit in money."""
    from diffcb.jobs.explain import explain_table, rows_of_day
    from diffcb.jobs.stream import split_options

    # The two days give many of the same warnings.
    reading, running = split_options(common.options() | {"warn": functools.cache(warn)})
    days = rows_of_day(old, reading, join_old), rows_of_day(new, reading, join_new)
    deliver(explain_table(*days, currencies(currency, fx), reading.unmatched, **running), common)

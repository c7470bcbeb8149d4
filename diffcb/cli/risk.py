from typing import Annotated

from typer import Option

from diffcb.cli.common import Common, Files, deliver, with_common_options
from diffcb.cli.totals import By, Currency, Rates, currencies


@with_common_options
def risk(
    files: Files,
    common: Common,
    by: By = None,
    buckets: Annotated[
        bool, Option("--buckets", help="Split vega, rho and credit01 by their curves' pillars.")
    ] = False,
    currency: Currency = None,
    fx: Rates = None,
) -> None:
    """The risk of positions in money, with totals."""
    from diffcb.io.read.sources import read
    from diffcb.jobs.risk import risk_table
    from diffcb.jobs.stream import split_options

    reading, running = split_options(common.options())
    rows, rates = read(files, reading), currencies(currency, fx)
    deliver(risk_table(rows, rates, reading.unmatched, by=by, buckets=buckets, is_one_off=True, **running), common)

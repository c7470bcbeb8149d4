from typing import Annotated

import typer

from diffcb.cli.common import Common, Files, deliver, pairs, with_common_options
from diffcb.cli.totals import Currency, Rates, currencies
from diffcb.schema.errors import InputError

_HELP = (
    "Amounts to add to a key, such as 0.05 or 25bp. A percentage is relative: 5% multiplies by 1.05. Repeat for a grid."
)


@with_common_options
def scenarios(
    files: Files,
    common: Common,
    shift: Annotated[list[str], typer.Option(metavar="KEY=A,B,...", help=_HELP)],
    currency: Currency = None,
    fx: Rates = None,
) -> None:
    """Revalue deals and books over a grid of shifts, with profit and loss."""
    from diffcb.jobs.scenarios import Scenarios, scenarios_table

    shifts = pairs("--shift", shift)
    if len(shifts) < len(shift):
        raise InputError("--shift", "names a key twice; join its shifts with commas")
    deliver(scenarios_table(files, Scenarios.of(shifts), currencies(currency, fx), **common.options()), common)

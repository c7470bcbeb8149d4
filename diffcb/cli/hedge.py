from typing import Annotated

from typer import Option

from diffcb.cli.common import Common, Files, run_job, with_common_options


@with_common_options
def hedge(
    files: Files,
    common: Common,
    bond: Annotated[
        int | None,
        Option(min=0, metavar="N", help="Hedge with this item of market.bonds, from 0, not the nearest in maturity."),
    ] = None,
) -> None:
    """Shares and straight bonds that hedge both the stock and default."""
    from diffcb.jobs.hedging import Hedging

    run_job(files, Hedging(bond), common, is_one_off=True)

from typing import Annotated

import typer

from diffcb.cli.common import Common, Files, key_list, run_job, with_common_options


@with_common_options
def price(
    files: Files,
    common: Common,
    greeks: Annotated[bool, typer.Option(help="Include the derivatives.")] = True,
    wrt: Annotated[list[str] | None, typer.Option(metavar="KEY,...", help="Add the derivative in each key.")] = None,
    desk: Annotated[bool, typer.Option("--desk", help="Add yields, expected life and how the bond may end.")] = False,
    tolerance: Annotated[
        float | None, typer.Option(metavar="POINTS", help="Refine each bond's grid until its error is below this.")
    ] = None,
) -> None:
    """Value deals and books, with Greeks."""
    from diffcb.deal.keys import known_path
    from diffcb.jobs.pricing import Pricing

    keys = key_list(wrt)
    for key in keys:
        known_path(key)
    run_job(files, Pricing(greeks, keys, desk, tolerance), common, is_one_off=True)

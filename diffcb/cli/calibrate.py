import os
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from diffcb.cli.common import Common, Files, deliver, key_list, pairs, with_common_options
from diffcb.schema.errors import InputError


@with_common_options
def calibrate(
    files: Files,
    common: Common,
    fit: Annotated[list[str], Option(metavar="KEY,...", help="The keys to fit, from the deal's own values.")],
    to: Annotated[str, Option(metavar="QUOTES,...", help="all, or some of convertible, bonds, cds, options.")] = "all",
    joint: Annotated[bool, Option("--joint", help="Fit one set of values to all the deals.")] = False,
    save: Annotated[Path | None, Option(metavar="FILE", help="Write the fitted deals: .toml, .json or .jsonl.")] = None,
    greeks: Annotated[bool, Option("--greeks", help="Add delta, vega and rho with the keys refitted.")] = False,
    quote_risk: Annotated[bool, Option("--quote-risk", help="Add the price's risk in each swap and option.")] = False,
    bounds: Annotated[list[str] | None, Option(metavar="KEY=LOW,HIGH", help="The range to search.")] = None,
    convertible_weight: Annotated[float, Option(metavar="W", help="Of the convertible's squared miss.")] = 1,
    stock_weight: Annotated[float, Option(metavar="W", help="Of the stock's, where it is a quote.")] = 1,
    prior: Annotated[float, Option(metavar="POINTS", help="The miss that a move of 100% from the start is worth.")] = 0,
    quote_error: Annotated[float | None, Option(metavar="POINTS", help="For standard errors. By default 0.05.")] = None,
    optimiser: Annotated[str | None, Option(metavar="NAME[=RATE]", help="From optax: lbfgs, adam=0.1, ...")] = None,
    max_iterations: Annotated[int | None, Option(metavar="N", help="Give up after this many.")] = None,
) -> None:
    """Fit keys to convertibles, straight bonds, default swaps and options."""
    from diffcb.calibration.settings import QUOTE_ERROR, Settings
    from diffcb.calibration.unknowns import check_known
    from diffcb.io.write.deal_files import check_can_save
    from diffcb.jobs.calibration import calibrated

    keys = key_list(fit)
    for key in keys:
        check_known(key)
    settings = Settings(
        keys,
        to=to,
        joint=joint,
        convertible_weight=convertible_weight,
        stock_weight=stock_weight,
        prior=prior,
        quote_error=QUOTE_ERROR if quote_error is None else quote_error,
        bounds=pairs("--bounds", bounds),
        optimiser=None if optimiser is None else _from_optax(optimiser),
        max_iterations=max_iterations,
        greeks=greeks,
        quote_risk=quote_risk,
    )
    if save is not None:
        check_can_save(save)
        # Rows that fail are not saved, so writing over an input could lose them.
        if os.path.realpath(save) in (os.path.realpath(path) for path in (*files, common.output) if path):
            raise InputError(str(save), "is also an input or the output; name another file with --save")
    deliver(calibrated(files, settings, save, **common.options()), common)


def _from_optax(text: str) -> Any:
    import optax

    name, _, rate = text.partition("=")
    try:
        optimiser = getattr(optax, name)(**({"learning_rate": float(rate)} if rate else {}))
    except (AttributeError, TypeError, ValueError):
        optimiser = None
    if not isinstance(optimiser, optax.GradientTransformation):
        cause = f"expected an optax optimiser and any learning rate it needs, as in lbfgs or adam=0.1, got '{text}'"
        raise InputError("--optimiser", cause)
    return optimiser

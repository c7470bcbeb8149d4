"""The `diffcb` command. Its modules import JAX only once a command runs, so that `--help` is instant."""

import sys

import typer

from diffcb.cli import calibrate, hedge, models, price, report, scenarios
from diffcb.cli.progress import warn
from diffcb.errors import InputError

app = typer.Typer(
    help="Price convertible bonds, with Greeks by autodiff.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(price.price)
app.command()(calibrate.calibrate)
app.command()(hedge.hedge)
app.command()(scenarios.scenarios)
app.command()(report.report)
app.command()(models.models)


def main() -> None:
    try:
        app()
    except InputError as error:
        warn(f"error: {error}")
        sys.exit(2)

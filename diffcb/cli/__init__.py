"""The `diffcb` command. Its modules import JAX only once a command runs, so that `--help` is instant."""

import gc
import sys

import typer

from diffcb.cli import benchmark, cache, calibrate, explain, hedge, models, price, report, risk, scenarios
from diffcb.cli.progress import warn
from diffcb.schema.errors import InputError

app = typer.Typer(
    help="Price convertible bonds, with Greeks by autodiff.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _module in (price, calibrate, hedge, scenarios, risk, explain, report, models, cache, benchmark):
    app.command()(getattr(_module, _module.__name__.rpartition(".")[2]))


def main() -> None:
    gc.set_threshold(200_000)  # Importing JAX makes many objects and no garbage.
    try:
        app()
    except InputError as error:
        warn(f"error: {error}")
        sys.exit(2)
    finally:
        gc.freeze()  # Or Python would search them all once more as it exits.

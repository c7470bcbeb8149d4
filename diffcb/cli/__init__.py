"""The `diffcb` command. Its modules import JAX only once a command runs, so that `--help` is instant."""

import gc
import importlib.util
import sys

import typer

from diffcb.cli.progress import warn
from diffcb.schema.errors import InputError

app = typer.Typer(
    help="Price convertible bonds, with Greeks by autodiff.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _name in ("price", "calibrate", "hedge", "scenarios", "risk", "explain", "report", "models", "cache", "benchmark"):
    if importlib.util.find_spec(f"diffcb.cli.{_name}"):
        app.command()(getattr(importlib.import_module(f"diffcb.cli.{_name}"), _name))


def main() -> None:
    gc.set_threshold(200_000)  # Importing JAX makes many objects and no garbage.
    try:
        app()
    except InputError as error:
        warn(f"error: {error}")
        sys.exit(2)

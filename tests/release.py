"""Describes the public interface as plain data. `data/release/interface.json` is this description of the release."""

import functools
import inspect
import json
import pkgutil
import re
import tomllib

import typer

from diffcb.cli import app


@functools.cache
def commands():
    return typer.main.get_command(app).commands


def parameters(name):
    """The name, kind and default of each parameter. A default that JSON cannot hold is only marked as present."""

    def default(value):
        if value is inspect.Parameter.empty:
            return "required"
        return repr(value) if isinstance(value, str | int | float | None) or value == () else "optional"

    found = inspect.signature(pkgutil.resolve_name(name)).parameters.values()
    return [[one.name, one.kind.name, default(one.default)] for one in found if one.name != "self"]


def flags(command):
    """Each spelling of each option, with whether it is required, takes a value and may be repeated, and its choices."""
    context = typer.Context(commands()[command])

    def choices(option):
        listed = re.search(r"\w+(\|\w+)+", option.get_help_record(context)[0])
        return listed[0].split("|") if listed else []

    return {
        spelling: {
            "required": option.required,
            "is_switch": bool(getattr(option, "is_flag", False)),
            "repeats": option.multiple or option.nargs == -1,
            "choices": choices(option),
            "help": option.help or "",
        }
        for option in commands()[command].params
        for spelling in (*option.opts, *option.secondary_opts)
    }


def saved(path):
    """The keys in a file of deals."""
    text = path.read_text()
    if path.suffix == ".jsonl":
        return [json.loads(line) for line in text.splitlines()]
    return tomllib.loads(text) if path.suffix == ".toml" else json.loads(text)

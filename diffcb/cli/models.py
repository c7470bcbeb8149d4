"""`diffcb models`."""

import json
import math
import shutil
import textwrap
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from diffcb.io.write.target import opened
from diffcb.schema.errors import InputError

if TYPE_CHECKING:
    from diffcb.schema.fields import Spec

_KINDS = {"numbers": "list of numbers", "integer": "whole number", "boolean": "true or false", "word": "text"}


def models(format: Annotated[Literal["table", "json"], typer.Option(help="How to print them.")] = "table") -> None:
    """List the installed models and their fields."""
    from diffcb.schema import registry

    found = [_model(table, name) for table in registry.GROUPS for name in registry.names(table)]
    text = json.dumps(found, indent=2, default=str) if format == "json" else "\n".join(_lines(found))
    with opened(None) as file:
        file.write(f"{text}\n".encode())


def _model(table: str, name: str) -> dict[str, Any]:
    from diffcb.schema import registry
    from diffcb.schema.fields import specs

    entry = {"table": table, "model": name, "is_default": name == registry.GROUPS[table].default}
    try:
        model = registry.find(table, name)
        fields = [_field(key, spec) for key, spec in specs(model).items()]
    except Exception as error:  # A plugin's annotations may raise anything.
        cause = error.cause if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        return entry | {"description": None, "fields": [], "error": cause}
    # A dataclass without a docstring is given its signature as one.
    summary = (vars(model).get("__doc__") or "").strip().partition("\n\n")[0]
    summary = "" if summary.startswith(f"{model.__name__}(") else " ".join(summary.split())
    fields.sort(key=lambda field: not field["required"])
    return entry | {"description": summary or None, "fields": fields, "error": None}


def _field(key: str, spec: "Spec") -> dict[str, Any]:
    from diffcb.schema.fields import REQUIRED

    low, high, open_low, open_high, _ = spec.bounds
    bounds = {"above" if open_low else "at_least": low, "below" if open_high else "at_most": high}
    return {
        "name": key,
        "kind": spec.kind,
        "required": spec.default is REQUIRED,
        "default": None if spec.default is REQUIRED else spec.default,
        "bounds": {side: bound for side, bound in bounds.items() if math.isfinite(bound)},
        "choices": list(spec.choices),
    }


def _lines(found: list[dict[str, Any]]) -> Iterator[str]:
    width = min(shutil.get_terminal_size((120, 0)).columns, 120)
    longest = max((len(field["name"]) for model in found for field in model["fields"]), default=0)
    for place, model in enumerate(found):
        if place == 0 or model["table"] != found[place - 1]["table"]:
            yield f"[{model['table']}]"
        title = f"{model['model']}{' (default)' * model['is_default']}"
        about = f"BROKEN: {model['error']}" if model["error"] else model["description"]
        yield from textwrap.wrap(
            f"{title}: {about}" if about else title, width, initial_indent="  ", subsequent_indent="    "
        )
        for field in model["fields"]:
            default = "required" if field["required"] else "optional"
            default = default if field["default"] is None else f"= {json.dumps(field['default'], default=str)}"
            yield f"      {field['name']:{longest}}  {default:15}  {_allowed(field)}".rstrip()
        yield ""


def _allowed(field: dict[str, Any]) -> str:
    words = [f'"{choice}"' for choice in field["choices"]]
    if field["kind"] == "word" and words:
        return " or ".join(words)
    bounds = [f"{side.replace('_', ' ')} {bound:,.10g}" for side, bound in field["bounds"].items()]
    return " or ".join([", ".join([_KINDS.get(field["kind"], field["kind"]), *bounds]), *words])

from typing import Annotated, Literal

import typer


def cache(
    action: Annotated[Literal["show", "clear"], typer.Argument(help="What to do.")] = "show",
    clear: Annotated[bool, typer.Option("--clear", help="The same as the action clear.")] = False,
) -> None:
    """Show or clear the cache of compiled programs."""
    from diffcb.runtime import cache as programs

    folder, fault = programs.location()
    if folder is None:
        return print(f"The cache is off: {fault}")
    sizes = [entry.stat().st_size for entry in programs.entries()]
    held = f"{len(sizes)} program{'' if len(sizes) == 1 else 's'}, {sum(sizes) / 2**20:.1f} MB"
    if clear or action == "clear":
        programs.clear()
        return print(f"{folder}: removed {held}")
    return print(f"{folder}: {held} of at most {programs.MOST_BYTES / 2**20:,.0f} MB")

"""`--set` and `--default`: keys that are laid over, or under, every deal of a source."""

from collections.abc import Mapping
from typing import Any

from diffcb import registry, values
from diffcb.errors import InputError
from diffcb.fields import specs
from diffcb.keys import Path, dotted, known_path

_RIVALS = {
    ("bond", "conversion_ratio"): ("conversion_price",),
    ("bond", "conversion_price"): ("conversion_ratio",),
    **{(table, "rate"): ("times", "zero_rates") for table in ("rates", "credit")},
    **{(table, "zero_rates"): ("rate",) for table in ("rates", "credit")},
}
"""Keys that say the same thing another way. Setting one removes its rivals, and a default yields to them."""


class Overrides:
    def __init__(self, forced: Mapping[str, Any] | None = None, defaults: Mapping[str, Any] | None = None) -> None:
        self.forced, self.defaults = _by_path(forced or {}), _by_path(defaults or {})

    def __bool__(self) -> bool:
        return bool(self.forced or self.defaults)

    def apply(self, keys: dict[str, Any]) -> dict[str, Any]:
        """Change one deal's nested keys, in place."""
        for path, value in self.forced.items():
            holder = _holder(keys, path, may_add_clause=(*path[:-1], "price") in self.forced)
            if holder is None:
                continue
            if path[1:] == ("model",):
                _drop_old_fields(holder, str(path[0]), value)
            for rival in _RIVALS.get(path, ()):
                if (path[0], rival) not in self.forced:
                    holder.pop(rival, None)
            holder[path[-1]] = value
        for path, value in self.defaults.items():
            holder = _holder(keys, path, may_add_clause=False)
            if holder is None or not self._suits(holder, path):
                continue
            if isinstance(holder, dict) and all(holder.get(key) is None for key in (path[-1], *_RIVALS.get(path, ()))):
                holder[path[-1]] = value
        return keys

    def _suits(self, holder: Any, path: Path) -> bool:
        """A default for one model's field is not forced on a deal that names another model."""
        if path[0] not in registry.GROUPS or path[1] == "model" or not holder.get("model"):
            return True
        return path[1] in _fields(str(path[0]), holder["model"])


def _by_path(given: Mapping[str, Any]) -> dict[Path, Any]:
    paths = {known_path(key): value for key, value in given.items()}
    for path, value in paths.items():
        if path[1:] == ("model",):
            try:
                registry.find(str(path[0]), str(value))
            except InputError as error:
                raise error.under(str(path[0])) from None
    # Models go first, since they decide which other keys belong.
    return dict(sorted(paths.items(), key=lambda item: item[0][-1] != "model"))


def _fields(table: str, model: Any) -> Mapping[str, Any]:
    try:
        return specs(registry.find(table, str(model or registry.GROUPS[table].default)))
    except InputError:
        return {}


def _drop_old_fields(holder: dict[str, Any], table: str, model: str) -> None:
    for key in _fields(table, holder.get("model")).keys() - _fields(table, model).keys():
        holder.pop(key, None)


def _holder(keys: dict[str, Any], path: Path, *, may_add_clause: bool) -> Any:
    """The dict or list that holds the path's last part, or None if the deal has no such item of a list."""
    holder: Any = keys
    for part, following in zip(path, path[1:], strict=False):
        if isinstance(part, int):
            if part == len(holder) and may_add_clause:
                holder.append({})
            if part >= len(holder):
                return None
        elif isinstance(following, int):
            try:
                holder[part] = [] if holder.get(part) is None else list(values.items(holder[part]))
            except ValueError as error:
                raise InputError(dotted(path), str(error)) from None
        elif holder.get(part) is None:
            holder[part] = {}
        holder = holder[part]
        if not isinstance(holder, list if isinstance(following, int) else dict):
            raise InputError(str(part), f"expected a table of keys, got {values.shown(holder)}")
    return None if isinstance(path[-1], int) and path[-1] >= len(holder) else holder

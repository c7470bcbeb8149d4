"""A deal's clauses as numbers, so that many bonds' can be stacked and traced."""

import dataclasses
import datetime
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from diffcb.contract.clauses.base import Clause
from diffcb.contract.coupons.day_count import years
from diffcb.schema.fields import built
from diffcb.schema.per_deal import is_date, stack
from diffcb.schema.values import is_traced


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ResolvedClause:
    numbers: dict[str, Any]
    kind: type[Clause] = dataclasses.field(metadata={"static": True})
    words: tuple[tuple[str, str | None], ...] = dataclasses.field(metadata={"static": True})  # and absent keys
    binds: bool = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, kind: type[Clause], binds: bool, deal: Any) -> "ResolvedClause":
        numbers, words, today = {}, [], deal.today
        for name, key in kind.keys().items():
            given = _read(deal, key.split("."), today)
            if given is None or isinstance(given, str):
                words.append((name, given))
            else:
                numbers[name] = _padded(given) if isinstance(given, list) or np.ndim(given) else given
        return cls(numbers, kind, tuple(words), binds)

    @property
    def structure(self) -> Hashable:
        """What two bonds' must share to be stacked."""
        return self.kind, self.words, self.binds, tuple(getattr(n, "shape", ()) for n in self.numbers.values())

    def clause(self, **context: Any) -> Any:
        return built(self.kind, self.numbers | dict(self.words) | context)


def stacked(clauses: Sequence[ResolvedClause], counts: Sequence[int]) -> ResolvedClause:
    numbers = {name: stack([clause.numbers[name] for clause in clauses], counts) for name in clauses[0].numbers}
    return dataclasses.replace(clauses[0], numbers=numbers)


def _read(holder: Any, path: list[str], today: datetime.date | None) -> Any:
    if type(holder) is tuple:
        items = [_read(item, path, today) for item in holder]
        return [0.0 if item is None else item for item in items]
    if path and holder is not None:
        return _read(getattr(holder, path[0]), path[1:], today)
    return years(holder, today) if is_date(holder) else holder


def _padded(items: Any) -> Any:
    """To a few sizes, so that a book compiles a few shapes."""
    array = items
    if isinstance(items, list):
        array = (jnp if any(map(is_traced, items)) else np).array(items or [0.0])
    for axis, length in enumerate(array.shape):
        places = np.minimum(np.arange(max(8, length + -length % 4)), length - 1)
        array = (jnp if is_traced(array) else np).take(array, places, axis=axis)
    return array

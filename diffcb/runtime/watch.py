"""Remembers what was read of live objects, to tell later whether any of it has been replaced."""

import collections
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any


class Watch:
    """Every valuation asks `is_current` of thousands of names, so those are kept in columns that C can run through."""

    def __init__(self) -> None:
        self._named: dict[Callable, tuple[list, list, list]] = collections.defaultdict(lambda: ([], [], []))
        self._others: list[tuple[Callable[[], Iterable], list]] = []

    def named(self, get: Callable[[Any, str], Any], holder: Any, names: Sequence[str]) -> list:
        """`get(holder, name)` for each name."""
        found, (holders, keys, values) = [get(holder, name) for name in names], self._named[get]
        holders += [holder] * len(names)
        keys += names
        values += found
        return found

    def read(self, read: Callable[[], Iterable]) -> list:
        self._others.append((read, found := list(read())))
        return found

    def is_current(self) -> bool:
        try:
            return all(
                all(map(operator.is_, map(get, holders, keys), values))
                for get, (holders, keys, values) in self._named.items()
            ) and all(are_identical(list(read()), found) for read, found in self._others)
        except ValueError:  # A closure's variable was deleted.
            return False


def are_identical(these: list, those: list) -> bool:
    return len(these) == len(those) and all(map(operator.is_, these, those))

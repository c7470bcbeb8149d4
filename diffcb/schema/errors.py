"""The one error that bad input raises."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Input that cannot be valued. `key` is the dotted key at fault, or empty if no single key is."""

    def __init__(self, key: str, cause: str) -> None:
        super().__init__(key, cause)
        self.key, self.cause = key, cause

    def __str__(self) -> str:
        return f"{self.key}: {self.cause}" if self.key else self.cause

    def under(self, parent: str) -> "InputError":
        """The same error, as seen from the table that holds this one."""
        return InputError(f"{parent}.{self.key}" if self.key else parent, self.cause)


def nearest(word: object, known: Iterable[str]) -> str:
    """A hint that names the known word most like `word`."""
    matches = difflib.get_close_matches(str(word)[:100], list(known), n=1, cutoff=0)
    return f"the nearest is '{matches[0]}'" if matches else "it takes none"

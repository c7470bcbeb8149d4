"""Cells that hold no value but are not empty: a formula that failed, or a vendor's "not available"."""

import dataclasses
import re
from collections.abc import Callable, Iterator
from typing import Any

from diffcb.deal.keys import Path, dotted, table_specs
from diffcb.io.read.rows import Row
from diffcb.schema import registry
from diffcb.schema.errors import InputError
from diffcb.schema.fields import REQUIRED, Spec, specs
from diffcb.schema.values import shown

_UNAVAILABLE = re.compile(
    r"#(N/?A|NV|N/D|N/B|Н/Д)( N[/.]?A\.?| N\.? ?Ap| History| (Field )?Not (Applicable|Available))?"
    r"|@?N[/.]?A\.?|not (available|applicable)|NaN|NaT|<NA>|null|none|[-–—]+",
    re.IGNORECASE,
)
# Any other message after #N/A says that the request failed, or has had no answer yet.
_FAILED = re.compile(
    r"#N/?A\b.*|#[¡¿]?[^\W\d][\w/ ]*[!?]|#GETTING_DATA|#ERROR|#{3,}|Err:\d+"
    r"|(Requesting|Retrieving|Loading|Fetching|Refreshing)( Data)?[.…]*",
    re.IGNORECASE,
)
_WHEN = ("date", "start")


@dataclasses.dataclass(frozen=True)
class Gap:
    text: str
    column: str

    @property
    def has_failed(self) -> bool:
        return not _UNAVAILABLE.fullmatch(self.text)

    def error(self, key: str = "") -> InputError:
        if self.has_failed:
            cause = "is a failed formula or a feed that has not loaded; mend the cell"
        else:
            cause = "says that the value is not available; fill the cell" + f", or give --default {key}=..." * bool(key)
        return InputError(self.column, f"{shown(self.text)} {cause}")


def is_gap(text: str, key: Any) -> bool:
    if (key == "id" and text[:1] != "#") or (key in ("model", "calendar") and text.lower() == "none"):
        return False
    return bool(_UNAVAILABLE.fullmatch(text) or _FAILED.fullmatch(text))


def is_absent(value: Any) -> bool:
    """Whether a default may fill it."""
    return value is None or _is_unavailable(value)


def without_absent_clauses(row: Row, is_set: Callable[[Path], bool]) -> Row:
    """In a clause's column, "not available" means that the bond has no such clause, unless that term `is_set`."""
    if not row.has_gaps or type(row.deal) is not dict or type(row.deal.get("bond")) is not dict:
        return row
    bond, notes, doubts = dict(row.deal["bond"]), list(row.notes), list(row.doubts)

    def kept(clause: Any, spec: Spec, name: str, path: Path) -> Any:
        terms = clause if type(clause) is dict else {"": clause}
        has_terms = not all(map(is_absent, terms.values()))
        absent = {
            key: gap for key, gap in terms.items() if _is_unavailable(gap) and not (has_terms and is_set((*path, key)))
        }
        if not absent or any(type(gap) is Gap and gap.has_failed for gap in terms.values()):
            return clause
        rest = {key: value for key, value in terms.items() if key not in absent and value is not None}
        needed = [key for key, field in specs(spec.item).items() if field.default is REQUIRED]
        is_undated = absent.keys() & _WHEN and not rest.keys() & _WHEN
        is_gone = not rest or is_undated or absent.keys() & needed
        reading = f"the row gives no such {name}" if is_gone else f"the {name} has no {' or '.join(absent)}"
        cells = ", ".join(gap.column for gap in absent.values())
        # A clause that is half there may as well be a cell that is missing.
        (doubts if rest else notes).append(f"{cells}: not available, so {reading}")
        return None if is_gone else rest

    for key, spec in table_specs("bond").items():
        if spec.item and type(bond.get(key)) is list:
            clauses = (kept(one, spec, key.removesuffix("s"), ("bond", key, at)) for at, one in enumerate(bond[key]))
            bond[key] = [clause for clause in clauses if clause is not None]
        elif spec.item and key in bond:
            bond[key] = kept(bond[key], spec, "clause", ("bond", key))
    return row._replace(deal=row.deal | {"bond": bond}, notes=tuple(notes), doubts=tuple(doubts))


def refused_if_unfilled(row: Row) -> Row:
    """Any gap that `--set` and `--default` have left is an error, unless the row's model has no such key."""
    if not row.has_gaps or type(row.deal) is not dict:
        return row
    keys, errors = row.deal, []
    for path, gap in sorted(_gaps(row.deal, ()), key=lambda found: not found[1].has_failed):
        table = str(path[0])
        if gap.has_failed or not _is_of_another_model(keys[table], path):
            errors.append(gap.error(dotted(path)))
        else:
            keys = keys | {table: {key: value for key, value in keys[table].items() if key != path[1]}}
    if errors:
        others = ", ".join(error.key for error in errors[1:])
        return row._replace(deal=InputError(errors[0].key, errors[0].cause + f" (see also {others})" * bool(others)))
    return row._replace(deal=keys)


def _is_unavailable(value: Any) -> bool:
    return type(value) is Gap and not value.has_failed


def _is_of_another_model(keys: Any, path: Path) -> bool:
    if len(path) != 2 or path[0] not in registry.GROUPS or path[1] == "model":
        return False
    try:
        return path[1] not in specs(registry.find(path[0], str(keys.get("model") or registry.GROUPS[path[0]].default)))
    except InputError:
        return False


def _gaps(given: Any, path: Path) -> Iterator[tuple[Path, Gap]]:
    if type(given) is Gap:
        yield path, given
    elif type(given) in (dict, list) and len(path) < 5:
        for part, value in given.items() if type(given) is dict else enumerate(given):
            yield from _gaps(value, (*path, part))

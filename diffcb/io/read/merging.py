"""Lays a joined table's row beside a deal's own. Where both give a value, they must agree."""

import math
from collections.abc import Iterator
from typing import Any

from diffcb.deal.keys import Path, dotted
from diffcb.io.read.gaps import Gap, is_absent
from diffcb.io.read.nested import as_list, as_table, value_at
from diffcb.io.read.rows import CURRENCIES, Row
from diffcb.io.read.spelling import folded
from diffcb.schema import registry, values
from diffcb.schema.errors import InputError
from diffcb.schema.fields import Table

_IN_TOTALS = ("position", "stockposition", "currency")
TIMES = ("date", "start", "end", "maturity")


def merged(row: Row, other: Row) -> Row:
    """A conflict is the row's error, or a doubt if the column is only passed through."""
    extras, doubts, deal = dict(row.extras), row.doubts + other.doubts, row.deal
    try:
        for name, cell in other.extras.items():
            own = name if name in extras else next((own for own in row.extras if folded(own) == folded(name)), name)
            if extras.get(own) is None:
                extras[own] = cell
                doubts += tuple(_other_currency(row, other)) if folded(name) in CURRENCIES else ()
            elif cell is not None and not _agree(extras[own], cell):
                conflict = _conflict((own,), extras[own], cell, other.where)
                if folded(own) in _IN_TOTALS:
                    raise conflict
                doubts += (f"{conflict} (the first is kept)",)
        if isinstance(other.deal, InputError):
            raise InputError(other.deal.key, other.deal.cause + f" (in {other.where})" * bool(other.where))
        if type(deal) is dict or as_table(deal) is not None:
            doubts += tuple(_terms_of_first(deal, other)) if "bond" in other.deal else ()
            deal = _merged(deal, other.deal, (), other.where)
    except InputError as error:
        deal = deal if isinstance(deal, InputError) else error
    name = deal["id"] if type(deal) is dict and type(deal.get("id")) is str else row.id
    has_gaps, notes = row.has_gaps or other.has_gaps, row.notes + other.notes
    in_units, observed = row.in_units + other.in_units, row.observed + other.observed
    return Row(name, row.where, deal, extras, has_gaps, in_units, notes, doubts, observed=observed)


def _merged(own: Any, other: Any, path: Path, where: str) -> Any:
    if own is None or other is None:
        return other if own is None else own
    if type(own) is Gap or type(other) is Gap:  # A value fills "not available", but does not hide a failed formula.
        return other if is_absent(own) or (type(other) is Gap and other.has_failed) else own
    if type(other) is dict and (keys := own.copy() if type(own) is dict else as_table(own)) is not None:
        for key, value in other.items():
            keys[key] = _merged(keys[key], value, (*path, key), where) if key in keys else value
        if isinstance(own, Table) and path[0] in registry.GROUPS:  # A model that came as an object keeps its class.
            keys.pop("model", None)
            return type(own).from_dict(keys)
        return keys
    if type(other) is list and type(other[0]) is dict and (items := as_list(own)) is not None:
        items, other = _for_each(items, other), _for_each(other, items)
        pairs = enumerate(zip(items, other, strict=False))
        both = [_merged(mine, theirs, (*path, index), where) for index, (mine, theirs) in pairs]
        return both + items[len(both) :] + other[len(both) :]
    if not _agree(own, other):
        raise _conflict(path, own, other, where)
    return own


def _for_each(items: list[Any], schedule: list[Any]) -> list[Any]:
    """A lone item with no time, such as a `call_trigger`, gives terms to every item of a schedule."""
    if len(items) != 1:
        return items
    terms = as_table(items[0]) or {}
    return items * max(len(schedule), 1) if all(is_absent(terms.get(key)) for key in TIMES) else items


def _other_currency(row: Row, other: Row) -> Iterator[str]:
    """Under another header it may be the stock's currency, so it is no error."""
    own, theirs = row.cell("currency"), other.cell("currency")
    if own and theirs and not _agree(own, theirs):
        yield str(_conflict(("currency",), own, theirs, other.where))


def _terms_of_first(deal: Any, other: Row) -> Iterator[str]:
    """A lone clause with a time is merged with the first of a schedule, but its terms may be meant for all."""
    for kind in ("calls", "puts", "resets"):
        lone, schedule = sorted((as_list(value_at(one, ("bond", kind))) or [] for one in (deal, other.deal)), key=len)
        if len(lone) == 1 < len(schedule) and _for_each(lone, schedule) is lone:
            terms = {key for key, value in (as_table(lone[0]) or {}).items() if not is_absent(value)}
            shared = terms.intersection(*(as_table(item) or () for item in schedule[1:]))
            if lacking := terms - shared - {"date", "start"}:
                yield (
                    f"with {other.where} there are {len(schedule)} {kind}, and only the first gets the "
                    f"{' and '.join(sorted(lacking))} of the lone one; give every row its own"
                )


def _agree(own: Any, other: Any) -> bool:
    if type(own) is str and own == other:
        return True
    if values.is_list(own) or values.is_list(other):
        mine, theirs = as_list(own) or [], as_list(other) or []
        return len(mine) == len(theirs) and all(map(_agree, mine, theirs))
    if (first := as_table(own)) is not None and (second := as_table(other)) is not None:
        return first.keys() == second.keys() and all(_agree(first[key], second[key]) for key in first)
    if str(own).lower() == str(other).lower():
        return True
    try:
        return math.isclose(values.number(own), values.number(other), rel_tol=1e-12)
    except ValueError:
        return False


def _conflict(path: Path, own: Any, other: Any, where: str) -> InputError:
    return InputError(dotted(path), f"{values.shown(own)} conflicts with {values.shown(other)} in {where}")

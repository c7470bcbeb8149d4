"""One `Deal` that stands for many like deals, so that it is built, checked and planned just once."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from diffcb.credit.base import CreditModel
from diffcb.deal import Deal
from diffcb.deal.units import unit_doubts
from diffcb.schema import registry
from diffcb.schema.alike import FEWEST, Places
from diffcb.schema.fields import Table, built, specs
from diffcb.schema.per_deal import DealsDiffer, PerDeal


def built_together(keys: dict[str, Any], places: Places) -> Iterator[tuple[Places, Deal]]:
    """Deals that each stand for some of these places. Any with an error or a doubt is left out, to be built alone."""
    try:
        with np.errstate(all="raise", under="ignore"):
            deal = Deal.from_dict(keys)
            is_sound = _is_sound(deal, keys)
    except DealsDiffer as differ:
        _, answers, counts = np.unique(differ.answers, return_inverse=True, return_counts=True, equal_nan=False)
        for answer in np.flatnonzero(counts >= FEWEST):
            yield from built_together(taken(keys, answers == answer), places[answers == answer])
    except Exception:  # A plugin's own checks may raise anything.
        return
    else:
        if is_sound:
            vars(deal)["_count"] = len(places)
            yield places, deal


def _is_sound(deal: Deal, keys: dict[str, Any]) -> bool:
    """It also asks what is asked of a deal later, so that by then the deals cannot differ in their answers."""
    for table in registry.GROUPS:
        model = type(getattr(deal, table))
        is_own = model.__module__.startswith("diffcb.")
        has_checks = getattr(model, "check_deal", CreditModel.check_deal) is not CreditModel.check_deal
        if not is_own and (has_checks or _each(keys.get(table))):  # A plugin may count on plain numbers.
            return False
    for clause in deal._resolved():
        list(map(bool, clause.kind.notes(deal).values()))
    return not unit_doubts(deal)


def taken(keys: Any, which: Any) -> Any:
    """The keys of some of the deals, by a mask or by their numbers."""
    if type(keys) is dict:
        return {key: taken(value, which) for key, value in keys.items()}
    if type(keys) in (list, tuple):
        return type(keys)(taken(value, which) for value in keys)
    return PerDeal(keys.cells[which]) if type(keys) is PerDeal else keys


def one_by_one(held: Any, count: int) -> list[Any]:
    """Each deal's own keys, or its own `Deal`, from those that stand for so many."""
    return _each(held) or [held] * count


def _each(held: Any, is_static: bool = True) -> list[Any] | None:
    """None if it is the same for all. A table holds static numbers as Python's, and the others as NumPy's."""
    kind = type(held)
    if kind is PerDeal:
        return held.cells.tolist() if is_static else list(held.cells)
    if kind is np.ndarray and held.dtype == object:
        rows = _each(held.tolist())
        return rows and list(np.array(rows))
    if kind in (list, tuple):
        rows = _each(dict(enumerate(held)))
        return rows and [kind(row.values()) for row in rows]
    if isinstance(held, Deal | Table):
        numbers = {spec.name for spec in specs(type(held)).values() if not spec.static} if kind is not Deal else set()
        rows = _each_of(vars(held), numbers)
        return rows and [built(kind, row) for row in rows]
    return _each_of(held, set()) if kind is dict else None


def _each_of(parts: dict[Any, Any], numbers: set[str]) -> list[dict[Any, Any]] | None:
    varying = {key: own for key, part in parts.items() if (own := _each(part, key not in numbers))}
    return [parts | dict(zip(varying, row, strict=True)) for row in zip(*varying.values(), strict=True)] or None

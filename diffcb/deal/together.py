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
    for table in registry.GROUPS:
        model = getattr(deal, table)
        sees_deal = table == "engine" or (table == "credit" and type(model).check_deal is not CreditModel.check_deal)
        if not type(model).__module__.startswith("diffcb.") and (sees_deal or _varies(keys.get(table))):
            return False  # A plugin may count on plain numbers.
    for clause in deal._resolved():
        for applies in clause.kind.notes(deal).values():
            bool(applies)  # Parts the deals now, while they can be, if a note is for only some of them.
    return not unit_doubts(deal)


def taken(keys: Any, which: Any) -> Any:
    """The keys of some of the deals, by a mask or by their numbers."""
    if type(keys) is dict:
        return {key: taken(value, which) for key, value in keys.items()}
    if type(keys) in (list, tuple):
        return type(keys)(taken(value, which) for value in keys)
    return PerDeal(keys.cells[which]) if type(keys) is PerDeal else keys


def one_by_one(held: Any, count: int, *, as_numpy: bool = False) -> list[Any]:
    """Each deal's own keys, or its own `Deal`, from those that stand for so many. What they share stays shared."""
    kind: Any = type(held)
    if kind is PerDeal:
        return list(held.cells) if as_numpy else held.cells.tolist()
    parts = _parts(held)
    # A table holds the numbers that can be differentiated as NumPy's.
    arrays = {spec.name for spec in specs(kind).values() if not spec.static} if isinstance(held, Table) else ()
    own = {key: one_by_one(part, count, as_numpy=key in arrays) for key, part in parts.items() if _varies(part)}
    if not own:
        return [held] * count
    rows = [parts | dict(zip(own, cells, strict=True)) for cells in zip(*own.values(), strict=True)]
    if isinstance(held, Deal | Table):
        return [built(kind, row) for row in rows]
    return rows if kind is dict else [(np.array if kind is np.ndarray else kind)([*row.values()]) for row in rows]


def _varies(held: Any) -> bool:
    return type(held) is PerDeal or any(map(_varies, _parts(held).values()))


def _parts(held: Any) -> dict[Any, Any]:
    if type(held) in (list, tuple) or (type(held) is np.ndarray and held.dtype == object):
        return dict(enumerate(held))
    return vars(held) if isinstance(held, Deal | Table) else held if type(held) is dict else {}

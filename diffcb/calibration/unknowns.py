"""From the names that a user gives to the numbers of a deal that are to be fitted."""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np

from diffcb.calibration.settings import check_distinct
from diffcb.contract.quotes import Quotes
from diffcb.deal import TABLES, Deal, keys
from diffcb.schema import registry
from diffcb.schema.errors import InputError, nearest
from diffcb.schema.fields import Table, specs

MOST_UNKNOWNS = 64

_COUNTED_AGAINST_CLOSES = ("conversion_ratio", "conversion_price", "trigger")


def check_known(key: str) -> None:
    """Raise `InputError` unless some deal could have this key, or a key with this bare name."""
    if keys.path_of(key) is not None:
        keys.known_path(key)
        return
    fields = [item for table in TABLES for item in keys.table_specs(table).items()]
    names = {name for own, spec in fields for name in (own, *(specs(spec.item) if spec.item else ()))}
    if key not in names:
        raise InputError(key, f"unknown key; {nearest(key, sorted(names | keys.short_names().keys()))}")


def full_key(deal: Deal, key: str) -> str:
    """A bare name, such as `theta` or `probability`, stands for the one number of the deal that has it."""
    if keys.path_of(key) is not None:
        return key
    known = [dotted for table in TABLES for dotted in _numbers_in(getattr(deal, table), table)]
    found = [dotted for dotted in known if dotted.endswith(f".{key}")]
    if len(found) > 1:
        raise InputError(key, f"is ambiguous in this deal; write {' or '.join(found)}")
    if not found:
        names = sorted({dotted.rpartition(".")[2] for dotted in known})
        advice = _model_with("credit", key) or _model_with("equity", key) or nearest(key, names)
        raise InputError(key, f"is not a key of this deal or its models; {advice}")
    return found[0]


def _numbers_in(table: Table, path: str) -> Iterator[str]:
    for name, spec in specs(type(table)).items():
        value = getattr(table, spec.name)
        if path == "market" and name in specs(Quotes):
            continue
        if spec.kind in ("number", "numbers"):
            yield f"{path}.{name}"
        elif spec.kind == "table" and value is not None:
            yield from _numbers_in(value, f"{path}.{name}")
        elif spec.kind == "tables":
            for index, item in enumerate(value):
                yield from _numbers_in(item, f"{path}.{name}.{index}")


def unknowns_of(deal: Deal, fit: Sequence[str]) -> tuple[str, ...]:
    """The keys to fit, with a list given entry by entry."""
    found, fit = [], [full_key(deal, key) for key in fit]
    check_distinct(fit)
    for key in fit:
        try:
            value, spec = keys.number_at(deal, key)
        except InputError as error:
            raise InputError(key, error.cause + _advice(deal, key, error)) from None
        if keys.path_of(key) == ("market", "volatility") and (own := _own_volatility(deal)):
            raise InputError(key, f"is not used by this deal's models; fit {own}")
        if not np.size(value):
            raise InputError(key, "is not a number or a list of numbers")
        if deal.market.closes and spec.name in _COUNTED_AGAINST_CLOSES:
            raise InputError(key, "cannot be fitted while market.closes are counted against it")
        found += [keys.dotted((key, *index)) for index in np.ndindex(np.shape(value))]
    if len(found) > MOST_UNKNOWNS:
        raise InputError("fit", f"has {len(found)} unknowns, beyond the limit of {MOST_UNKNOWNS}")
    return tuple(found)


def _advice(deal: Deal, key: str, error: InputError) -> str:
    if "is absent" in error.cause:
        return f"; give it a start, as with --default {key}=VALUE"
    table, _, name = key.partition(".")
    is_foreign = table in registry.GROUPS and "is not a key" in error.cause
    return f"; {advice}" if is_foreign and (advice := _model_with(table, name)) else ""


def _model_with(table: str, name: str) -> str:
    for model in registry.names(table):
        with contextlib.suppress(InputError):  # a broken plugin
            if name in specs(registry.find(table, model)):
                return (
                    f"it needs a model that has it, as with --set {table}.model={model} --default {table}.{name}=VALUE"
                )
    return ""


def _own_volatility(deal: Deal) -> str:
    """What stands in the place of `market.volatility`, if anything does."""
    if not deal.credit.state_is_stock:
        return deal.credit.volatility_key
    return "" if deal.equity.reads_market else f"one of {', '.join(_numbers_in(deal.equity, 'equity'))}"

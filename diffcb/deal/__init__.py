"""A deal: a bond, its market, and the models that value it."""

import datetime
import functools
from collections.abc import Mapping
from typing import Any

import equinox as eqx

from diffcb.contract.bond import Bond
from diffcb.contract.clauses import CLAUSES
from diffcb.contract.clauses.resolved import ResolvedClause
from diffcb.contract.market import Market
from diffcb.contract.times import check_times
from diffcb.credit.base import CreditModel
from diffcb.deal.history import history_of
from diffcb.engines.base import Engine
from diffcb.equity.base import Lognormal, VolatilityModel
from diffcb.exercise.base import ExercisePolicy
from diffcb.rates.base import RateModel
from diffcb.schema import registry, values
from diffcb.schema.errors import InputError, nearest
from diffcb.schema.fields import built, specs

TABLES = ("bond", "market", *registry.GROUPS)
KEYS = ("id", "valuation_date", *TABLES)
CONTRACT_TABLES: dict[str, Any] = {"bond": Bond, "market": Market}


class Deal(eqx.Module):
    """Each table is a module, or a dict of the keys that a file would hold. Only `bond` and `rates` have no default.

    >>> Deal(bond={"maturity": 5, "conversion_ratio": 1}, market={"spot": 100, "volatility": 0.3}, rates={"rate": 0.04})
    """

    bond: Bond
    market: Market
    rates: RateModel
    credit: CreditModel
    equity: VolatilityModel
    exercise: ExercisePolicy
    engine: Engine
    id: str | None = eqx.field(static=True)
    valuation_date: datetime.date | None = eqx.field(static=True)
    # Past closes are compared with the triggers here, while both are still plain numbers.
    _history: tuple = eqx.field(static=True, repr=False)
    _clauses: tuple = eqx.field(static=True, repr=False)  # likewise, each class with whether it binds
    _slight_memories: frozenset[str] = eqx.field(static=True, repr=False)  # likewise
    _count: int = eqx.field(static=True, repr=False)  # how many like deals it stands for, as in `together`

    __getattribute__ = object.__getattribute__  # as in `Table`

    def __init__(
        self,
        *,
        bond: Bond | Mapping[str, Any],
        market: Market | Mapping[str, Any] | None = None,
        rates: RateModel | Mapping[str, Any],
        credit: CreditModel | Mapping[str, Any] | None = None,
        equity: VolatilityModel | Mapping[str, Any] | None = None,
        exercise: ExercisePolicy | Mapping[str, Any] | None = None,
        engine: Engine | Mapping[str, Any] | None = None,
        id: str | None = None,
        valuation_date: datetime.date | str | None = None,
    ) -> None:
        given = (id, valuation_date, bond, market, rates, credit, equity, exercise, engine)
        for name, value in _read(dict(zip(KEYS, given, strict=True))).items():
            setattr(self, name, value)

    @classmethod
    def from_dict(cls, keys: Mapping[str, Any]) -> "Deal":
        """Build one from the keys of a file."""
        return built(cls, _read(keys))

    def to_dict(self) -> dict[str, Any]:
        """The keys of a file that describes this deal. Every model in it must be registered."""
        keys = {"id": self.id, "valuation_date": self.valuation_date}
        keys |= {"bond": self.bond.to_dict(), "market": self.market.to_dict()}  # type: ignore[dict-item]
        for table in registry.GROUPS:
            model = getattr(self, table)
            name = registry.name_of(table, type(model))
            if name is None:
                raise InputError(f"{table}.model", f"{type(model).__name__} has no entry point, so no file can name it")
            if type(model) is not Lognormal:  # Left out, so that the file opens in earlier releases too.
                keys[table] = {"model": name, **model.to_dict()}  # type: ignore[assignment]
        return {key: value for key, value in keys.items() if value is not None}

    @property
    def today(self) -> datetime.date | None:
        """The day that times count from: the settlement date."""
        return self.bond.settlement_date(self.valuation_date)

    @property
    def conversion_price(self) -> Any:
        """The share price at which parity is 100 today."""
        return self.bond.price_at_par(self.market.fx, self.today)

    @property
    def parts(self) -> dict[str, str]:
        """The parts of the problem that its clauses amend, each with a clause's key."""
        bound = [resolved for resolved in self._resolved() if resolved.binds]
        return {part: resolved.kind.key for resolved in bound for part in resolved.clause().parts()}

    @property
    def slight_memories(self) -> frozenset[str]:
        """What its clauses ask a path to remember, but an engine may approximate."""
        return self._slight_memories

    @property
    def _form(self) -> tuple:
        """What its market's numbers have decided of how its clauses are valued."""
        return self._clauses, self._slight_memories

    def _with_history_kept(self, tables: Mapping[str, Any]) -> "Deal":
        """A deal of these tables, whose past closes need no second look, which a traced trigger would not allow."""
        return built(Deal, _read(tables, self._history))

    def _in_form(self, clauses: tuple, slight_memories: frozenset[str]) -> "Deal":
        return built(Deal, vars(self) | {"_clauses": clauses, "_slight_memories": slight_memories})

    def _tables(self) -> dict[str, Any]:
        """Its keys and tables as they are, with None for each model that it was not given."""
        keys = {key: getattr(self, key) for key in KEYS}
        return keys | {
            table: None for table in registry.GROUPS if table != "rates" and keys[table] is _default_table(table)
        }

    def _resolved(self) -> tuple[ResolvedClause, ...]:
        return tuple(ResolvedClause.of(kind, binds, self) for kind, binds in self._clauses)

    def _met_closes(self, kind: str, index: int) -> tuple[bool, ...]:
        """For one of the "calls", "puts" or "resets": whether each past close that counts met its trigger."""
        return dict(self._history).get((kind, index), ())


def _read(given: Mapping[str, Any], history: tuple | None = None) -> dict[str, Any]:
    if type(given) is not dict and not isinstance(given, Mapping):
        raise InputError("", f"a deal is a table of keys, got {values.shown(given)}")
    for key in given:
        if key not in KEYS:
            raise InputError(str(key), f"unknown key; {_advice(key)}")
    name, today = given.get("id"), given.get("valuation_date")
    try:
        today = None if today is None else values.date(today)
    except ValueError as error:
        raise InputError("valuation_date", str(error)) from None
    keys = {table: _table(table, given.get(table)) for table in TABLES}
    bond, market, credit, equity = keys["bond"], keys["market"], keys["credit"], keys["equity"]
    keys["valuation_date"], today = today, bond.settlement_date(today)
    check_times(bond, "bond", today)
    check_times(market, "market", today)
    if credit.state_is_stock:
        for key in ("spot", "volatility")[: 1 + equity.reads_market]:
            if getattr(market, key) is None:
                raise InputError(f"market.{key}", "is required")
    elif type(equity) is not Lognormal:
        raise InputError("equity.model", "this credit model derives the stock's volatility from its own")
    type(credit).check_deal(credit, market, keys["rates"])
    keys["id"] = None if name is None else str(name)
    keys["_clauses"], keys["_slight_memories"], keys["_count"] = (), frozenset(), 1
    kinds = [kind for kind in CLAUSES if kind.is_in(bond, market)]
    for kind in kinds:
        kind.check_deal(bond, market, today)
    if kinds:
        deal = built(Deal, keys)
        keys["_clauses"] = tuple((kind, kind.binds(deal)) for kind in kinds)
        bound = [kind for kind, binds in keys["_clauses"] if binds]
        keys["_slight_memories"] = frozenset(name for kind in bound for name in kind.slight_memories(deal))
    keys["_history"] = history or (history_of(bond, market, keys["valuation_date"]) if market.closes else ())
    return keys


def _advice(key: Any) -> str:
    for table, kind in CONTRACT_TABLES.items():
        if key in specs(kind):
            return f"it belongs in {table}, unless the book is CSV, xlsx or Parquet"
    return "it is a column of a book, or of a --join table" if "position" in str(key) else nearest(key, KEYS)


@functools.cache
def _default_table(name: str) -> Any:
    return _table(name, {})


def _table(name: str, given: Any) -> Any:
    if given is None:
        return _default_table(name)
    try:
        if name in CONTRACT_TABLES:
            is_built = type(given) is not dict and isinstance(given, CONTRACT_TABLES[name])
            return given if is_built else CONTRACT_TABLES[name].from_dict(given)
        is_built = type(given) is not dict and isinstance(given, registry.interface(name))
        return given if is_built else registry.build(name, given)
    except InputError as error:
        raise error.under(name) from None

"""Sorts deals into blocks of arrays that one compiled function can value."""

import dataclasses
import itertools
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from diffcb.contract.amounts import bond_amounts, market_amounts, periods_of
from diffcb.contract.clauses.resolved import stacked
from diffcb.contract.coupons.schedule import pick
from diffcb.contract.dates import ContractDates, rows_of
from diffcb.contract.sizes import Sizes
from diffcb.deal import Deal
from diffcb.deal.dates import dates_of
from diffcb.deal.notes import notes_of
from diffcb.deal.refusals import refusal_of
from diffcb.engines.base import Engine, Valuation, Wanted
from diffcb.problem.pricing import Partitioned, PricingProblem
from diffcb.schema.errors import InputError
from diffcb.schema.per_deal import PerDeal, stack

_MODELS = ("rates", "credit", "equity", "exercise")


class Today(NamedTuple):
    coupon_step: Int[Array, " bonds"]
    accrual: Float[Array, " bonds"]
    convertible: Bool[Array, " bonds"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Block:
    """Bonds of one shape. Every array has a leading axis of bonds."""

    problem: PricingProblem
    plan: Any
    today: Today
    engine: Engine = dataclasses.field(metadata={"static": True})
    shape: Hashable = dataclasses.field(metadata={"static": True})

    def value(self, problem: PricingProblem | None = None, wanted: Wanted | None = None) -> Valuation:
        """The valuation of this block's problem, or of one made from it."""
        return self.engine.value(
            self.problem if problem is None else problem, self.plan, self.shape, wanted or Wanted()
        )

    def accrued(self, problem: PricingProblem | None = None) -> Float[Array, " bonds"]:
        problem = self.problem if problem is None else problem
        return (
            100
            * jax.vmap(lambda one, step: one.coupon_rates[step])(problem, self.today.coupon_step)
            * self.today.accrual
        )


class Batch(NamedTuple):
    """Deals that share their models' structure and a shape."""

    rows: Int[np.ndarray, " bonds"]  # places in the list that was sorted, where a deal has as many as it stands for
    problem: PricingProblem
    contract: ContractDates
    engine: Engine
    shape: Hashable

    def block(self, places: Any = slice(None)) -> Block:
        contract = self.contract.take(places)
        now, coupons = np.zeros((len(contract.maturity), 1)), contract.coupons
        period = coupons.period_after(now)
        today: Any = (
            pick(coupons.step, period)[:, 0],
            coupons.accrual(now, period)[:, 0],
            contract.conversion_start <= 0,
        )
        problem = rows_of(self.problem, places)
        return Block(problem, self.engine.plan(contract, self.shape), Today(*today), self.engine, self.shape)


class SortedDeals(NamedTuple):
    batches: list[Batch]
    errors: dict[int, InputError]
    notes: dict[int, list[str]]


def sort_deals(deals: Sequence[Deal], *, straight: bool = False) -> SortedDeals:
    """With `straight`, each bond is stripped of conversion, calls, puts and resets."""
    models = {table: _flattened([getattr(deal, table) for deal in deals]) for table in _MODELS}
    settings = [(type(deal.engine), *vars(deal.engine).values(), deal._slight_memories) for deal in deals]
    resolved = [deal._resolved() if deal._clauses else () for deal in deals]
    terms = [tuple([clause.structure for clause in clauses]) if clauses else () for clauses in resolved]
    groups, lengths = defaultdict(list), [Sizes.of(deal.bond, deal.market) for deal in deals]
    for index, key in enumerate(zip(lengths, terms, settings, *(each.forms for each in models.values()), strict=True)):
        groups[key].append(index)

    result = SortedDeals([], {}, defaultdict(list))
    ends = [0, *itertools.accumulate(deal._count for deal in deals)]
    for (sizes, *_), chosen in groups.items():
        members, example = [deals[index] for index in chosen], deals[chosen[0]]
        engine, counts = example.engine, [deal._count for deal in members]
        rows = [row for index in chosen for row in range(ends[index], ends[index + 1])]
        if refusal := refusal_of(example, straight):
            result.errors.update(dict.fromkeys(rows, refusal))
            continue
        contract = dates_of(members, sizes)
        clauses = tuple(stacked(each, counts) for each in zip(*(resolved[index] for index in chosen), strict=True))
        market = market_amounts([deal.market for deal in members], counts, sizes)
        bond = bond_amounts([deal.bond for deal in members], counts, market.spot, sizes)
        if any(clause.kind.needs_periods for clause in clauses):
            bond = bond._replace(periods=periods_of(contract.coupons))
        for clause in clauses:
            contract = clause.clause().contract_dates(contract) if clause.binds else contract
        problem = PricingProblem(
            bond=bond,
            market=market,
            clauses=clauses,
            parts=frozenset(example.parts),
            models={table: Partitioned.of(each.stacked(chosen, counts)) for table, each in models.items()},
            maturity=contract.maturity,  # type: ignore[arg-type]
            rate_shift=np.zeros(len(rows)),  # type: ignore[arg-type]
            credit_shift=np.zeros(len(rows)),  # type: ignore[arg-type]
            volatility_shift=np.zeros(len(rows)),  # type: ignore[arg-type]
        )
        if straight:
            problem, contract = problem.straight(), contract.straight()
        for index, deal in zip(chosen, members, strict=True) if clauses and not straight else ():
            notes = [note for clause in clauses for note, applies in clause.kind.notes(deal).items() if applies]
            for row in range(ends[index], ends[index + 1]):
                result.notes[row] += notes
        for note, applies in (engine.notes(contract, example) | notes_of(members, contract)).items():
            for place in np.flatnonzero(applies).tolist():
                result.notes[rows[place]].append(note)

        by_shape, shapes = defaultdict(list), engine.shapes(contract, example)
        # A step at which no bond of a block has a date is cheaper, so bonds with like dates go together.
        for place in np.argsort(contract.single_dates().min(axis=1) / contract.maturity, kind="stable").tolist():
            shape = shapes[place]
            if isinstance(shape, InputError):
                result.errors[rows[place]] = shape
            else:
                by_shape[shape].append(place)
        for shape, places in by_shape.items():
            taken = np.array(places)
            result.batches.append(
                Batch(np.array(rows)[taken], rows_of(problem, taken), contract.take(taken), engine, shape)
            )
    return result


def block_of(deal: Deal, *, straight: bool = False) -> Block:
    """A block of one bond. The deal's numbers may be traced."""
    batches, errors, _ = sort_deals([deal], straight=straight)
    if errors:
        raise errors[0]
    return batches[0].block()


class _Flattened(NamedTuple):
    """One table of each deal. Those with the same form can be stacked."""

    tables: Sequence[Any]
    forms: Sequence[int]
    leaves: Sequence[list]

    def stacked(self, rows: list[int], counts: list[int]) -> Any:
        columns = zip(*map(self.leaves.__getitem__, rows), strict=True)
        leaves = [stack(column, counts) if isinstance(_kind(column[0]), _Numbers) else column[0] for column in columns]
        return jax.tree.unflatten(jax.tree.structure(self.tables[rows[0]]), leaves)


def _flattened(tables: Sequence[Any]) -> _Flattened:
    """Many deals share one table, which is then flattened just once."""
    forms: dict[Hashable, int] = {}
    found = {}
    for identity, table in dict(zip(map(id, tables), tables, strict=True)).items():
        leaves, structure = jax.tree.flatten(table)
        found[identity] = forms.setdefault((structure, *map(_kind, leaves)), len(forms)), leaves
    own = list(map(found.__getitem__, map(id, tables)))
    return _Flattened(tables, [form for form, _ in own], [leaves for _, leaves in own])


class _Numbers(NamedTuple):
    shape: tuple[int, ...]


_SCALAR = _Numbers(())


def _kind(leaf: Any) -> Hashable:
    """What two deals' leaves must share to be stacked: a shape if they are numbers, else their value."""
    if isinstance(leaf, float | PerDeal):
        return _SCALAR
    return _Numbers(leaf.shape) if eqx.is_array(leaf) else leaf

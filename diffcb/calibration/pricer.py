"""Prices convertibles and their issuers' straight bonds again and again, at trial values of some keys."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from diffcb.contract.coupons.day_count import years
from diffcb.contract.coupons.schedule import SAME_TIME
from diffcb.contract.dates import rows_of
from diffcb.contract.quotes import StraightBond
from diffcb.deal import Deal, inputs
from diffcb.deal.blocks import Batch, Block, sort_deals
from diffcb.deal.keys import path_of
from diffcb.engines.base import Engine, Wanted
from diffcb.problem.pricing import PricingProblem
from diffcb.risk.price import NOT_FINITE, faults
from diffcb.risk.straight import sort_straight, straight_deal
from diffcb.runtime.devices import described, run_blocks
from diffcb.schema.errors import InputError
from diffcb.schema.values import is_traced

DIRTY, CLEAN, STOCK = range(3)
"""What may be quoted: the last axis of `Prices.values`."""

_NARROW = 4
_OUTLASTS_FIRM = "is after the convertible's, when this credit model winds the firm up, so the bond has no price"
_ISSUER_WIDE = (("bond", "conversion_ratio"), ("bond", "conversion_price"))


class Request(NamedTuple):
    keys: tuple[str, ...]
    wrt: tuple[str, ...]
    is_straight: bool


class Quoted(NamedTuple):
    values: Float[Array, "bonds 3"]
    slopes: Float[Array, "bonds 3 wrt"]
    noise: Float[Array, " bonds"] | None
    notes: dict[str, Bool[Array, " bonds"]]
    faults: dict[str, Bool[Array, " bonds"]]


class Prices(NamedTuple):
    """Values are NaN where there is a fault."""

    values: Float[np.ndarray, "lines 3"]
    slopes: Float[np.ndarray, "lines 3 wrt"]
    noise: Float[np.ndarray, " lines"]  # a simulation's standard error, or NaN
    notes: np.ndarray  # of tuples of messages
    faults: np.ndarray  # of messages, or None

    def take(self, lines: Any) -> "Prices":
        return Prices(*(array[lines] for array in self))


def _moves_straight_bonds(key: str) -> bool:
    path = path_of(key) or (key,)
    return path[0] != "bond" or path in _ISSUER_WIDE


def quoted(block: Block, request: Request, trial: Float[Array, "bonds keys"]) -> Quoted:
    def applies(key: str) -> bool:
        return not request.is_straight or _moves_straight_bonds(key)

    case, count = block.problem, len(request.wrt)
    for index, key in enumerate(request.keys):
        case = inputs.write(case, key, trial[:, index]) if applies(key) else case
    moving = np.flatnonzero([applies(key) for key in request.wrt])
    still = jnp.zeros(count)

    def moved(moves: Array) -> PricingProblem:
        return inputs.moved(case, tuple(request.wrt[index] for index in moving), moves[moving])

    valuation, slopes = None, jnp.zeros((0, len(trial)))
    if request.is_straight:
        floor = functools.partial(block.engine.bond_floor, plan=block.plan, shape=block.shape)
        if count:
            by_key, price = jax.jacfwd(lambda moves: (floor(moved(moves)),) * 2, has_aux=True)(still)
            slopes = by_key.T
        else:
            price = floor(case)
    else:
        if count:
            valuation, slopes = block.engine.value_and_derivatives(moved, count, block.plan, block.shape, Wanted())
        else:
            valuation = block.value(case)
        price = valuation.price

    def quotable(moves: Array) -> tuple[Float[Array, "bonds 3"], ...]:
        changed, dirty = moved(moves), price + moves @ slopes
        stock = changed.market.spot
        if not case.credit.state_is_stock:
            stock = jax.vmap(lambda one, worth: one.credit.quoted_stock(one.today(), worth))(changed, dirty)
        return (jnp.stack([dirty, dirty - block.accrued(changed), stock], axis=1),) * 2

    if count:
        by_key, values = jax.jacfwd(quotable, has_aux=True)(still)
    else:
        by_key, values = jnp.zeros((len(trial), 3, 0)), quotable(still)[0]
    return Quoted(
        values,
        by_key,
        None if valuation is None else valuation.outputs.get("standard_error"),
        ({} if valuation is None else valuation.notes) | jax.vmap(lambda one: one.credit.notes(one.today()))(case),
        faults(case),
    )


_traceable = jax.jit(quoted, static_argnums=1)


class _Repeated(Batch):
    """Bonds picked, perhaps many times over, from a block that was planned just once."""

    whole: Block
    picks: Int[np.ndarray, " lines"]

    def block(self, places: Any = slice(None)) -> Block:
        return rows_of(self.whole, self.picks[places])


class _Narrow(NamedTuple):
    """Stands in for a batch's engine, to ask for small blocks."""

    engine: Engine

    def block_size(self, shape: Any) -> int:
        return min(self.engine.block_size(shape), _NARROW)


def _outlasts(bond: StraightBond, deal: Deal) -> bool:
    return years(bond.maturity, deal.valuation_date) > years(deal.bond.maturity, deal.valuation_date) + SAME_TIME


class Pricer:
    """Its instruments are each deal's convertible, in order, and then the straight bonds.

    `errors` and `notes` are by deal. A deal with an error must not be asked for.
    """

    def __init__(self, deals: Sequence[Deal], keys: tuple[str, ...], *, with_bonds: bool) -> None:
        self.deals, self.keys = list(deals), keys
        self.instruments, owners = list(deals), list(range(len(deals)))
        self.bonds: list[dict[int, int]] = [{} for _ in deals]  # from a place in `market.bonds` to an instrument
        refused: dict[int, InputError] = {}
        for owner, deal in enumerate(deals if with_bonds else ()):
            for place, bond in enumerate(deal.market.bonds):
                if not deal.credit.state_is_stock and _outlasts(bond, deal):
                    refused.setdefault(owner, InputError(f"market.bonds.{place}.maturity", _OUTLASTS_FIRM))
                self.bonds[owner][place] = len(owners)
                self.instruments.append(straight_deal(deal, bond))
                owners.append(owner)

        count = len(deals)
        batches, self.errors, self.notes = sort_deals(deals)
        for batch in batches:
            try:
                for key in keys:
                    inputs.read(batch.problem, key)
            except InputError as error:
                self.errors.update(dict.fromkeys(batch.rows.tolist(), error.with_traceback(None)))
        straights = sort_straight(self.instruments[count:], [deals[owner] for owner in owners[count:]])
        self.errors = {owners[count + row]: error for row, error in straights.errors.items()} | refused | self.errors
        self._batches = [*batches, *(batch._replace(rows=batch.rows + count) for batch in straights.batches)]
        self._batch_of, self._place_of = np.full((2, len(owners)), -1)
        for index, batch in enumerate(self._batches):
            self._batch_of[batch.rows], self._place_of[batch.rows] = index, np.arange(len(batch.rows))
        self._planned: dict[int, Block] = {}

    def __call__(
        self,
        instruments: Int[np.ndarray, " lines"],
        trial: Float[np.ndarray, "lines keys"],
        wrt: tuple[str, ...] = (),
        *,
        is_narrow: bool = False,
    ) -> Prices:
        """With `is_narrow` the blocks are small, which suits a few bonds that are priced many times."""
        count = len(instruments)
        values, slopes, noise = (np.full((count, *shape), np.nan) for shape in ((3,), (3, len(wrt)), ()))
        prices = Prices(values, slopes, noise, np.empty(count, object), np.full(count, None))
        prices.notes.fill(())
        tasks = [
            (batch, self._request(instruments[batch.rows[0]], wrt), trial[batch.rows])
            for batch in self._split(instruments, is_narrow)
        ]
        for lines, result in run_blocks(quoted, tasks):
            if isinstance(result, Exception):
                prices.faults[lines] = described(result)
                continue
            values[lines], slopes[lines] = result.values, result.slopes
            noise[lines] = np.nan if result.noise is None else result.noise
            is_finite = np.isfinite(result.values).all(axis=1) & np.isfinite(result.slopes).all(axis=(1, 2))
            for message, applies in reversed([*result.faults.items(), (NOT_FINITE, ~is_finite)]):
                prices.faults[lines[applies]], values[lines[applies]] = message, np.nan
            for message, applies in result.notes.items():
                for line in lines[applies]:
                    prices.notes[line] += (message,)
        return prices

    @property
    def is_traced(self) -> bool:
        """Whether any number that a price depends on is being differentiated. The quotes are not among them."""
        return any(map(is_traced, jax.tree.leaves([batch.problem for batch in self._batches])))

    def traced(self, instruments: Int[np.ndarray, " lines"], trial: np.ndarray) -> Float[Array, "lines 3"]:
        """The values alone, as a JAX function of the deals' numbers."""
        values = jnp.zeros((len(instruments), 3))
        for batch in self._split(instruments, is_narrow=False):
            request = self._request(instruments[batch.rows[0]], ())
            values = values.at[batch.rows].set(_traceable(batch.block(), request, trial[batch.rows]).values)
        return values

    def _request(self, instrument: int, wrt: tuple[str, ...]) -> Request:
        is_straight = bool(instrument >= len(self.deals))
        # A firm's bond needs the whole engine anyway, so it shares the function that its convertible compiles.
        if not self.instruments[instrument].credit.state_is_stock and all(map(_moves_straight_bonds, self.keys)):
            is_straight = False
        return Request(self.keys, wrt, is_straight)

    def _split(self, instruments: Int[np.ndarray, " lines"], is_narrow: bool) -> Iterator[_Repeated]:
        """Batches whose rows are lines."""
        homes = self._batch_of[instruments]
        for index in np.unique(homes).tolist():
            lines = np.flatnonzero(homes == index)
            home = self._batches[index]
            engine: Any = _Narrow(home.engine) if is_narrow else home.engine
            batch = _Repeated(*home._replace(rows=lines, engine=engine))
            if index not in self._planned:
                self._planned[index] = home.block()
            batch.whole, batch.picks = self._planned[index], self._place_of[instruments[lines]]
            yield batch

"""Prices convertibles and the other quoted instruments again and again, at trial values of some keys."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from diffcb.calibration.claims import Claim
from diffcb.calibration.quotes import Quote
from diffcb.calibration.repricing import Repricing, keys_in, reprice
from diffcb.contract.dates import rows_of
from diffcb.deal import Deal, inputs
from diffcb.deal.blocks import Batch, Block, sort_deals
from diffcb.engines.base import Engine
from diffcb.risk.price import NOT_FINITE
from diffcb.risk.straight import sort_straight
from diffcb.runtime import compiled
from diffcb.runtime.devices import described, run_blocks
from diffcb.schema.errors import InputError
from diffcb.schema.values import is_traced

_NARROW = 4
_traceable = compiled.jit(reprice, static_argnums=1)


class Prices(NamedTuple):
    """A line for each instrument that was asked for. Values are NaN where there is a fault."""

    values: Float[np.ndarray, "lines 3"]
    slopes: Float[np.ndarray, "lines 3 wrt"]
    noise: Float[np.ndarray, " lines"]  # a simulation's standard error, or NaN
    notes: np.ndarray  # of tuples of messages
    faults: np.ndarray  # of messages, or None

    def take(self, lines: Any) -> "Prices":
        return Prices(*(array[lines] for array in self))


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


class Pricer:
    """Its instruments are numbered: each deal's convertible, in order, and then the others that are quoted.

    `quotes`, their `instruments`, `errors` and `notes` are by deal. A deal with an error must not be asked for.
    """

    def __init__(self, deals: Sequence[Deal], quotes: Sequence[Sequence[Quote]], keys: tuple[str, ...]) -> None:
        self.deals, self.quotes, self.keys = deals, quotes, keys
        self.instruments: list[list[int]] = [[] for _ in deals]
        count, others, owners = len(deals), [], []
        for place, own in enumerate(quotes):
            for quote in own:
                if is_other := quote.instrument is not deals[place]:
                    others.append(quote.instrument)
                    owners.append(place)
                self.instruments[place].append(count + len(others) - 1 if is_other else place)

        batches, errors, self.notes = sort_deals(deals)
        for batch in batches:
            try:
                for key in keys:
                    inputs.read(batch.problem, key)
            except InputError as error:
                errors.update(dict.fromkeys(batch.rows.tolist(), error.with_traceback(None)))
        straights = sort_straight(others, [deals[owner] for owner in owners])
        self.errors = {owners[row]: error for row, error in straights.errors.items()} | errors
        self._batches = [*batches, *(batch._replace(rows=batch.rows + count) for batch in straights.batches)]
        self._batch_of, self._place_of = np.full((2, count + len(others)), -1)
        for index, batch in enumerate(self._batches):
            self._batch_of[batch.rows], self._place_of[batch.rows] = index, np.arange(len(batch.rows))
        self._planned: dict[int, Block] = {}
        self._repricings: dict[tuple, tuple[Repricing, list[int], list[int]]] = {}

    def __call__(
        self,
        instruments: Int[np.ndarray, " lines"],
        trial: Float[np.ndarray, "lines keys"],
        wrt: tuple[str, ...] = (),
        *,
        is_narrow: bool = False,
    ) -> Prices:
        """With `is_narrow` the blocks are small, which suits a few bonds that are priced many times."""
        count, tasks, moving = len(instruments), [], {}
        values, slopes, noise = np.full((count, 3), np.nan), np.zeros((count, 3, len(wrt))), np.full(count, np.nan)
        prices = Prices(values, slopes, noise, np.empty(count, object), np.full(count, None))
        prices.notes.fill(())
        for home, batch in self._split(instruments, is_narrow):
            repricing, used, moving[home] = self._repricing(home, wrt)
            tasks.append((batch, repricing, trial[batch.rows][:, used]))
        for lines, result in run_blocks(reprice, tasks):
            if isinstance(result, Exception):
                prices.faults[lines] = described(result)
                continue
            values[lines], noise[lines] = result.values, np.nan if result.noise is None else result.noise
            slopes[lines] = result.slopes @ np.eye(len(wrt))[moving[self._batch_of[instruments[lines[0]]]]]
            is_finite = np.isfinite(result.values).all(axis=1) & np.isfinite(result.slopes).all(axis=(1, 2))
            for message, applies in reversed([*result.faults.items(), (NOT_FINITE, ~is_finite)]):
                prices.faults[lines[applies]], values[lines[applies]] = message, np.nan
            for message, applies in result.notes.items():
                for line in lines[applies]:
                    prices.notes[line] += (message,)
        return prices

    @property
    def is_traced(self) -> bool:
        """Whether any number that an instrument holds is being differentiated. A bond does not hold its quote."""
        return any(map(is_traced, jax.tree.leaves([batch.problem for batch in self._batches])))

    def traced(self, instruments: Int[np.ndarray, " lines"], trial: np.ndarray) -> Float[Array, "lines 3"]:
        """The values alone, as a JAX function of the deals' numbers."""
        values = jnp.zeros((len(instruments), 3))
        for home, batch in self._split(instruments, is_narrow=False):
            repricing, used, _ = self._repricing(home, ())
            values = values.at[batch.rows].set(_traceable(batch.block(), repricing, trial[batch.rows][:, used]).values)
        return values

    def _repricing(self, home: int, wrt: tuple[str, ...]) -> tuple[Repricing, list[int], list[int]]:
        """For one batch, with the places of the keys that it has, among the fitted ones and in `wrt`."""
        if (home, wrt) not in self._repricings:
            problem, is_straight = self._batches[home].problem, bool(self._batches[home].rows[0] >= len(self.deals))
            used, moving = (keys_in(problem, keys, is_straight) for keys in (self.keys, wrt))
            # A firm's bond needs the whole engine anyway, so it shares the function that its convertible compiles.
            is_straight &= problem.credit.state_is_stock or isinstance(problem.credit, Claim)
            repricing = Repricing(tuple(used.values()), tuple(moving.values()), is_straight)
            self._repricings[home, wrt] = repricing, list(used), list(moving)
        return self._repricings[home, wrt]

    def _split(self, instruments: Int[np.ndarray, " lines"], is_narrow: bool) -> Iterator[tuple[int, _Repeated]]:
        """Batches whose rows are lines, each with the number of the batch that its bonds come from."""
        homes = self._batch_of[instruments]
        for index in np.unique(homes).tolist():
            lines, home = np.flatnonzero(homes == index), self._batches[index]
            engine: Any = _Narrow(home.engine) if is_narrow else home.engine
            batch = _Repeated(*home._replace(rows=lines, engine=engine))
            if index not in self._planned:
                self._planned[index] = home.block()
            batch.whole, batch.picks = self._planned[index], self._place_of[instruments[lines]]
            yield index, batch

"""The derivatives of many prices in many keys, each entry of a list apart, from one backward pass for each bond."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from diffcb.deal import Deal, inputs
from diffcb.deal.blocks import Batch, Block, sort_deals
from diffcb.runtime.devices import run_blocks
from diffcb.schema.errors import InputError


class Gradient(NamedTuple):
    price: float  # NaN if there is none
    by_key: dict[str, np.ndarray]  # each with the shape of the key's value


def gradients(deals: Sequence[Deal], moves: Sequence[Mapping[str, ArrayLike]]) -> list[Gradient]:
    """Each deal's price and its gradient in the keys of its `moves`, after those amounts are added to them.

    A key that the price cannot be differentiated in is left as it is, and is absent from the result.
    """
    found = [Gradient(np.nan, {})] * len(deals)
    tasks = []
    for batch in sort_deals(deals).batches:
        amounts = _stacked(batch, [moves[row] for row in batch.rows])
        tasks.append((batch, None, amounts))
    for rows, result in run_blocks(_gradient, tasks):
        if not isinstance(result, Exception):
            prices, by_key = result
            for place, row in enumerate(rows.tolist()):
                own = {key: by_key[key][place] for key in moves[row] if key in by_key}
                found[row] = Gradient(float(prices[place]), own)
    return found


def _stacked(batch: Batch, moves: Sequence[Mapping[str, ArrayLike]]) -> dict[str, Float[np.ndarray, "bonds ..."]]:
    amounts = {}
    for key in {key for own in moves for key in own}:
        try:
            amounts[key] = np.zeros(inputs.read(batch.problem, key).shape)
        except InputError:
            continue
        for place, own in enumerate(moves):
            amounts[key][place] = own.get(key, 0)
    return amounts


def _gradient(block: Block, _: None, moves: dict[str, Array]) -> tuple[Float[Array, " bonds"], dict[str, Array]]:
    # A price depends only on its own bond's numbers, so the gradient of the sum holds every bond's.
    def total(moves: dict[str, Array]) -> tuple[Array, Array]:
        problem = block.problem
        for key, move in moves.items():
            problem = inputs.write(problem, key, inputs.read(problem, key) + move)
        prices = block.value(problem).price
        return prices.sum(), prices

    by_key, prices = jax.grad(total, has_aux=True)(moves)
    return prices, by_key

"""The price of one deal, as a JAX function."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from diffcb.deal import Deal
from diffcb.deal.blocks import Block, block_of
from diffcb.numerics.tracing import depends_on
from diffcb.problem.pricing import PricingProblem
from diffcb.runtime.compiled import jit
from diffcb.schema.errors import InputError
from diffcb.schema.values import is_traced

NOT_FINITE = "the inputs are too extreme for this engine to give a price"


def price(deal: Deal) -> Float[Array, ""]:
    """The dirty price, in percent of face. It works under `jit`, `grad` and `vmap`.

    A deal that cannot be valued raises `InputError`. While its numbers are being traced nothing can be raised, so the
    price and its gradients are then NaN.
    """
    result, found = _price(block_of(deal))
    if not is_traced(result):
        for message, applies in (*found.items(), (NOT_FINITE, ~jnp.isfinite(result))):
            if applies:
                key, _, cause = message.rpartition(": ")
                raise InputError(key, cause)
    return result


def faults(problem: PricingProblem) -> dict[str, Bool[Array, " bonds"]]:
    """Why some bonds have no price, by message."""

    def of_one(one: PricingProblem) -> dict[str, Array]:
        today = one.today()
        found = one.credit.faults(today) | {"equity: the volatility is not positive": ~(today.volatility > 0)}
        at_market = functools.partial(one.equity.volatility_over, today.t, one.maturity, one.market.spot)
        if not one.equity.reads_market and depends_on(at_market, 0.3):
            found["equity: the model uses market.volatility, so its class must set reads_market"] = jnp.array(True)
        return found

    return jax.vmap(of_one)(problem)


@jit
def _price(block: Block) -> tuple[Array, dict[str, Array]]:
    found = {message: applies[0] for message, applies in faults(block.problem).items()}
    result = block.value().price[0]
    for applies in found.values():
        result = result * jnp.where(applies, jnp.nan, 1)
    return result, found

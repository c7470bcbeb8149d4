"""What the rest of the package asks of an engine.

An engine works in two halves. On the host it looks at dates, picks each bond's `shape` and builds a `plan` of
arrays for a block of bonds that share one. Under `jit` it values the block. A shape is hashable, and depends on a
bond's times and on what its clauses ask for, never on the stock, a volatility, a rate or a hazard. So a price is the
same under `jit` and in any book, and is smooth in those.
"""

import abc
from collections.abc import Callable, Hashable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from diffcb.contract.dates import ContractDates
from diffcb.problem.pricing import Models, PricingProblem
from diffcb.schema.errors import InputError
from diffcb.schema.fields import Table

ENDINGS = ("conversion", "call", "put", "default", "redemption")


class Wanted(NamedTuple):
    """The costly parts of a valuation that are asked for."""

    greeks: bool = False
    endings: bool = False  # `expected_life`, and `probability_conversion` and so on for each of `ENDINGS`
    is_quick: bool = False  # whether compiling matters more than running, and than derivatives in reverse mode


class Valuation(NamedTuple):
    """`slope`, `curvature` and `tomorrow` may be None unless Greeks are wanted or the state is not the stock."""

    price: Float[Array, " bonds"]
    slope: Float[Array, " bonds"] | None  # of the price in the state
    curvature: Float[Array, " bonds"] | None
    tomorrow: Float[Array, " bonds"] | None  # the price one day on, at the same state, plus any coupon paid
    outputs: dict[str, Float[Array, " bonds"]]  # further columns, such as `standard_error`
    notes: dict[str, Bool[Array, " bonds"]]  # each with the bonds that it applies to


def unless_lost(price: Float[Array, "..."], error: Float[Array, "..."]) -> Float[Array, "..."]:
    """NaN, which callers refuse, if the method's own estimate of its error leaves nothing of the price."""
    return price * jnp.where(error > jnp.maximum(jnp.abs(price) / 5, 10), jnp.nan, 1)


class Engine(Table):
    """Its fields are settings: each combination compiles anew. `example` is any one of the deals at hand, all of which
    have the same classes of model and the same static fields."""

    needs_fusion_emitters: ClassVar[bool] = False
    """JAX 0.10 has two code generators for the CPU. The older compiles in half the time, but runs some loops slowly."""

    parts: ClassVar[frozenset[str]] = frozenset()
    """The parts of the problem that it lets clauses amend. A deal whose clauses amend any other is refused."""

    def objection(self, example: Models) -> InputError | None:
        """Why this engine cannot value deals with these models, if it cannot."""
        return None

    def notes(self, contract: ContractDates, example: Models) -> dict[str, Bool[np.ndarray, " bonds"]]:
        """What this engine approximates or leaves out, each with the bonds that it applies to."""
        return {}

    @abc.abstractmethod
    def shapes(self, contract: ContractDates, example: Models) -> Sequence[Hashable | InputError]:
        """Each bond's shape, or the reason that it is refused."""

    @abc.abstractmethod
    def plan(self, contract: ContractDates, shape: Any) -> Any:
        """NumPy arrays with a leading axis of bonds, whose other axes depend only on `shape` and the padded lists."""

    def block_size(self, shape: Any) -> int:
        """How many bonds of this shape one CPU core should value at once."""
        return 1

    def is_quick(self, problem: PricingProblem, shape: Any) -> bool:
        """Whether a block has so few bonds that compiling matters more than running."""
        return len(problem.maturity) < self.block_size(shape)

    @abc.abstractmethod
    def value(self, problem: PricingProblem, plan: Any, shape: Any, wanted: Wanted) -> Valuation:
        """It must be differentiable in `problem`, forwards, and in reverse unless `wanted.is_quick`."""

    @abc.abstractmethod
    def bond_floor(self, problem: PricingProblem, plan: Any, shape: Any) -> Float[Array, " bonds"]:
        """The value without conversion, calls or puts."""

    def ladder(
        self, problem: PricingProblem, plan: Any, shape: Any, spots: Float[Array, "bonds rungs"]
    ) -> tuple[Float[Array, "bonds rungs"], Bool[Array, "bonds rungs"]]:
        """Prices at other spots from one solve, and which of them are as good as a solve of their own."""
        return jnp.zeros_like(spots), jnp.zeros(spots.shape, bool)

    def value_and_derivatives(
        self,
        moved: Callable[[Float[Array, " inputs"]], PricingProblem],
        inputs: int,
        plan: Any,
        shape: Any,
        wanted: Wanted,
    ) -> tuple[Valuation, Float[Array, "inputs bonds"]]:
        """The valuation of `moved(0)`, and the derivatives of its price in each entry of the argument."""

        def price(move: Array) -> tuple[Array, Valuation]:
            valuation = self.value(moved(move), plan, shape, wanted)
            return valuation.price, valuation

        def along(direction: Array) -> tuple[Valuation, Array]:
            _, derivative, valuation = jax.jvp(price, (jnp.zeros(inputs),), (direction,), has_aux=True)
            return valuation, derivative

        if not wanted.is_quick:
            return jax.vmap(along, out_axes=(None, 0))(jnp.eye(inputs))
        # One direction after another repeats the price, but takes a quarter less to trace and compile.
        valuations, derivatives = jax.lax.map(along, jnp.eye(inputs))
        return jax.tree.map(lambda repeats: repeats[0], valuations), derivatives

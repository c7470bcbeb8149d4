"""A tree laid out for reading, as the papers print theirs."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from diffcb.deal import Deal
from diffcb.deal.blocks import Block, block_of
from diffcb.engines.tree.branching import branching_of
from diffcb.engines.tree.engine import Tree
from diffcb.engines.tree.plan import Plan
from diffcb.engines.tree.rights import NodeEndings
from diffcb.engines.tree.rollback import BONDS, Rollback
from diffcb.problem.pricing import PricingProblem
from diffcb.risk.price import price
from diffcb.runtime.compiled import jit
from diffcb.schema.errors import InputError

if TYPE_CHECKING:
    import polars as pl

_MOST_STEPS = {1: 2000, 2: 100}
_NEGLIGIBLE = 1e-13
_ORDER = ("step", "time", "stock", "rate", "probability", "default_probability", "conversion_value", "hold", "value")


def tree_nodes(deal: Deal) -> "pl.DataFrame":
    """One row for each node of a deal's tree that can be reached, by step, then falling rate, then falling stock.

    `probability` is the chance of getting there without default, whatever is decided on the way. `default_probability`
    is that of the step which starts there. `hold` is the value if the bond lives on. `decision` is the likeliest of
    hold, conversion, call, put, default and redemption; a holder who is called and converts counts as conversion.
    """
    import polars as pl

    columns = _columns(deal)
    chances = np.stack([columns.pop(ending) for ending in NodeEndings._fields])
    choice = np.concatenate([1 - chances.sum(axis=0, keepdims=True), chances]).argmax(axis=0)
    choice[-1][choice[-1] == 0] = len(NodeEndings._fields) + 1
    columns["decision"] = np.array(["hold", *NodeEndings._fields, "redemption"])[choice]
    is_reached = np.abs(columns["probability"][:, ::-1, ::-1]) > _NEGLIGIBLE
    table = pl.DataFrame({name: columns[name][:, ::-1, ::-1][is_reached] for name in (*_ORDER, "decision")})
    is_inside = pl.col("step") < pl.col("step").max()
    return table.with_columns(pl.when(is_inside).then(pl.col(name)) for name in ("rate", "default_probability"))


def tree_defaults(deal: Deal) -> "pl.DataFrame":
    """For each step of a deal's tree: the `time` at which it ends, the chance of default in it as seen from today
    (`unconditional`) and given survival until it starts (`conditional`), and the chance of `survival` to its end."""
    import polars as pl

    columns = _columns(deal)
    arriving = columns["probability"] * (1 - columns["default"])
    survival = arriving.sum(axis=(1, 2))
    # Summing the defaults themselves, and not differencing survival, keeps the digits of tiny probabilities.
    by_hazard = (arriving * columns["default_probability"]).sum(axis=(1, 2))[:-1]
    at_barrier = (columns["probability"] * columns["default"]).sum(axis=(1, 2))
    defaults = by_hazard + at_barrier[1:]
    defaults[0] += at_barrier[0]
    steps = {"step": columns["step"][1:, 0, 0], "time": columns["time"][1:, 0, 0], "unconditional": defaults}
    return pl.DataFrame(steps | {"conditional": defaults / np.append(1, survival[1:-1]), "survival": survival[1:]})


def _columns(deal: Deal) -> dict[str, np.ndarray]:
    """Arrays of layers × rates × stocks."""
    if not isinstance(deal.engine, Tree):
        raise InputError("engine.model", "must be tree for a deal to have nodes")
    block = block_of(deal)
    shape: Any = block.shape
    if shape.steps > _MOST_STEPS[shape.factors]:
        raise InputError(
            "engine.steps", f"must be at most {_MOST_STEPS[shape.factors]} to list the nodes, got {shape.steps}"
        )
    price(deal)  # It raises whatever is wrong with the deal's numbers.
    return {name: np.array(array[0]) for name, array in _laid_out(block).items()}


@jit
def _laid_out(block: Block) -> dict[str, Array]:
    shape: Any = block.shape
    engine: Any = block.engine

    def of_one(problem: PricingProblem, plan: Plan) -> dict[str, Array]:
        tree = branching_of(problem, plan, shape.steps, engine.scheme)
        rollback, nodes = Rollback(tree, plan, shape), jnp.arange(shape.steps + 1)
        earlier = rollback.run(lambda step, transition, layer, seen: (seen, layer), None)[2]
        layers = jax.tree.map(lambda first, last: jnp.append(first, last[None], 0), earlier, rollback.at_maturity())

        def forwards(here: Array, at: tuple[Array, Array]) -> tuple[Array, Array]:
            transition = tree.transition(at[0])
            _, spread = jax.vjp(lambda values: rollback.survivors_mean(at[0], transition, values), here)
            (there,) = spread(here * (1 - at[1]) * transition.survival)
            return there, there

        rows, width = tree.layer_shape
        root = jnp.zeros((rows, width)).at[rows // 2, width // 2].set(1)
        _, reached = lax.scan(forwards, root, (nodes[:-1], layers.endings.default[:-1]))

        def described(node: Array) -> dict[str, Array]:
            now, credit, step = tree.market_state(node), tree.problem.credit, jnp.minimum(node, shape.steps - 1)
            transition = tree.transition(step)
            columns = {
                "step": node,
                "time": node * tree.span,
                "stock": credit.stock(now),
                "rate": -jnp.log(transition.discount) / tree.span - credit.extra_discount(now),
                "default_probability": 1 - transition.survival,
                "conversion_value": credit.conversion_value(now),
            }
            return {name: jnp.broadcast_to(column, (rows, width)) for name, column in columns.items()}

        values = {"probability": jnp.append(root[None], reached, 0), "hold": layers.hold, "value": layers.values.value}
        return jax.vmap(described)(nodes) | values | layers.endings._asdict()

    return jax.vmap(of_one, axis_name=BONDS)(block.problem, block.plan)

"""Reads values where the state jumps to, between nodes and between layers of the conversion ratio."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from diffcb.engines.lattice.ratios import RatioLayers
from diffcb.numerics.interpolation import entries, lagrange_weights, piece_of

stored = lax.optimization_barrier


class JumpStencil(eqx.Module):
    """For each node and layer of the ratio."""

    first: Int[Array, "#nodes #ratios 1 bonds"]  # of the four nodes around it
    weights: list[Float[Array, "#nodes #ratios 1 bonds"]]  # of those
    layer_weights: Float[Array, "ratios #nodes #ratios 1 bonds"] | None  # None if each layer stays in itself
    # Whether `layer_weights` are by the node that is reached, not the one that is left.
    mixes_first: bool = eqx.field(static=True)

    def read(self, values: Float[Array, "nodes layers factor bonds"], ratios: int) -> Array:
        _, layers, factor, bonds = values.shape
        values = values.reshape(len(values), ratios, -1, bonds)

        def between_nodes(values: Array) -> Array:
            return _weighed(self.weights, values, self.first)

        if self.layer_weights is None:
            found = between_nodes(values)
        elif self.mixes_first:
            found = between_nodes(stored(sum(w * values[:, k, None] for k, w in enumerate(self.layer_weights))))
        else:
            found = sum(w * between_nodes(values[:, k, None]) for k, w in enumerate(self.layer_weights))  # type: ignore[assignment]
        return found.reshape(-1, layers, factor, bonds)


def _weighed(weights: list[Array], values: Array, first: Array) -> Array:
    """Stored, since a loop that gathers is not vectorised."""
    return stored(sum(weight * entries(values[k:], first) for k, weight in enumerate(weights)))


def stencil_of(
    states: Float[Array, "nodes 1 1 bonds"],
    lowest: Int[Array, "*bonds"] | int,
    layers: RatioLayers | None,
    state: Float[Array, "#nodes #ratios 1 bonds"],
    adjustment: Float[Array, "#nodes ratios 1 bonds"] | None,
    mixes_first: bool = False,
) -> JumpStencil:
    """By a cubic between the nodes, and by a line beyond them."""
    knots, point = lax.stop_gradient(states), stored(lax.stop_gradient(state))
    first = stored(jnp.clip(piece_of(point, knots) - 1, lowest, len(states) - 4))

    def weights_at(point: Array) -> list[Array]:
        under, over = (point - near[0]) / (near[1] - near[0]), (point - near[2]) / (near[3] - near[2])
        lines: Any = (1 - under, under, 0, 0), (0, 0, 1 - over, over)
        each = zip(lagrange_weights(point, near), *lines, strict=True)
        return [jnp.where(under < 0, low, jnp.where(over > 1, high, cubic)) for cubic, low, high in each]

    unit = stored(1 / (point + knots[0]))  # so that no product overflows
    near = [stored(entries(knots[k:], first) * unit) for k in range(4)]
    weights, slopes = jax.tree.map(stored, jax.jvp(weights_at, (point * unit,), (unit,)))
    # The nodes move so smoothly that moving the point against them gives the same derivatives, for far less.
    moved = stored(state - lax.stop_gradient(state) - _weighed(weights, states - knots, first))
    weights = [weight + slope * moved for weight, slope in zip(weights, slopes, strict=True)]
    if layers is None or adjustment is None:
        return JumpStencil(first, weights, None, False)
    return JumpStencil(first, weights, stored(layers.weights(adjustment)), mixes_first)

"""A block's two nested grids, and the extrapolation from them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from diffcb.engines.lattice.grid import StockGrid
from diffcb.engines.lattice.mesh import Mesh, meshes_of
from diffcb.engines.lattice.plan import Plan, Shape
from diffcb.engines.lattice.ratios import layers_in_range
from diffcb.problem.pricing import PricingProblem

_PADDING_GAP = 1e-4  # Nodes must differ, but should not stray to where a model has no answer.


class NestedGrids(NamedTuple):
    problem: PricingProblem  # with its models fitted to the fine grid's times
    shape: Shape
    coarse: Mesh
    fine: Mesh

    @classmethod
    def of(cls, problem: PricingProblem, plan: Plan, shape: Shape) -> "NestedGrids":
        fine = plan.fine(shape)
        problem = jax.vmap(functools.partial(PricingProblem.fitted, on_grid=True))(problem, fine.time_grid.times)
        set_up = functools.partial(meshes_of, shape=shape, ratios=layers_in_range(problem, shape))
        return cls(problem, shape, *jax.vmap(set_up, out_axes=-1)(problem, plan, fine))

    def solved(self, solve: Callable[[StockGrid], Any], is_quick: bool) -> list[Any]:
        """Its results on the coarse grid and on the fine one.

        If `is_quick`, the coarse grid is padded to the fine one's size, and `solve` is traced and compiled just once.
        The count of steps is then traced, so the results have no derivatives in reverse mode.
        """
        problem, shape, coarse, fine = self
        if not is_quick or shape.factor_nodes:
            return [solve(StockGrid(problem, shape, mesh)) for mesh in (coarse, fine)]
        lowest, steps = jnp.array([len(fine.states) - len(coarse.states), 0]), jnp.array([1, 2]) * shape.steps
        meshes = jax.tree.map(_stacked, _with_nodes_of(fine, coarse), fine)
        both = lax.map(lambda each: solve(StockGrid(problem, shape, *each)), (meshes, lowest, steps))
        return [jax.tree.map(lambda array, index=index: array[index], both) for index in range(2)]


def extrapolated(coarse: Any, fine: Any) -> Any:
    return jax.tree.map(lambda rough, better: better + (better - rough) / 3, coarse, fine)


def _with_nodes_of(fine: Mesh, coarse: Mesh) -> Mesh:
    """The coarse mesh, with as many more nodes just below its lowest as make up the number."""
    places = np.arange(len(coarse.states) - len(fine.states), len(coarse.states))
    states = coarse.states[np.maximum(places, 0)] * np.exp(_PADDING_GAP * np.minimum(places, 0))[:, None, None, None]
    return coarse._replace(states=states)


def _stacked(short: Array, long: Array) -> Array:
    """The shorter one repeats its last time or step, so that both end at maturity."""
    missing = jnp.broadcast_to(short[-1:], (len(long) - len(short), *short.shape[1:]))
    return jnp.concatenate([short, missing, long]).reshape(2, *long.shape)

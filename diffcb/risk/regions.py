"""Where, in time and in the stock, the bond ends."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from diffcb.deal import Deal
from diffcb.deal.blocks import Block, block_of
from diffcb.deal.keys import replace
from diffcb.engines.base import Wanted
from diffcb.engines.lattice.boundaries import best_offer, bounds_of
from diffcb.engines.lattice.engine import Lattice
from diffcb.engines.lattice.grid import StockGrid
from diffcb.engines.lattice.mesh import Step
from diffcb.engines.lattice.nested import NestedGrids
from diffcb.engines.lattice.nodes import reaches
from diffcb.engines.lattice.readout import on_line
from diffcb.engines.lattice.rollback import NodeValues, roll_back
from diffcb.runtime.compiled import call

REGIONS = ("hold", "convert", "call", "put", "default")
_SAME_VALUE = 1e-7


def exercise_regions(
    deal: Deal,
) -> tuple[Float[np.ndarray, " times"], Float[np.ndarray, " nodes"], Int[np.ndarray, "times nodes"]]:
    """Times after today, share prices, and an index into `REGIONS` at each, for today's rate, count and ratio.

    A holder who converts because the bond is called is in the call's region.
    """
    engine = deal.engine if isinstance(deal.engine, Lattice) and deal.engine.nodes else Lattice(nodes=240, steps=240)
    block, devices = block_of(replace(deal, {"engine": engine})), tuple(jax.local_devices()[:1])
    (times,), (parity,), (regions,) = call(_regions, devices, block, None, is_quick=True)
    # The grid of a bond that does not convert has a parity of 100 at today's stock price.
    at_par = deal.conversion_price if deal.bond.converts else deal.market.spot
    listed = slice(int("wipe_out" in block.problem.parts), None)  # Failed shares have the lowest node.
    return times, parity[listed] / 100 * at_par, regions[:, listed]


def _regions(block: Block, _: None) -> tuple[Array, Array, Array]:
    shape: Any = block.shape
    grids = NestedGrids.of(block.problem, block.plan, shape)
    grid, layer = StockGrid(grids.problem, shape, grids.fine), block.plan.first_layer

    def observe(step: Step, carried: NodeValues) -> Array:
        rights, shares = grid.rights_at(step + 1), grid.shares_after(step)
        offers = best_offer(rights.calls, shares.parity, 1), best_offer(rights.puts, shares.parity, -1)
        if_converted = bounds_of(rights, shares, has_puts=False)[0]
        value, conversion, call, put = (on_line(grid, layer, v) for v in (carried.values, if_converted, *offers))
        is_open, barrier = grid.schedule.is_decision[step + 1], grid.mesh.barrier
        found = {
            "default": jnp.zeros_like(is_open) if barrier is None else reaches(grid.states[:, 0, 0], barrier, -1),
            "put": is_open & (value <= put + _SAME_VALUE),
            "call": is_open & (value >= call - _SAME_VALUE),
            "convert": is_open & (value <= conversion + _SAME_VALUE),
        }
        return jnp.select(jnp.broadcast_arrays(*found.values()), [REGIONS.index(name) for name in found], 0)

    parity = on_line(grid, layer, grid.shares(jnp.asarray(0), 0).parity)
    return grid.schedule.times[1:].T, parity.T, jnp.moveaxis(roll_back(grid, Wanted(), observe).observed, -1, 0)

"""What a lowered program asks of an accelerator, read off its StableHLO with no device at hand."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxlib.mlir import ir

from diffcb.deal.blocks import Block
from diffcb.runtime.compiler import on_buffers
from diffcb.runtime.packing import Packed

_MOVES = {
    *("broadcast_in_dim", "concatenate", "constant", "dynamic_slice", "dynamic_update_slice", "iota"),
    *("optimization_barrier", "pad", "reshape", "reverse", "slice", "transpose"),
}


class Workload(NamedTuple):
    """Before XLA fuses anything. Of two branches, the longer counts."""

    iterations: int = 0  # of innermost loops, each of which waits for the one before
    elements: int = 0  # in the results of all operations, other than those that only move data
    open_loops: int = 0  # loops that end on a condition, whose bodies count once


def workload(function: Callable, one: Block, setting: Hashable, bonds: int, platform: str = "cuda") -> Workload:
    """Of `function(block, setting)`, for a block of so many bonds like this one."""
    packed = Packed.of((one,), np)
    shapes = {kind: jax.ShapeDtypeStruct((bonds, part.shape[1]), part.dtype) for kind, part in packed.buffers.items()}
    traced = jax.jit(on_buffers(function, setting, dataclasses.replace(packed, buffers=shapes))).trace(shapes)
    return workload_of(traced.lower(lowering_platforms=(platform,)))


def workload_of(lowered: jax.stages.Lowered) -> Workload:
    module: Any = lowered.compiler_ir("stablehlo")
    functions = {each.name.value: each.regions[0] for each in module.body.operations if each.regions}

    @functools.cache
    def of_function(name: str) -> Workload:
        return of_region(functions[name])

    def of_region(region: Any) -> Workload:
        return Workload(*map(sum, zip(*(of_operation(each.operation) for each in region.blocks[0]), strict=True)))

    def of_operation(operation: Any) -> Workload:
        if operation.name == "func.call":
            return of_function(operation.attributes["callee"].value)
        if operation.name in ("stablehlo.case", "stablehlo.if"):
            return max(map(of_region, operation.regions))
        if operation.name == "stablehlo.while":
            body, trips = of_region(operation.regions[1]), _trips(operation)
            count = 1 if trips is None else trips
            return Workload(count * max(body.iterations, 1), count * body.elements, body.open_loops + (trips is None))
        results = () if operation.name.removeprefix("stablehlo.") in _MOVES else operation.results
        return Workload(0, sum(math.prod(getattr(result.type, "shape", ())) for result in results))

    return of_function("main")


def _trips(loop: Any) -> int | None:
    """JAX lowers a scan to a loop whose counter starts at zero and is compared with a constant."""
    condition = list(loop.regions[0].blocks[0])
    if [each.operation.name for each in condition] != ["stablehlo.constant", "stablehlo.compare", "stablehlo.return"]:
        return None
    limit = condition[0].attributes["value"]
    return int(ir.DenseIntElementsAttr(limit)[0]) if isinstance(limit, ir.DenseIntElementsAttr) else None

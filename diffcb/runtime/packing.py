"""A tree of arrays as one buffer for each type, so that it crosses to or from a device in a few copies.

Each copy also gives up the interpreter's lock, and while other threads read a book it takes milliseconds to regain.
"""

import dataclasses
import math
from collections import defaultdict
from typing import Any

import jax


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """Every array has a leading axis of bonds."""

    buffers: dict[str, Any]
    layout: tuple[tuple[str, tuple[int, ...]], ...] = dataclasses.field(metadata={"static": True})
    structure: Any = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, tree: Any, library: Any) -> "Packed":
        """`library` is NumPy, or its twin in JAX."""
        leaves, structure = jax.tree.flatten(tree)
        columns = defaultdict(list)
        for leaf in leaves:
            columns[leaf.dtype.char].append(leaf.reshape(len(leaf), math.prod(leaf.shape[1:])))
        buffers = {kind: library.concatenate(parts, axis=1) for kind, parts in columns.items()}
        return cls(buffers, tuple((leaf.dtype.char, leaf.shape[1:]) for leaf in leaves), structure)

    @property
    def bonds(self) -> int:
        return len(next(iter(self.buffers.values())))

    def tree(self) -> Any:
        leaves, used = [], dict.fromkeys(self.buffers, 0)
        for kind, shape in self.layout:
            start, used[kind] = used[kind], used[kind] + math.prod(shape)
            leaves.append(self.buffers[kind][:, start : used[kind]].reshape(self.bonds, *shape))
        return jax.tree.unflatten(self.structure, leaves)

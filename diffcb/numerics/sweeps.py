"""The recurrences of a tridiagonal solve, each from one end of the first axis to the other.

Each row is a function of the row before it. A CPU applies them one by one. But each family of functions here is closed
under composition, so an accelerator composes them by recursive doubling (Stone, 1973; Kogge and Stone, 1973), in
log₂(rows) levels with no loop. That is the same arithmetic in another order, bounds and all.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from diffcb.numerics.platforms import by_platform

try:
    from jax.experimental.xla_metadata import set_xla_metadata
except ImportError:  # It only makes JAX 0.10 faster.
    set_xla_metadata = None  # type: ignore[assignment]

Rows = Float[Array, "rows ..."]
RowReader = Callable[[int], Array]
"""Gives a rule the current row of its nth array, or the row before."""


def within(value: Array, floor: Array | float, cap: Array | float) -> Array:
    """The floor wins. By comparisons, since `maximum` and `minimum` pay for handling NaN."""
    value = jnp.where(value > cap, cap, value)
    return jnp.where(value < floor, floor, value)


class Affine(NamedTuple):
    """x ↦ offset + slope x"""

    offset: Array
    slope: Array

    def __call__(self, x: Array) -> Array:
        return self.offset + self.slope * x

    def after(self, first: "Affine") -> "Affine":
        return Affine(self(first.offset), self.slope * first.slope)


class Bounded(NamedTuple):
    """x ↦ offset + slope x, within a floor and a cap. The floor wins."""

    offset: Array
    slope: Array
    floor: Array
    cap: Array

    def __call__(self, x: Array) -> Array:
        return within(self.offset + self.slope * x, self.floor, self.cap)

    def after(self, first: "Bounded") -> "Bounded":
        ends = self(first.floor), self(jnp.maximum(first.floor, first.cap))
        line = self.offset + self.slope * first.offset, self.slope * first.slope
        return Bounded(*line, jnp.minimum(*ends), jnp.maximum(*ends))


class Rational(NamedTuple):
    """x ↦ offset + slope x / (1 − bend x). In this form compositions neither overflow nor cancel."""

    offset: Array
    slope: Array
    bend: Array

    def __call__(self, x: Array) -> Array:
        return self.offset + self.slope * x / (1 - self.bend * x)

    def after(self, first: "Rational") -> "Rational":
        gain = 1 / (1 - self.bend * first.offset)
        slope, passed = self.slope * gain, first.slope * gain
        return Rational(self.offset + slope * first.offset, slope * passed, first.bend + self.bend * passed)


class Rule(NamedTuple):
    """A recurrence, twice. In the first row, the weight of the row before must be zero."""

    step: Callable[[RowReader, RowReader], Array]  # a row's result; `last(0)` is the result of the row before
    function: Callable[[RowReader, RowReader], Affine | Bounded | Rational]  # the same, as a function of `last(0)`


def sweep(rule: Rule, reverse: bool, rows: Rows, *others: Rows) -> Rows:
    """Replace each row by what `rule` makes of it, of the rows before, and of the `others`, which broadcast."""

    def sequential(rows: Rows, *others: Rows) -> Rows:
        # XLA may lay out axes of length 1 anywhere, and would then copy a whole array just to put them back.
        shapes = tuple((1,) * (rows.ndim - jnp.ndim(array)) + jnp.shape(array) for array in (rows, *others))
        swept = _loop(rule, reverse, shapes, rows, *map(jnp.squeeze, others))
        if jax.__version_info__ >= (0, 11) or set_xla_metadata is None:
            return swept
        # Compile the loop as one kernel, as later versions do unasked. Otherwise each row pays for several launches.
        return set_xla_metadata(swept, xla_cpu_small_call="true", inlineable="false")

    return by_platform(sequential, functools.partial(_doubled, rule, reverse), rows, *others)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _loop(rule: Rule, reverse: bool, shapes: tuple[tuple[int, ...], ...], rows: Rows, *others: Rows) -> Rows:
    count = len(rows)

    def update(done: Array, carry: tuple[Rows, Array]) -> tuple[Rows, Array]:
        (out, last), index = carry, count - 1 - done if reverse else done

        def row(n: int, place: Array = index) -> Array:
            array, (length, *shape) = (out, *others)[n], shapes[n]
            if length > 1:
                array = lax.dynamic_index_in_dim(array, place, allow_negative_indices=False)
            return array.reshape(shape)

        # The first row reads itself in place of a predecessor, with a weight of zero.
        before = jnp.minimum(index + 1, count - 1) if reverse else jnp.maximum(index - 1, 0)
        new = rule.step(row, lambda n: row(n, before) if n else last)
        return lax.dynamic_update_index_in_dim(out, new, index, 0, allow_negative_indices=False), new

    return lax.fori_loop(0, count, update, (rows, jnp.zeros_like(rows[0])))[0]


@functools.partial(jax.jit, static_argnums=(0, 1))
def _doubled(rule: Rule, reverse: bool, *arrays: Rows) -> Rows:
    count, shape = len(arrays[0]), arrays[0].shape

    def earlier(array: Rows, distance: Array | int) -> Rows:
        """Zeros stand before the first row. In every family they are the function that is always zero."""
        padding = [(0, count, 0) if reverse else (count, 0, 0)] + [(0, 0, 0)] * (array.ndim - 1)
        padded = lax.pad(array, jnp.zeros((), array.dtype), padding)
        start = distance if reverse else count - distance
        return lax.dynamic_slice_in_dim(padded, start, count, allow_negative_indices=False)

    def double(carry: tuple, _: None) -> tuple[tuple, None]:
        # Each level is stored. Fused into the next, it would be computed twice over, and so on down.
        functions, reach = lax.optimization_barrier(carry[0]), carry[1]
        return (functions.after(type(functions)(*(earlier(part, reach) for part in functions))), 2 * reach), None

    each = rule.function(arrays.__getitem__, lambda n: earlier(arrays[n], 1))
    each = type(each)(*(jnp.broadcast_to(part, shape) for part in each))
    # A scan, so that a level is traced just once. It is unrolled as it is lowered.
    (whole, _), _ = lax.scan(double, (each, 1), length=max(count - 1, 1).bit_length(), unroll=True)
    return whole(jnp.zeros((), arrays[0].dtype))

"""What tracing tells of a function, at no cost when it runs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

_POINTS, _POINTS_AT_EACH_STATE = 128, 16


def depends_on(function: Callable[[Array], Any], example: ArrayLike) -> bool:
    """Whether any result of `function` is computed from its argument."""
    return jax.eval_shape(lambda: constant_of(lambda x: [function(x)], example)) is None


def constant_of(function: Callable[[Array], Any], example: ArrayLike) -> Any:
    """The result of `function` if it ignores its argument, and otherwise None."""
    try:
        return jax.vmap(function, out_axes=None)(jnp.stack([jnp.asarray(example)] * 2))
    except ValueError:  # A result differs between the two. Any other fault shows again when the function is used.
        return None


def samples_over(function: Callable[[Array, Array], ArrayLike], t: Array, span: Array, state: Array) -> Array:
    """A function of time and state, at even times in the `span` centred on `t`, along a first axis.

    There is one if it ignores time, and there are most if it ignores the state.
    """
    if (constant := constant_of(lambda time: function(time, state), t)) is not None:
        return jnp.asarray(constant)[None]
    count = _POINTS_AT_EACH_STATE if depends_on(lambda moved: function(t, moved), state) else _POINTS
    return jax.vmap(lambda part: jnp.asarray(function(t + part * span, state)))((jnp.arange(count) + 0.5) / count - 0.5)

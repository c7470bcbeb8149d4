"""Normal shocks from scrambled Sobol points, laid out by a Brownian bridge.

Steps come in segments. The leading coordinates of a point fix each segment's sum, and later ones fill the segment in
when it is reached, so a whole path is never held. Each replicate is the same net under its own random digital shift,
which makes replicates independent and unbiased.
"""

import functools
from collections import deque
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

SEGMENT = 16
LEAST_REPLICATES, _MOST_POINTS = 32, 1024
_BITS, _KEPT_BITS = 30, 23


class SobolNet(NamedTuple):
    """One bond's source of shocks. The seed is in these arrays, not in the compiled code."""

    directions: UInt32[np.ndarray, "rows factors digits"]  # a row for each node, and one for the start
    bridge: Float[np.ndarray, "segments segments"]
    first: Int[np.ndarray, ""]  # the first segment that is not all padding
    key: UInt32[np.ndarray, "2"]


def replicates_of(paths: int) -> tuple[int, int]:
    """The number of replicates and of points in each, which make at least `paths`."""
    points = min(_MOST_POINTS, 1 << (paths // LEAST_REPLICATES).bit_length() - 1)
    return -(-paths // points), points


def net_of(times: Float[np.ndarray, " nodes"], today: int, factors: int, paths: int, seed: int) -> SobolNet:
    spans = np.append(np.diff(times), 0).reshape(-1, SEGMENT).sum(axis=1)
    first = today // SEGMENT
    bridge = np.zeros((len(spans), len(spans)), dtype=np.float32)
    bridge[first:, : len(spans) - first] = bridge_matrix(spans[first:])
    directions = _directions((len(times) + 1) * factors, replicates_of(paths)[1], seed)
    key = np.random.SeedSequence(seed).generate_state(2)
    return SobolNet(directions.reshape(len(times) + 1, factors, -1), bridge, np.array(first), key)


def bridge_matrix(spans: Float[np.ndarray, " steps"]) -> Float[np.ndarray, "steps steps"]:
    """The rotation that takes normals, the most telling first, to each step's standardised increment."""
    roots = np.sqrt(spans)
    columns, intervals = [roots], deque([(0, len(spans))])
    while intervals:
        start, end = intervals.popleft()
        if end - start > 1:
            middle = (start + end) // 2
            column = np.zeros_like(roots)
            column[start:middle] = roots[start:middle] / spans[start:middle].sum()
            column[middle:end] = -roots[middle:end] / spans[middle:end].sum()
            columns.append(column)
            intervals += [(start, middle), (middle, end)]
    matrix = np.stack(columns, axis=1)
    return matrix / np.linalg.norm(matrix, axis=0)


@functools.lru_cache(maxsize=16)
def _directions(dimensions: int, points: int, seed: int) -> UInt32[np.ndarray, "dimensions digits"]:
    """Words whose exclusive-ors make up a scrambled net."""
    from scipy.stats import qmc

    sobol = qmc.Sobol(dimensions, bits=_BITS, rng=seed)
    origin, words = sobol.random(1), []
    for digit in range(points.bit_length() - 1):
        words.append(sobol.fast_forward(2**digit - sobol.num_generated).random(1))
    whole = (np.concatenate([origin, *words]) * 2**_BITS).astype(np.uint32)
    return (whole[1:] ^ whole[0]).T


class Draws:
    """The shocks of `replicates` replicates, side by side. Each `stream` is independent of the others."""

    def __init__(self, net: SobolNet, stream: int | Array, replicates: int) -> None:
        key = jax.random.fold_in(jax.random.wrap_key_data(jnp.asarray(net.key), impl="threefry2x32"), stream)
        self._directions = jnp.asarray(net.directions)
        words = jax.random.bits(key, (*self._directions.shape[:2], replicates + 1), jnp.uint32)
        self._shifts, self._salts = words[..., 1:] >> (32 - _BITS), words[:, 0, 0]
        self._segments, self._first = len(net.bridge), net.first
        self._sums = jnp.einsum("st,tfp->sfp", net.bridge, self._normals(0, self._segments), precision="highest")
        self.paths = self._sums.shape[-1]

    def at_start(self) -> Float[Array, "factors paths"]:
        return self._normals(self._segments * SEGMENT, 1)[0]

    def shocks(self, segment: Array) -> Float[Array, "steps factors paths"]:
        inner = self._normals(self._segments - self._first + (segment - self._first) * (SEGMENT - 1), SEGMENT - 1)
        rotation = bridge_matrix(np.ones(SEGMENT)).astype(np.float32)
        normals = jnp.concatenate([self._sums[segment][None], inner])
        return jnp.einsum("st,tfp->sfp", rotation, normals, precision="highest")

    def uniforms(self, segment: Array, count: int) -> Float[Array, "steps count paths"]:
        """Pseudo-random, for events that no bridge would help."""
        key = jax.random.wrap_key_data(lax.dynamic_slice_in_dim(self._salts, segment * 2, 2), impl="threefry2x32")
        return jax.random.uniform(key, (SEGMENT, count, self.paths), jnp.float32)

    def _normals(self, first: int | Array, rows: int) -> Float[Array, "rows factors paths"]:
        directions, shifts = (lax.dynamic_slice_in_dim(a, first, rows) for a in (self._directions, self._shifts))
        digits = directions.shape[-1]
        index, words = jnp.arange(2**digits, dtype=jnp.uint32), shifts[..., None]
        for digit in range(digits):
            words ^= directions[..., digit, None, None] * ((index >> digit) & 1)
        # Single precision is ample for a shock, and its inverse is several times cheaper.
        cells = (words >> (_BITS - _KEPT_BITS)).astype(jnp.int32)
        centred = (2 * cells + 1 - 2**_KEPT_BITS).astype(jnp.float32) / 2**_KEPT_BITS
        return (2**0.5 * lax.erf_inv(centred)).reshape(*words.shape[:2], -1)

"""Splits the change in a price between two markets by cause, by integrating its gradient along the line between them.

With x(s) = old + s (new − old), the part of a key k is ∫ ∂V/∂k (x(s)) (new_k − old_k) ds over [0, 1]. The parts sum to
the change however large the move, and none depends on an order of the keys (Aumann and Shapley's rule).
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from diffcb.deal import Deal
from diffcb.risk.gradient import gradients

_MOST_HALVINGS = 3


class Segment(NamedTuple):
    start: Deal
    moves: dict[str, np.ndarray]  # new less old, by key
    tolerance: float  # in points, for each stretch

    @property
    def moving(self) -> list[str]:
        return [key for key, move in self.moves.items() if move.any()]


class _Point(NamedTuple):
    price: float
    slopes: Float[np.ndarray, " keys"]  # of the price in s, through each key


def integrated(lines: Sequence[Segment]) -> list[dict[str, float]]:
    """Each key's part, by Simpson's rule. A stretch is halved while it misses the change between its ends' prices."""
    points: list[dict[float, _Point]] = [{} for _ in lines]
    parts = [np.zeros(len(line.moves)) for line in lines]
    stretches = [(row, 0.0, 1.0) for row in range(len(lines))]
    for halvings in range(_MOST_HALVINGS + 1):
        wanted = [(row, s) for row, a, b in stretches for s in (a, (a + b) / 2, b) if s not in points[row]]
        for (row, s), point in zip(wanted, _points([(lines[row], s) for row, s in wanted]), strict=True):
            points[row][s] = point
        rough = []
        for row, a, b in stretches:
            first, middle, last = (points[row][s] for s in (a, (a + b) / 2, b))
            own = (b - a) / 6 * (first.slopes + 4 * middle.slopes + last.slopes)
            if abs(last.price - first.price - own.sum()) > lines[row].tolerance and halvings < _MOST_HALVINGS:
                rough += [(row, a, (a + b) / 2), (row, (a + b) / 2, b)]
            else:
                parts[row] += own
        stretches = rough
    return [dict(zip(line.moves, own.tolist(), strict=True)) for line, own in zip(lines, parts, strict=True)]


def _points(places: Sequence[tuple[Segment, float]]) -> Iterator[_Point]:
    moves = [{key: s * move for key, move in line.moves.items()} for line, s in places]
    for (line, _), found in zip(places, gradients([line.start for line, _ in places], moves), strict=True):
        slopes = [np.where(move == 0, 0, found.by_key.get(key, 0) * move).sum() for key, move in line.moves.items()]
        yield _Point(found.price, np.array(slopes))

"""Splits the change in a price between two markets by cause, by integrating its gradient along the line between them.

With x(s) = old + s (new − old), the part of a key k is ∫ ∂V/∂k (x(s)) (new_k − old_k) ds over [0, 1]. The parts sum to
the change however large the move, and none depends on an order of the keys (Aumann and Shapley's rule).
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from diffcb.deal import Deal
from diffcb.risk.gradient import gradients

_NARROWEST = 2**-12  # of the line; what is left over in so short a stretch is a jump of the price
_MOST_POINTS = 97


class Line(NamedTuple):
    start: Deal
    moves: dict[str, np.ndarray]  # new less old, by key
    tolerance: float  # in points, for each stretch


class Attribution(NamedTuple):
    by_key: dict[str, float]  # of the keys that the price has a derivative in; NaN if it fails somewhere on the line
    jumps: float  # of the price, as when the stock crosses a trigger, which no gradient shows


class _Point(NamedTuple):
    price: float
    slopes: Float[np.ndarray, " keys"]  # of the price in s, through each key


def attributed(lines: Sequence[Line]) -> list[Attribution]:
    """By Simpson's rule. The prices at a stretch's ends say exactly how much it missed, so it is halved until close."""
    points: list[dict[float, _Point]] = [{} for _ in lines]
    keys: list[list[str]] = [[] for _ in lines]
    edges = [[0.0, 1.0] for _ in lines]
    wanted = [(row, s) for row in range(len(lines)) for s in (0.0, 0.5, 1.0)]
    while wanted:
        moves = [{key: s * move for key, move in lines[row].moves.items()} for row, s in wanted]
        for (row, s), found in zip(wanted, gradients([lines[row].start for row, _ in wanted], moves), strict=True):
            keys[row] = list(found.by_key) or keys[row]
            slopes = [_along(found.by_key.get(key, np.nan), move) for key, move in lines[row].moves.items()]
            points[row][s] = _Point(found.price, np.array(slopes))
        rows, wanted = dict.fromkeys(row for row, _ in wanted), []
        for row in rows:
            is_used = np.isin(list(lines[row].moves), keys[row])
            misses = {ends: abs(_simpson(points[row], *ends, is_used)[1]) for ends in itertools.pairwise(edges[row])}
            rough = [(a, b) for (a, b), miss in misses.items() if miss > lines[row].tolerance and b - a > _NARROWEST]
            for a, b in sorted(rough, key=misses.__getitem__, reverse=True)[: (_MOST_POINTS - len(points[row])) // 2]:
                edges[row] = sorted([*edges[row], (a + b) / 2])
                wanted += [(row, (3 * a + b) / 4), (row, (a + 3 * b) / 4)]
    return list(map(_attribution, lines, keys, points, edges))


def _attribution(line: Line, keys: list[str], points: dict[float, _Point], edges: list[float]) -> Attribution:
    is_used = np.isin(list(line.moves), keys)
    parts, jumps = np.zeros(len(keys)), 0.0
    for a, b in itertools.pairwise(edges):
        own, miss = _simpson(points, a, b, is_used)
        parts += own
        jumps += miss if b - a <= _NARROWEST or np.isnan(miss) else 0
    return Attribution(dict(zip(keys, parts.tolist(), strict=True)), jumps)


def _along(derivative: np.ndarray | float, move: np.ndarray) -> float:
    return float(np.where(move == 0, 0, derivative * move).sum())


def _simpson(points: dict[float, _Point], a: float, b: float, is_used: np.ndarray) -> tuple[np.ndarray, float]:
    """Each key's part over a stretch, and what they leave of the change in the price."""
    parts = ((b - a) / 6 * (points[a].slopes + 4 * points[(a + b) / 2].slopes + points[b].slopes))[is_used]
    return parts, points[b].price - points[a].price - parts.sum()

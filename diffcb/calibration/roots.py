"""One unknown and one quote, for a whole book at once: scan for brackets, then close them.

A price need not be monotone in the unknown, so the whole range is scanned, and each turn that could hide two roots, or
that sets the range of prices, is followed to its end.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int
from scipy.optimize import elementwise

from diffcb.calibration.pricer import CLEAN, DIRTY, STOCK
from diffcb.calibration.problem import REACHED, Point, Problem, Solved, Trial, error_of, prices_at
from diffcb.calibration.unknowns import Axes
from diffcb.schema.errors import InputError

_SCAN_GAP, _FEWEST_SCANNED, _MOST_SCANNED = 0.75, 14, 25
_EDGE_HALVINGS, _EDGE_HALVINGS_WITH_A_ROOT = 18, 3
_MOST_BRACKETS = 4
_EXACT = 1e-6
_SLOPE_STEP = 5e-3
_WORDS = {DIRTY: "dirty price", CLEAN: "clean price", STOCK: "share price"}


class _Curves:
    """Each problem's miss at every coordinate that was tried. It is NaN where the model has a fault."""

    def __init__(self, problems: Sequence[Problem]) -> None:
        self.pricer = problems[0].pricer
        self.quotes = [problem.quotes[int(problem.root_weights.argmax())] for problem in problems]
        self.axes = Axes(*np.concatenate([problem.axes for problem in problems], axis=1))
        self.tried: list[dict[float, float]] = [{} for _ in problems]
        self.faults: dict[int, str] = {}
        self.noise = np.zeros(len(problems))

    def __call__(self, coordinates: Float[np.ndarray, " lines"], rows: Int[np.ndarray, " lines"]) -> np.ndarray:
        asked = list(zip(rows.astype(int).tolist(), coordinates.tolist(), strict=True))
        if new := [(row, at) for row, at in dict.fromkeys(asked) if at not in self.tried[row]]:
            rows, coordinates = (np.array(part) for part in zip(*new, strict=True))
            trial = Axes(*(part[rows] for part in self.axes)).value(coordinates)
            prices = self.pricer(np.array([self.quotes[row].instrument for row in rows]), trial[:, None])
            np.fmax.at(self.noise, rows, prices.noise)
            for (row, at), values, fault in zip(new, prices.values.tolist(), prices.faults, strict=True):
                quote = self.quotes[row]
                self.tried[row][at] = float((values[quote.column] - quote.target) * quote.points)
                if fault:
                    self.faults.setdefault(row, fault)
        return np.array([self.tried[row][at] for row, at in asked])

    def add(self, trials: Sequence[tuple[int, float]]) -> None:
        if trials:
            rows, coordinates = zip(*trials, strict=True)
            self(np.array(coordinates), np.array(rows))

    def gaps(self, row: int) -> list[tuple[tuple[float, float], tuple[float, float]]]:
        """Neighbouring pairs of a coordinate and its miss."""
        return list(itertools.pairwise(sorted(self.tried[row].items())))

    def brackets(self, row: int) -> list[tuple[float, float]]:
        return [(left, right) for (left, before), (right, after) in self.gaps(row) if before * after < 0]


def find_roots(problems: Sequence[Problem]) -> list[Solved | InputError]:
    if not problems:
        return []
    curves, rows = _Curves(problems), range(len(problems))
    starts, (lows, highs) = curves.axes.coordinate(curves.axes.start), curves.axes.box
    counts = np.clip(np.ceil((highs - lows) / _SCAN_GAP) + 1, _FEWEST_SCANNED, _MOST_SCANNED).astype(int)
    curves.add([(row, at) for row in rows for at in (starts[row], *np.linspace(lows[row], highs[row], counts[row]))])
    _approach_faults(curves)
    _follow_turns(curves)
    iterations = _close_brackets(curves, starts, problems[0].settings.max_iterations or 60)

    choices = [_choice(curves, row, problem) for row, problem in enumerate(problems)]
    trials = [
        (problem, np.array(choice[:1]))
        for problem, choice in zip(problems, choices, strict=True)
        if not isinstance(choice, InputError)
    ]
    points = iter(_points(trials))
    return [
        choice if isinstance(choice, InputError) else Solved(next(points), int(iterations[row]), choice[1])
        for row, choice in enumerate(choices)
    ]


def _points(roots: Sequence[Trial]) -> list[Point]:
    """Only standard errors need these slopes, so they are differences: autodiff would treble the time to compile."""
    trials = [(problem, root + side * _SLOPE_STEP) for problem, root in roots for side in (-1, 0, 1)]
    prices, points = prices_at(trials, (), is_narrow=False), []
    for middle, (problem, root) in zip(range(1, len(trials), 3), roots, strict=True):
        below, above = (middle if any(prices[side].faults) else side for side in (middle - 1, middle + 1))
        run = problem.axes.value(trials[above][1]) - problem.axes.value(trials[below][1])
        slopes = (prices[above].values - prices[below].values)[..., None] / np.where(run > 0, run, np.inf)
        points.append(Point(problem, root, prices[middle]._replace(slopes=slopes)))
    return points


def _approach_faults(curves: _Curves) -> None:
    """Halve the gaps in which prices stop, as they do where a barrier passes the spot."""
    rows = list(curves.faults)
    for halving in range(_EDGE_HALVINGS):
        if halving >= _EDGE_HALVINGS_WITH_A_ROOT:
            rows = [row for row in rows if not curves.brackets(row)]
        curves.add(
            [
                (row, (left + right) / 2)
                for row in rows
                for (left, before), (right, after) in curves.gaps(row)
                if math.isnan(before) != math.isnan(after)
            ]
        )


def _follow_turns(curves: _Curves) -> None:
    turns = []
    for row, tried in enumerate(curves.tried):
        misses = [miss for miss in tried.values() if not math.isnan(miss)]
        ends = () if not misses or curves.brackets(row) else (min(misses), max(misses))
        for ((left, before), (middle, miss)), (_, (right, after)) in itertools.pairwise(curves.gaps(row)):
            if not (before - miss) * (after - miss) > 0:
                continue
            sign, depth = math.copysign(1, before - miss), max(abs(before - miss), abs(after - miss))
            if depth > REACHED and (0 < sign * miss < depth or miss in ends):
                turns.append((left, middle, right, row, sign))
    if turns:
        *bracket, rows, signs = np.array(turns).T
        elementwise.find_minimum(
            lambda at, rows, signs: signs * curves(at, rows),
            bracket,
            args=(rows, signs),
            tolerances={"xatol": 1e-3, "fatol": REACHED / 4},
            maxiter=10,
        )


def _close_brackets(curves: _Curves, starts: np.ndarray, most_iterations: int) -> Int[np.ndarray, " rows"]:
    brackets = []
    for row, start in enumerate(starts):
        nearest = sorted(curves.brackets(row), key=lambda ends: min(abs(end - start) for end in ends))
        brackets += [(*ends, row) for ends in nearest[:_MOST_BRACKETS]]
    iterations = np.zeros(len(starts), int)
    if brackets:
        *ends, rows = np.array(brackets).T
        tolerances = {"xatol": 1e-8, "fatol": _EXACT}
        found = elementwise.find_root(curves, ends, args=(rows,), tolerances=tolerances, maxiter=most_iterations)
        np.maximum.at(iterations, rows.astype(int), found.nit)
    return iterations


def _choice(curves: _Curves, row: int, problem: Problem) -> tuple[float, list[str]] | InputError:
    """The root nearest the start, with what there is to say about the others."""
    coordinates, misses = np.array(sorted(curves.tried[row].items())).T
    values, key, start = problem.axes.value(coordinates), curves.pricer.keys[0], problem.axes.start[0]
    # A simulated price may have steps, which matter little beside its standard error.
    is_near = np.abs(misses) <= max(0.99 * REACHED, 0.1 * curves.noise[row])
    if not is_near.any():
        return _failure(curves, row, problem, values, misses)

    roots = []
    runs = np.split(np.arange(len(values)), np.flatnonzero(np.diff(is_near)) + 1)
    for run in (run for run in runs if is_near[run[0]]):
        best = run[np.abs(misses[run]) <= max(np.abs(misses[run]).min(), _EXACT)]
        roots.append((best[np.abs(values[best] - start).argmin()], run))
    (root, run), *others = sorted(roots, key=lambda found: abs(values[found[0]] - start))
    notes = []
    if others:
        listed = ", ".join(f"{values[other]:.4g}" for other, _ in sorted(others, key=lambda found: found[0]))
        notes.append(f"several values of {key} reach the quote: this is the nearest to the start, besides {listed}")
    if coordinates[run[-1]] - coordinates[run[0]] > 0.2:
        notes.append(f"any {key} from {values[run[0]]:.4g} to {values[run[-1]]:.4g} reaches the quote")
    return coordinates[root], notes


def _failure(curves: _Curves, row: int, problem: Problem, values: np.ndarray, misses: np.ndarray) -> InputError:
    if np.isnan(misses).all():
        return error_of(curves.faults[row])
    quote, key = curves.quotes[row], curves.pricer.keys[0]
    prices, word = quote.target + misses / quote.points, _WORDS[quote.column]
    searched = values[~np.isnan(misses)]
    reach = f"the {word}s that can be reached run from {np.nanmin(prices):.4f} to {np.nanmax(prices):.4f}"
    crossings = np.flatnonzero(misses[:-1] * misses[1:] < 0)
    if not len(crossings):
        cause = f"no {key} from {searched[0]:.6g} to {searched[-1]:.6g} gives a {word} of {quote.target:.4f}"
        return InputError(quote.key, f"{cause}; {reach}")
    at = crossings[np.abs(values[crossings] - problem.axes.start).argmin()]
    step = f"{prices[at]:.4f} at {values[at]:.8g} to {prices[at + 1]:.4f} at {values[at + 1]:.8g}"
    return InputError(quote.key, f"the fit of {key} did not converge: the {word} goes from {step}; {reach}")

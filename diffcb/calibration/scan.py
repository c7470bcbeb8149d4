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

from diffcb.calibration.objective import REACHED, Evaluation, Failure, Objective, Solution, Trial, error_of, prices_at
from diffcb.calibration.quotes import CLEAN, DIRTY, STOCK
from diffcb.calibration.search_space import SearchSpace
from diffcb.schema.errors import InputError

_SCAN_GAP, _FEWEST_SCANNED, _MOST_SCANNED = 0.75, 14, 25
_EDGE_HALVINGS, _EDGE_HALVINGS_WITH_A_ROOT = 18, 3
_MOST_BRACKETS = 4
_EXACT = 1e-6
_MOST_NOISE = 1.0  # points
_SLOPE_STEP = 5e-3
_WORDS = {DIRTY: "dirty price", CLEAN: "clean price", STOCK: "share price"}


class _Curves:
    """Each objective's miss at every coordinate that was tried. It is NaN where the model has a fault."""

    def __init__(self, objectives: Sequence[Objective]) -> None:
        self.pricer = objectives[0].pricer
        counted = [(objective, int(objective.root_weights.argmax())) for objective in objectives]
        self.quotes = [objective.quotes[index] for objective, index in counted]
        self.instruments = np.array([objective.instruments[objective.lines[index]] for objective, index in counted])
        self.space = SearchSpace(*np.concatenate([objective.space for objective in objectives], axis=1))
        self.tried: list[dict[float, float]] = [{} for _ in objectives]
        self.faults: dict[int, str] = {}
        self.noise: list[dict[float, float]] = [{} for _ in objectives]  # a simulation's, by coordinate

    def __call__(self, coordinates: Float[np.ndarray, " lines"], rows: Int[np.ndarray, " lines"]) -> np.ndarray:
        asked = list(zip(rows.astype(int).tolist(), coordinates.tolist(), strict=True))
        if new := [(row, at) for row, at in dict.fromkeys(asked) if at not in self.tried[row]]:
            rows, coordinates = (np.array(part) for part in zip(*new, strict=True))
            trial = SearchSpace(*(part[rows] for part in self.space)).value(coordinates)
            prices = self.pricer(self.instruments[rows], trial[:, None])
            for (row, at), values, noise, fault in zip(new, prices.values, prices.noise, prices.faults, strict=True):
                quote = self.quotes[row]
                self.noise[row][at] = noise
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


def find_roots(objectives: Sequence[Objective]) -> list[Solution | Failure]:
    if not objectives:
        return []
    curves, rows = _Curves(objectives), range(len(objectives))
    starts, (lows, highs) = curves.space.coordinate(curves.space.start), curves.space.box
    counts = np.clip(np.ceil((highs - lows) / _SCAN_GAP) + 1, _FEWEST_SCANNED, _MOST_SCANNED).astype(int)
    curves.add([(row, at) for row in rows for at in (starts[row], *np.linspace(lows[row], highs[row], counts[row]))])
    _approach_faults(curves)
    _follow_turns(curves)
    iterations = _close_brackets(curves, starts, objectives[0].settings.max_iterations or 60)

    choices = [_choice(curves, row, objective) for row, objective in enumerate(objectives)]
    trials = [
        (objective, np.array(choice[:1]))
        for objective, choice in zip(objectives, choices, strict=True)
        if not isinstance(choice, Failure)
    ]
    evaluations = iter(_evaluations(trials))
    return [
        choice if isinstance(choice, Failure) else Solution(next(evaluations), int(iterations[row]), choice[1])
        for row, choice in enumerate(choices)
    ]


def _evaluations(roots: Sequence[Trial]) -> list[Evaluation]:
    """Only standard errors need these slopes, so they are differences: autodiff would treble the time to compile."""
    trials = [(objective, root + side * _SLOPE_STEP) for objective, root in roots for side in (-1, 0, 1)]
    prices, found = prices_at(trials, (), is_narrow=False), []
    for middle, (objective, root) in zip(range(1, len(trials), 3), roots, strict=True):
        below, above = (middle if any(prices[side].faults) else side for side in (middle - 1, middle + 1))
        run = objective.space.value(trials[above][1]) - objective.space.value(trials[below][1])
        slopes = (prices[above].values - prices[below].values)[..., None] / np.where(run > 0, run, np.inf)
        found.append(Evaluation(objective, root, prices[middle]._replace(slopes=slopes)))
    return found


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


def _choice(curves: _Curves, row: int, objective: Objective) -> tuple[float, list[str]] | Failure:
    """The root nearest the start, with what there is to say about the others."""
    coordinates, misses = np.array(sorted(curves.tried[row].items())).T
    values, key, start = objective.space.value(coordinates), curves.pricer.keys[0], objective.space.start[0]
    # A simulated price may have steps, which matter little beside its standard error. Extreme trials have huge ones.
    noise = np.nan_to_num([curves.noise[row][at] for at in coordinates])
    is_near = np.abs(misses) <= np.maximum(0.99 * REACHED, 0.1 * np.minimum(noise, _MOST_NOISE))
    if not is_near.any():
        if np.isnan(misses).all():
            return Failure(error_of(curves.faults[row]))
        return Failure(_unreached(curves, row, objective, values, misses), values[[np.nanargmin(np.abs(misses))]])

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


def _unreached(curves: _Curves, row: int, objective: Objective, values: np.ndarray, misses: np.ndarray) -> InputError:
    quote, key = curves.quotes[row], curves.pricer.keys[0]
    prices, word = (
        quote.target + misses / quote.points,
        "residual" if quote.kind in ("cds", "options") else _WORDS[quote.column],
    )
    searched = values[~np.isnan(misses)]
    reach = f"the {word}s that can be reached run from {np.nanmin(prices):.4f} to {np.nanmax(prices):.4f}"
    crossings = np.flatnonzero(misses[:-1] * misses[1:] < 0)
    if not len(crossings):
        cause = f"no {key} from {searched[0]:.6g} to {searched[-1]:.6g} gives a {word} of {quote.target:.4f}"
        return InputError(quote.key, f"{cause}; {reach}")
    at = crossings[np.abs(values[crossings] - objective.space.start).argmin()]
    step = f"{prices[at]:.4f} at {values[at]:.8g} to {prices[at + 1]:.4f} at {values[at + 1]:.8g}"
    return InputError(quote.key, f"the fit of {key} did not converge: the {word} goes from {step}; {reach}")

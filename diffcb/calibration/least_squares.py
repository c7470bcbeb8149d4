"""Least squares for many problems in step, with fresh starts for those that end badly."""

from collections.abc import Generator, Sequence

import numpy as np

from diffcb.calibration.descent import Descent, has_converged, levenberg_marquardt, size_of, with_optax
from diffcb.calibration.problem import REACHED, Point, Problem, Solved, error_of, points_at
from diffcb.calibration.unknowns import PerUnknown
from diffcb.schema.errors import InputError

_POOR_FIT = 0.5  # points
_FRESH_STARTS = 2
_NEARBY = 2.5  # in coordinates: about a factor of 12

Search = Generator[list[PerUnknown], list[Point], Solved | InputError]


def fit_least_squares(problems: Sequence[Problem]) -> list[Solved | InputError]:
    searches = [_search(problem) for problem in problems]
    wanted = {row: next(search) for row, search in enumerate(searches)}
    outcomes = {}
    while wanted:
        points = iter(points_at([(problems[row], at) for row, trials in wanted.items() for at in trials]))
        for row, trials in list(wanted.items()):
            try:
                wanted[row] = searches[row].send([next(points) for _ in trials])
            except StopIteration as stop:
                outcomes[row] = stop.value
                del wanted[row]
    return [outcomes[row] for row in range(len(problems))]


def _search(problem: Problem) -> Search:
    [best] = yield [problem.axes.coordinate(problem.axes.start)]
    iterations, notes = 0, []
    if not best.fault:
        best, iterations = yield from _descent(best)
    if not _is_good(best) and iterations < _most_iterations(best):
        samples = yield _samples(problem, 8 if best.is_simulated else 16 + 8 * min(len(best.values), 4))
        usable = [sample for sample in samples if not sample.fault and not sample.is_flat]
        for sample in sorted(usable, key=size_of)[:_FRESH_STARTS]:
            point, more = yield from _descent(sample)
            iterations += more
            gain = size_of(best) - size_of(point)
            if has_converged(point) and gain > (0.01 * size_of(point) + REACHED if has_converged(best) else -REACHED):
                best, notes = (
                    point,
                    ["the search from the deal's own values stalled, and this fit is from a fresh start"],
                )
            if _is_good(best):
                break
    if not best.fault and best.worst_miss > _POOR_FIT:
        notes.append(f"the best fit still misses a quote by over {_POOR_FIT} points")
    return _failure(best, iterations) or Solved(best, iterations, notes)


def _most_iterations(point: Point) -> int:
    settings = point.problem.settings
    return settings.max_iterations or (200 if settings.optimiser is None else 2000)


def _descent(point: Point) -> Descent:
    optimiser = point.problem.settings.optimiser
    if optimiser is not None or point.is_simulated:
        return with_optax(point, _most_iterations(point), optimiser)
    return levenberg_marquardt(point, _most_iterations(point))


def _samples(problem: Problem, count: int) -> list[PerUnknown]:
    """Half near the start and half anywhere, the same each time."""
    (low, high), start = problem.axes.box, problem.axes.coordinate(problem.axes.start)
    near = np.maximum(start - _NEARBY, low), np.minimum(start + _NEARBY, high)
    random, size = np.random.default_rng(0), (count // 2, len(start))
    return [*random.uniform(*near, size), *random.uniform(low, high, size)]


def _reaches(point: Point) -> bool:
    return point.worst_miss <= max(REACHED, 0.25 * point.noise)


def _is_good(point: Point) -> bool:
    if not has_converged(point) or point.is_flat:
        return False
    return _reaches(point) if point.problem.should_reach else point.worst_miss <= _POOR_FIT


def _failure(point: Point, iterations: int) -> InputError | None:
    if point.fault:
        return error_of(point.fault)
    problem, keys = point.problem, ", ".join(point.problem.pricer.keys)
    misses = problem.misses(point.prices.values) * (problem.root_weights > 0)
    worst = int(np.abs(misses).argmax())
    values = ", ".join(f"{value:.6g}" for value in point.values)
    nearest = f"the nearest values found, {values}, miss {problem.quotes[worst].key} by {misses[worst]:+.4f} points"
    if point.is_flat:
        return InputError(keys, "no quote that is being fitted depends on this, at the values that were tried")
    if not has_converged(point):
        return InputError(
            keys, f"the fit did not converge in {iterations} iteration{'s' * (iterations != 1)}; {nearest}"
        )
    if problem.should_reach and not _reaches(point):
        return InputError(keys, f"no values were found that reach every quote; {nearest}")
    return None

"""Least squares for many objectives in step, with fresh starts for those that end badly."""

from collections.abc import Generator, Sequence

import numpy as np

from diffcb.calibration.descent import Descent, has_converged, levenberg_marquardt, size_of, with_optax
from diffcb.calibration.objective import (
    MANY_QUOTES,
    REACHED,
    Evaluation,
    Failure,
    Objective,
    Solution,
    error_of,
    evaluate,
)
from diffcb.calibration.search_space import PerUnknown, SearchSpace
from diffcb.schema.errors import InputError

_POOR_FIT = 0.5  # points
_FRESH_STARTS = 2
_NEARBY = 2.5  # in coordinates: about a factor of 12
_RESTARTED = "the search from the deal's own values stalled, and this fit is from a fresh start"


def fit_least_squares(objectives: Sequence[Objective]) -> list[Solution | Failure]:
    searches = [_search(objective) for objective in objectives]
    wanted = {row: next(search) for row, search in enumerate(searches)}
    outcomes = {}
    while wanted:
        evaluations = iter(evaluate([(objectives[row], at) for row, trials in wanted.items() for at in trials]))
        for row, trials in list(wanted.items()):
            try:
                wanted[row] = searches[row].send([next(evaluations) for _ in trials])
            except StopIteration as stop:
                outcomes[row] = stop.value
                del wanted[row]
    return [outcomes[row] for row in range(len(objectives))]


def _search(objective: Objective) -> Generator[list[PerUnknown], list[Evaluation], Solution | Failure]:
    settings, space = objective.settings, objective.space
    most = settings.max_iterations or (200 if settings.optimiser is None else 2000)

    def descent(start: Evaluation) -> Descent:
        if settings.optimiser is not None or start.is_simulated:
            return with_optax(start, most, settings.optimiser)
        return levenberg_marquardt(start, most)

    [best] = yield [space.coordinate(space.start)]
    iterations, notes = 0, []
    if not best.fault:
        best, iterations = yield from descent(best)
    if not _is_good(best) and iterations < most:
        samples = yield _samples(space, 8 if best.is_simulated else 16 + 8 * min(len(best.values), 4))
        usable = [sample for sample in samples if not sample.fault and not sample.is_flat]
        for sample in sorted(usable, key=size_of)[:_FRESH_STARTS]:
            found, more = yield from descent(sample)
            iterations += more
            worthwhile = 0.01 * size_of(found) + REACHED if has_converged(best) else -REACHED
            if has_converged(found) and size_of(best) - size_of(found) > worthwhile:
                best, notes = found, [_RESTARTED]
            if _is_good(best):
                break
    if best.fault:
        return Failure(error_of(best.fault))
    if cause := _shortcoming(best, iterations):
        return Failure(InputError(", ".join(objective.pricer.keys), cause), best.values)
    if best.worst_miss > _POOR_FIT:
        notes.append(f"the best fit still misses a quote by over {_POOR_FIT} points")
    return Solution(best, iterations, notes)


def _samples(space: SearchSpace, count: int) -> list[PerUnknown]:
    """Half near the start and half anywhere, the same each time."""
    (low, high), start = space.box, space.coordinate(space.start)
    near = np.maximum(start - _NEARBY, low), np.minimum(start + _NEARBY, high)
    random, size = np.random.default_rng(0), (count // 2, len(start))
    return [*random.uniform(*near, size), *random.uniform(low, high, size)]


def _is_good(at: Evaluation) -> bool:
    if at.fault or _shortcoming(at, 0):
        return False
    return at.worst_miss <= _POOR_FIT or at.objective.counted >= MANY_QUOTES


def _shortcoming(at: Evaluation, iterations: int) -> str | None:
    """Why this is no fit."""
    objective = at.objective
    worst = int(np.abs(at.misses * (objective.root_weights > 0)).argmax())
    values = ", ".join(f"{value:.6g}" for value in at.values)
    nearest = (
        f"the nearest values found, {values}, miss {objective.quotes[worst].key} by {at.misses[worst]:+.4f} points"
    )
    if at.is_flat:
        return "no quote that is being fitted depends on this, at the values that were tried"
    if not has_converged(at):
        return f"the fit did not converge in {iterations} iteration{'s' * (iterations != 1)}; {nearest}"
    if objective.should_reach and at.worst_miss > max(REACHED, 0.25 * at.noise):
        return f"no values were found that reach every quote; {nearest}"
    return None

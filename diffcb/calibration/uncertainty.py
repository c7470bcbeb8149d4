"""How well the quotes fix the fitted values, from the Jacobian at the fit."""

import numpy as np

from diffcb.calibration.objective import Evaluation
from diffcb.calibration.search_space import PerUnknown

_LOOSE = 0.25
"""A combination is loose if its standard error is more than this share of the values in it."""

_TRIAL_MOVE, _NAMED_SHARE, _MOST_COMBINATIONS = 0.1, 0.03, 3


def uncertainty(fit: Evaluation) -> tuple[PerUnknown, list[str]]:
    """Each unknown's standard error, and notes. It is NaN at a bound, and where the quotes say nothing of the value."""
    objective, pinned = fit.objective, np.flatnonzero(fit.is_pinned)
    bounded = [f"{objective.pricer.keys[index]} is held at its bound of {fit.values[index]:.6g}" for index in pinned]
    if fit.is_pinned.all():
        return np.full(len(pinned), np.nan), bounded
    _, found, free = np.linalg.svd(fit.jacobian[:, ~fit.is_pinned])
    strengths, combinations = np.zeros(len(free)), np.zeros((len(free), len(fit.values)))
    strengths[: len(found)], combinations[:, ~fit.is_pinned] = found, free
    is_unseen = strengths <= 1e-8 * max(strengths[0], 1e-3)
    spreads = _quote_error(fit) / np.where(is_unseen, np.inf, strengths)
    errors = objective.space.slope(fit.coordinates) * np.sqrt(spreads**2 @ combinations**2)
    errors[fit.is_pinned | (is_unseen @ combinations**2 > 1e-8)] = np.nan

    loose = np.flatnonzero(is_unseen | (spreads > _LOOSE))[::-1]
    notes = [_loose(fit, combinations[index], 0 if is_unseen[index] else strengths[index]) for index in loose]
    if len(notes) > _MOST_COMBINATIONS:
        notes[_MOST_COMBINATIONS:] = [f"{len(notes) - _MOST_COMBINATIONS} more combinations are loose"]
    return errors, notes + bounded


def _quote_error(fit: Evaluation) -> float:
    """Of a quote of weight 1: as it was stated, unless the residuals or a simulation's noise show it to be larger."""
    objective = fit.objective
    spare = objective.counted - len(fit.values)
    seen = np.linalg.norm(fit.residuals[: len(objective.quotes)]) / np.sqrt(spare) if spare > 0 else 0
    return max(float(seen), objective.settings.quote_error, fit.noise)


def _loose(fit: Evaluation, combination: PerUnknown, strength: float) -> str:
    lead = combination[np.abs(combination).argmax()]
    moves = _TRIAL_MOVE * combination / lead * fit.objective.space.slope(fit.coordinates)
    named = [
        (fit.objective.pricer.keys[i], moves[i]) for i in np.flatnonzero(np.abs(combination / lead) > _NAMED_SHARE)
    ]
    change = f"only {_TRIAL_MOVE * strength / abs(lead):.2g} points" if strength else "nothing"
    if len(named) == 1:
        return f"{named[0][0]} is loose: moving it by {named[0][1]:.2g} changes the prices by {change}"
    together = " and ".join(f"{key} by {move:+.2g}" for key, move in named)
    return f"not separately identified: moving {together} is a loose combination, which changes the prices by {change}"

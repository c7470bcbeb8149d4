"""From deals to their fits: gives each objective its solver, and reports."""

import contextlib
import dataclasses
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from diffcb.calibration.arbitrage import check_swaps, option_below_default
from diffcb.calibration.implicit import quote_risks, refitted_greeks
from diffcb.calibration.least_squares import fit_least_squares
from diffcb.calibration.objective import REACHED, Evaluation, Failure, Objective, Solution, error_of
from diffcb.calibration.pricer import Pricer, Prices
from diffcb.calibration.quotes import DIRTY, Quote, quotes_of
from diffcb.calibration.scan import find_roots
from diffcb.calibration.search_space import search_space
from diffcb.calibration.settings import Settings
from diffcb.calibration.uncertainty import uncertainty
from diffcb.calibration.unknowns import unknowns_of
from diffcb.deal import Deal, keys
from diffcb.schema.errors import InputError

_REFITS = 2


@dataclasses.dataclass(frozen=True)
class CalibrationResult:
    """One deal's fit. A list is keyed entry by entry, as in `credit.hazards.0`, and `deal` holds it whole."""

    deal: Deal = dataclasses.field(repr=False)  # with the fitted values in it
    values: dict[str, Any]
    standard_errors: dict[str, float | None]  # None at a bound, and where the quotes do not fix the value at all
    residuals: dict[str, float]  # model less market in points, for `convertible`, `bonds.0`, `cds.0` and so on
    max_residual: float | None  # the largest in size, of the quotes whose weight is above zero
    dirty_price: float
    iterations: int
    notes: tuple[str, ...]
    greeks: dict[str, float]  # if they were asked for
    quote_risk: dict[str, float] = dataclasses.field(default_factory=dict)  # likewise, for `cds.0`, `options.0`, ...


Fit = CalibrationResult
"""The name under which it was first released."""


def fit_deals(
    deals: Sequence[Deal], settings: Settings
) -> tuple[list[CalibrationResult | InputError], dict[int, Evaluation]]:
    """Each deal's result or error, and the evaluation at which it was fitted.

    A deal's numbers decide once which of its clauses matter. If the fitted ones decide otherwise, it is fitted again.
    """
    results, fits = _fit_once(deals, settings)
    for _ in range(_REFITS):
        forms = [_form_after(deal, result, settings) for deal, result in zip(deals, results, strict=True)]
        rows = [row for row, deal in enumerate(deals) if deal._form != forms[row]]
        if not rows:
            break
        rows = list(range(len(deals))) if settings.joint else rows
        deals = [deal._in_form(*form) for deal, form in zip(deals, forms, strict=True)]
        again, refits = _fit_once([deals[row] for row in rows], settings)
        for place, row in enumerate(rows):
            results[row] = again[place]
            fits[row] = refits.get(place)
    return results, {row: fit for row, fit in fits.items() if fit is not None}


def _form_after(deal: Deal, result: CalibrationResult | InputError, settings: Settings) -> tuple:
    """That of the fitted deal. If the fit failed, the one that suits any values, as it does when they are traced."""
    if isinstance(result, CalibrationResult):
        return result.deal._form
    forms = [deal._form]
    if deal._clauses:
        with contextlib.suppress(InputError, jax.errors.JAXTypeError):
            starts = {key: float(keys.number_at(deal, key)[0]) for key in unknowns_of(deal, settings.fit)}
            jax.eval_shape(lambda values: forms.append(keys.replace(deal, values)._form), starts)
    return forms[-1]


def _fit_once(deals: Sequence[Deal], settings: Settings) -> tuple[list[CalibrationResult | InputError], dict[int, Any]]:
    found: dict[int, CalibrationResult | InputError] = {}
    groups: dict[tuple[str, ...], dict[int, list[Quote]]] = defaultdict(dict)
    for row, deal in enumerate(deals):
        try:
            unknowns, quotes = unknowns_of(deal, settings.fit), quotes_of(deal, settings)
            if settings.joint and groups and unknowns not in groups:
                raise InputError(", ".join(settings.fit), "a list's length differs from that in the first deal")
            check_swaps(deal, quotes)
            groups[unknowns][row] = quotes
        except InputError as error:
            found[row] = error.with_traceback(None)  # A traceback would keep the whole chunk alive.

    fits: dict[int, Evaluation] = {}
    for unknowns, members in groups.items():
        rows = list(members)
        solutions, errors = _solve(Pricer([deals[row] for row in rows], list(members.values()), unknowns), settings)
        if settings.joint and solutions and (left_out := len(found) + len(errors)):
            solutions[0].notes.append(f"the joint fit leaves out {left_out} of the deals, which have errors")
        found |= {rows[place]: result for place, result in (*errors.items(), *_results(solutions, settings))}
        fits |= {rows[place]: each.best for each in solutions for place in each.best.objective.places}
    return [found[row] for row in range(len(deals))], fits


def _solve(pricer: Pricer, settings: Settings) -> tuple[list[Solution], dict[int, InputError]]:
    errors = dict(pricer.errors)
    usable = [place for place in range(len(pricer.deals)) if place not in errors]
    roots: list[Objective] = []
    others: list[Objective] = []
    for places in [usable] if settings.joint and usable else [[place] for place in usable]:
        try:
            objective = Objective(pricer, places, search_space(pricer.deals[places[0]], settings), settings)
        except InputError as error:
            errors |= dict.fromkeys(places, error.with_traceback(None))
            continue
        is_root = len(pricer.keys) == 1 and objective.should_reach and settings.optimiser is None
        (roots if is_root else others).append(objective)

    solutions = []
    for objective, outcome in zip(roots + others, find_roots(roots) + fit_least_squares(others), strict=True):
        if cause := _error(objective, outcome):
            errors |= dict.fromkeys(objective.places, cause)
        elif isinstance(outcome, Solution):
            solutions.append(outcome)
    return solutions, errors


def _error(objective: Objective, outcome: Solution | Failure) -> InputError | None:
    if isinstance(outcome, Failure):
        return (outcome.nearest is not None and option_below_default(objective, outcome.nearest)) or outcome.error
    best = outcome.best
    if best.fault:
        return error_of(best.fault)
    return option_below_default(objective, best.values) if best.worst_miss > REACHED else None


def _results(solutions: Sequence[Solution], settings: Settings) -> Iterator[tuple[int, CalibrationResult | InputError]]:
    fits = [each.best for each in solutions]
    convertibles = _convertibles(fits)
    greeks = refitted_greeks(fits) if fits and settings.greeks else {}
    risks = quote_risks(fits) if fits and settings.quote_risk else {}
    for fit, iterations, notes in solutions:
        pricer, (errors, doubts) = fit.objective.pricer, uncertainty(fit)
        values, misses = dict(zip(pricer.keys, fit.values.tolist(), strict=True)), iter(fit.misses.tolist())
        for place in fit.objective.places:
            own, priced = [(quote, next(misses)) for quote in pricer.quotes[place]], convertibles[place]
            try:
                if priced.faults:
                    raise error_of(str(priced.faults))
                deal = keys.replace(pricer.deals[place], values)
            except InputError as error:
                yield place, error.with_traceback(None)
                continue
            assumed = dict.fromkeys(quote.note for quote, _ in own if quote.note)
            result = CalibrationResult(
                deal=deal,
                values=dict(values),
                standard_errors={key: None if np.isnan(x) else float(x) for key, x in zip(values, errors, strict=True)},
                residuals={quote.name: miss for quote, miss in own},
                max_residual=max((abs(miss) for quote, miss in own if quote.weight > 0), default=None),
                dirty_price=float(priced.values[DIRTY]),
                iterations=iterations,
                notes=(*notes, *doubts, *assumed, *pricer.notes.get(place, ()), *priced.notes),
                greeks=greeks.get(place, {}),
                quote_risk=risks.get(place, {}),
            )
            yield place, result


def _convertibles(fits: Sequence[Evaluation]) -> dict[int, Prices]:
    """Each deal's convertible at its fit. Those that are quoted have been priced already."""
    found: dict[int, Prices] = {}
    unpriced: dict[int, np.ndarray] = {}
    for fit in fits:
        lines = {instrument: line for line, instrument in enumerate(fit.objective.instruments.tolist())}
        found |= {place: fit.prices.take(lines[place]) for place in fit.objective.places if place in lines}
        unpriced |= {place: fit.values for place in fit.objective.places if place not in lines}
    if unpriced:
        prices = fits[0].objective.pricer(np.array(list(unpriced)), np.array(list(unpriced.values())), is_narrow=True)
        found |= {place: prices.take(line) for line, place in enumerate(unpriced)}
    return found

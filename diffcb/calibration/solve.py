"""From deals to their fits: sorts them into problems, picks each one's solver, and reports."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from diffcb.calibration.implicit import refitted_greeks
from diffcb.calibration.pricer import DIRTY, Pricer, Prices
from diffcb.calibration.problem import Point, Problem, Solved, error_of
from diffcb.calibration.roots import find_roots
from diffcb.calibration.settings import Settings
from diffcb.calibration.uncertainty import uncertainty
from diffcb.calibration.unknowns import axes_of, scalar_keys
from diffcb.deal import Deal, keys
from diffcb.schema.errors import InputError


@dataclasses.dataclass(frozen=True)
class Fit:
    """One deal's fit. A list is keyed entry by entry, as in `credit.hazards.0`."""

    deal: Deal = dataclasses.field(repr=False)  # with the fitted values in it
    values: dict[str, Any]
    standard_errors: dict[str, float | None]  # None at a bound, and where the quotes do not fix the value at all
    residuals: dict[str, float]  # model less market in points, for `convertible`, `stock`, `bonds.0` and so on
    max_residual: float | None  # the largest in size, of the quotes whose weight is above zero
    dirty_price: float
    iterations: int
    notes: tuple[str, ...]
    greeks: dict[str, float]  # if they were asked for


class Outcomes(NamedTuple):
    """`points` has the point at which each deal was fitted."""

    fits: list[Fit | InputError]
    points: dict[int, Point]


def fit_deals(deals: Sequence[Deal], settings: Settings) -> Outcomes:
    found: dict[int, Fit | InputError] = {}
    groups: dict[tuple[str, ...], list[int]] = defaultdict(list)
    for row, deal in enumerate(deals):
        try:
            unknowns = scalar_keys(deal, settings.fit)
            if settings.joint and groups and unknowns not in groups:
                raise InputError(", ".join(settings.fit), "a list's length differs from that in the first deal")
            groups[unknowns].append(row)
        except InputError as error:
            found[row] = error.with_traceback(None)  # A traceback would keep the whole chunk alive.

    points: dict[int, Point] = {}
    for unknowns, rows in groups.items():
        pricer = Pricer([deals[row] for row in rows], unknowns, with_bonds=settings.to != "convertible")
        solved, errors = _solve(pricer, settings)
        if settings.joint and (left_out := len(found) + len(errors)):
            for each in solved:
                each.notes.append(f"the joint fit leaves out {left_out} of the deals, which have errors")
        found |= {rows[place]: fit for place, fit in (*errors.items(), *_reports(solved, settings))}
        points |= {rows[place]: each.point for each in solved for place in each.point.problem.places}
    return Outcomes([found[row] for row in range(len(deals))], points)


def _solve(pricer: Pricer, settings: Settings) -> tuple[list[Solved], dict[int, InputError]]:
    errors = dict(pricer.errors)
    usable = [place for place in range(len(pricer.deals)) if place not in errors]
    bracketed: list[Problem] = []
    others: list[Problem] = []
    for places in [usable] if settings.joint and usable else [[place] for place in usable]:
        try:
            problem = Problem(pricer, places, axes_of(pricer.deals[places[0]], settings), settings)
        except InputError as error:
            errors |= dict.fromkeys(places, error.with_traceback(None))
            continue
        is_root = len(pricer.keys) == 1 and problem.should_reach and settings.optimiser is None
        (bracketed if is_root else others).append(problem)

    outcomes = find_roots(bracketed)
    if others:
        from diffcb.calibration.least_squares import fit_least_squares

        outcomes += fit_least_squares(others)
    solved = []
    for problem, outcome in zip(bracketed + others, outcomes, strict=True):
        if isinstance(outcome, InputError):
            errors |= dict.fromkeys(problem.places, outcome)
        elif outcome.point.fault:
            errors |= dict.fromkeys(problem.places, error_of(outcome.point.fault))
        else:
            solved.append(outcome)
    return solved, errors


def _reports(solved: Sequence[Solved], settings: Settings) -> Iterator[tuple[int, Fit | InputError]]:
    points = [each.point for each in solved]
    convertibles, greeks = _convertibles(points), refitted_greeks(points) if settings.greeks else {}
    for point, iterations, notes in solved:
        problem, pricer = point.problem, point.problem.pricer
        errors, doubts = uncertainty(point)
        values = dict(zip(pricer.keys, point.values.tolist(), strict=True))
        misses = problem.misses(point.prices.values).tolist()
        for place in problem.places:
            own = [(quote, miss) for quote, miss in zip(problem.quotes, misses, strict=True) if quote.deal == place]
            priced: Any = convertibles[place]
            try:
                if priced.faults:
                    raise error_of(priced.faults)
                deal = keys.replace(pricer.deals[place], values)
            except InputError as error:
                yield place, error.with_traceback(None)
                continue
            fit = Fit(
                deal=deal,
                values=dict(values),
                standard_errors={key: None if np.isnan(x) else float(x) for key, x in zip(values, errors, strict=True)},
                residuals={quote.name: miss for quote, miss in own},
                max_residual=max((abs(miss) for quote, miss in own if quote.weight > 0), default=None),
                dirty_price=float(priced.values[DIRTY]),
                iterations=iterations,
                notes=(*notes, *doubts, *pricer.notes.get(place, ()), *priced.notes),
                greeks=greeks.get(place, {}),
            )
            yield place, fit


def _convertibles(points: Sequence[Point]) -> dict[int, Prices]:
    """Each deal's convertible at its fit. Those that are quoted have been priced already."""
    found, unpriced = {}, {}
    for point in points:
        for place in point.problem.places:
            if place in point.problem.instruments:
                found[place] = point.prices.take(point.problem.instruments.index(place))
            else:
                unpriced[place] = point.values
    if unpriced:
        prices = points[0].problem.pricer(np.array(list(unpriced)), np.array(list(unpriced.values())), is_narrow=True)
        found |= {place: prices.take(line) for line, place in enumerate(unpriced)}
    return found

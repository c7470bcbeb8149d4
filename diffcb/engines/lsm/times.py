"""The times at which one bond's paths are observed. The dates are of one bond."""

import numpy as np
from jaxtyping import Bool, Float

from diffcb.contract.coupons.schedule import SAME_TIME
from diffcb.contract.dates import ClauseTimes, ContractDates
from diffcb.problem.calls import notice_steps

DECISIONS_A_YEAR = 100
"""The least frequency that stands in for continuous decisions, or for a trigger that is watched continuously."""

_STEPS_A_YEAR, _LEAST_STEPS, MOST_ADDED = 16, 64, 1_600
_STEPS_IN_A_WATCH = 32
_JUST_BEFORE = 1e-6
_PADDING_STEP = 1e-13


def kinds_of(contract: ContractDates) -> tuple[ClauseTimes, ClauseTimes, ClauseTimes]:
    """The bond's calls, puts and resets, without the axis of bonds."""
    calls, puts, resets = (
        ClauseTimes(*(array[0] for array in kind)) for kind in (contract.calls, contract.puts, contract.resets)
    )
    return calls, puts, resets


def remembers(clauses: ClauseTimes) -> Bool[np.ndarray, " clauses"]:
    return clauses.latches | clauses.releases


def watch_starts(clauses: ClauseTimes) -> Float[np.ndarray, " clauses"]:
    """When each clause begins to matter, which is before its date if it looks back."""
    return np.where((clauses.days > 0) | remembers(clauses), np.maximum(clauses.watch_from, 0), clauses.start)


def least_steps(contract: ContractDates) -> float:
    """A bound that is quick to find, however many steps there would be."""
    closes = [
        (kind.end - watch_starts(kind))[counted] * kind.closes_per_year[counted]
        for kind in kinds_of(contract)
        for counted in [kind.is_live & (kind.days > 0)]
    ]
    return np.concatenate([contract.decisions_per_year * contract.maturity, *closes]).max()


def times_of(contract: ContractDates) -> Float[np.ndarray, " nodes"]:
    maturity, is_continuous = contract.maturity[0], contract.decisions_per_year[0] == 0
    kinds = kinds_of(contract)
    others = [np.empty(0)]
    for kind in kinds:
        for column in np.flatnonzero(kind.is_live & (kind.days > 0)):
            first, last = np.array([watch_starts(kind)[column], kind.end[column]]) * kind.closes_per_year[column]
            others.append(np.arange(np.ceil(first - 1e-6), last + 1e-6) / kind.closes_per_year[column])
    if is_continuous:
        # The last chances to convert cum dividend or before a test, and to give a notice that ends before a coupon.
        others.append(contract.jumps[0] - _JUST_BEFORE)
        others += [] if contract.conversion_tests is None else [contract.conversion_tests.times()[0] - _JUST_BEFORE]
        others.append(notice_steps(contract)[0] - _JUST_BEFORE)
        others.append(_opening_under_call(contract) - _JUST_BEFORE)
    events = contract.events(np.unique(np.concatenate(others))[None])[0]

    is_fine = is_continuous or any((kind.is_live & remembers(kind) & (kind.days == 0)).any() for kind in kinds)
    is_fine |= (kinds[2].is_live & ~kinds[2].is_dated).any()
    wanted = max(DECISIONS_A_YEAR * maturity, _LEAST_STEPS) if is_fine else _STEPS_A_YEAR * maturity
    gaps = np.diff(events)
    a_year = np.full(len(gaps), min(wanted, MOST_ADDED) / maturity)
    for end in _ends_of_watches(contract) if is_continuous else ():
        a_year = np.maximum(a_year, _STEPS_IN_A_WATCH / end * (events[1:] <= end + SAME_TIME))
    parts = np.maximum(np.ceil(gaps * a_year - 1e-6), 1).astype(int)
    within = np.arange(parts.sum()) - np.repeat(np.cumsum(parts) - parts, parts)
    return np.append(np.repeat(events[:-1], parts) + within * np.repeat(gaps / parts, parts), maturity)


def _opening_under_call(contract: ContractDates) -> Float[np.ndarray, " _"]:
    """When conversion opens, if until then the issuer may call the bond for cash."""
    calls, opens = kinds_of(contract)[0], contract.conversion_start
    return opens[((calls.start < opens) & (opens <= calls.end)).any() & (opens > SAME_TIME)]


def _ends_of_watches(contract: ContractDates) -> Float[np.ndarray, " _"]:
    """Those of the triggers that are watched continuously. One that ends within days needs shorter steps."""
    ends = [kind.end[(kind.start < kind.end) & kind.is_triggered & (kind.days == 0)] for kind in kinds_of(contract)[:2]]
    return np.concatenate([*ends, _opening_under_call(contract)])


def padded(times: Float[np.ndarray, " used"], nodes: int) -> Float[np.ndarray, " nodes"]:
    """With today repeated in front, by steps too short to matter but long enough to divide by."""
    todays = np.arange(nodes - len(times) + 1) * _PADDING_STEP
    assert todays[-1] < SAME_TIME
    return np.concatenate([todays, times[1:]])

"""When things happen, for many bonds at once: NumPy arrays on the host, in years from today."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from diffcb.contract.coupons.day_count import DAYS_A_YEAR
from diffcb.contract.coupons.schedule import SAME_TIME, CouponSchedule

ONE_DAY = 1 / DAYS_A_YEAR


def rows_of(tree: Any, rows: Any) -> Any:
    """Some rows of every array, by a slice or by their numbers."""
    return jax.tree.map(lambda array: array[rows] if isinstance(rows, slice) else array.take(rows, axis=0), tree)


class ClauseTimes(NamedTuple):
    """One kind of clause. A clause outside the bond's life, like the padding, starts after it ends: at infinity."""

    start: Float[np.ndarray, "bonds clauses"]  # not before today
    end: Float[np.ndarray, "bonds clauses"]  # not after maturity
    watch_from: Float[np.ndarray, "bonds clauses"]  # closes before this do not count
    is_dated: Bool[np.ndarray, "bonds clauses"]
    is_triggered: Bool[np.ndarray, "bonds clauses"]
    days: Int[np.ndarray, "bonds clauses"]  # 0 if the trigger is watched continuously
    window: Int[np.ndarray, "bonds clauses"]
    closes_per_year: Float[np.ndarray, "bonds clauses"]
    latches: Bool[np.ndarray, "bonds clauses"]
    releases: Bool[np.ndarray, "bonds clauses"]
    floor: Float[np.ndarray, "bonds clauses"]  # a reset's; NaN, which equals no other, while it is traced
    notice: Float[np.ndarray, "bonds clauses"]  # years
    history: np.ndarray  # of tuples: whether each past close that counts met the trigger, oldest first
    source: Int[np.ndarray, "bonds clauses"]  # the clause of the bond that gives the price and trigger
    overshoot: Float[np.ndarray, "bonds clauses"]  # moves the trigger outwards by exp(overshoot × volatility)

    @property
    def is_live(self) -> Bool[np.ndarray, "bonds clauses"]:
        return self.start <= self.end

    def ending(self, end: Float[np.ndarray, "bonds 1"] | float) -> "ClauseTimes":
        start, end = within_life(self.start, self.end, end)
        return self._replace(start=start, end=end)

    def none(self) -> "ClauseTimes":
        return self.ending(-np.inf)

    def covers(self, times: Float[np.ndarray, "bonds times"]) -> Bool[np.ndarray, "bonds clauses times"]:
        times = times[:, None, :]
        return (self.start[..., None] - SAME_TIME <= times) & (times <= self.end[..., None] + SAME_TIME)

    def most_at_once(self) -> Int[np.ndarray, " bonds"]:
        """The largest number of clauses that are live at one time."""
        order = np.argsort(np.concatenate([self.start - 2 * SAME_TIME, self.end], axis=1), axis=1, kind="stable")
        change = np.concatenate([self.is_live, -1 * self.is_live], axis=1)
        return np.take_along_axis(change, order, axis=1).cumsum(axis=1).max(axis=1)


class ConversionTests(NamedTuple):
    """When the holder's right to convert waits for a trigger."""

    until: Float[np.ndarray, " bonds"]
    per_year: Float[np.ndarray, " bonds"]  # 0 if the trigger is watched continuously
    date: Float[np.ndarray, " bonds"]  # of any one test
    is_open: Bool[np.ndarray, " bonds"]  # the last test's answer
    overshoot: Float[np.ndarray, " bonds"]  # as in `ClauseTimes`
    known_until: Float[np.ndarray, " bonds"]  # `is_open` holds so long, before a continuous watch begins

    def times(self) -> Float[np.ndarray, "bonds tests"]:
        """The tests after today, padded with infinity."""
        period = 1 / np.where(self.per_year > 0, self.per_year, 1)
        latest = (self.date - SAME_TIME) % period - period + SAME_TIME
        times = latest[:, None] + multiples(self.per_year, self.until + period)
        return np.where(times < self.until[:, None] - SAME_TIME, times, np.inf)

    def watched(self) -> "ConversionTests":
        """The nearest thing with no memory: a continuous watch from the next test on."""
        following = np.minimum(self.times().min(axis=1, initial=np.inf), self.until)
        return self._replace(per_year=0 * self.per_year, known_until=np.where(self.per_year > 0, following, 0))


class ContractDates(NamedTuple):
    maturity: Float[np.ndarray, " bonds"]
    coupons: CouponSchedule
    conversion_start: Float[np.ndarray, " bonds"]
    conversion_end: Float[np.ndarray, " bonds"]
    calls: ClauseTimes
    puts: ClauseTimes
    resets: ClauseTimes  # only those that can be valued
    dividends: Float[np.ndarray, "bonds dividends"]  # infinity outside the bond's life
    decisions_per_year: Float[np.ndarray, " bonds"]  # 0 if decisions are continuous
    ratio_changes: Float[np.ndarray, "bonds changes"]  # likewise infinity
    conversion_tests: ConversionTests | None = None

    @property
    def jumps(self) -> Float[np.ndarray, "bonds jumps"]:
        """When parity jumps."""
        return np.concatenate([self.dividends, self.ratio_changes], axis=1)

    def take(self, rows: Any) -> "ContractDates":
        return rows_of(self, rows)

    def ending(self, maturity: Float[np.ndarray, " bonds"]) -> "ContractDates":
        """The same bonds, but for their coupons, with nothing after an earlier maturity."""
        last = maturity[:, None]
        start, end = within_life(self.conversion_start, self.conversion_end, maturity)
        clauses = {kind: getattr(self, kind).ending(last) for kind in ("calls", "puts", "resets")}
        jumps = {
            kind: np.where((times > SAME_TIME) & (times <= last + SAME_TIME), times, np.inf)
            for kind, times in (("dividends", self.dividends), ("ratio_changes", self.ratio_changes))
        }
        return self._replace(maturity=maturity, conversion_start=start, conversion_end=end, **clauses, **jumps)  # type: ignore[arg-type]

    def straight(self) -> "ContractDates":
        """The same bonds without conversion, calls, puts or resets."""
        never = np.full_like(self.maturity, np.inf)
        return self._replace(
            conversion_start=never,
            conversion_end=-never,
            calls=self.calls.none(),
            puts=self.puts.none(),
            resets=self.resets.none(),
            decisions_per_year=np.zeros_like(never),
            ratio_changes=self.ratio_changes[:, :0],
            conversion_tests=None,
        )

    def single_dates(self) -> Float[np.ndarray, "bonds dates"]:
        """The dates of the clauses that have just one, padded with infinity."""
        once = np.where(self.conversion_start == self.conversion_end, self.conversion_end, np.inf)
        dated = [np.where(kind.is_dated, kind.start, np.inf) for kind in (self.calls, self.puts, self.resets)]
        return np.concatenate([once[:, None], *dated], axis=1)

    def events(self, *others: Float[np.ndarray, "bonds _"]) -> Float[np.ndarray, "bonds events"]:
        """Today, maturity, and every distinct time between them at which the contract changes or that is in `others`.

        Rows are sorted, and padded with maturity.
        """
        maturity = self.maturity[:, None]
        edges = [edge for kind in (self.calls, self.puts, self.resets) for edge in (kind.start, kind.end)]
        conversion = [self.conversion_start[:, None], self.conversion_end[:, None]]
        if (tests := self.conversion_tests) is not None:
            conversion += [tests.until[:, None], tests.known_until[:, None], tests.times()]
        decisions = multiples(self.decisions_per_year, self.maturity)
        times = np.concatenate([self.coupons.end, *conversion, *edges, self.jumps, decisions, *others], axis=1)
        times = np.sort(np.where((times > SAME_TIME) & (times < maturity - SAME_TIME), times, maturity), axis=1)
        times = np.sort(np.where(np.diff(times, axis=1, prepend=0) > SAME_TIME, times, maturity), axis=1)
        return np.concatenate([0 * maturity, times[:, : (times < maturity).sum(axis=1).max()], maturity], axis=1)


def multiples(
    per_year: Float[np.ndarray, " bonds"], until: Float[np.ndarray, " bonds"]
) -> Float[np.ndarray, "bonds _"]:
    """k / `per_year` for k ≥ 1, at least as far as `until`. Infinity where `per_year` is 0."""
    counts = np.arange(1, int(np.max(per_year * until) + SAME_TIME) + 1)
    with np.errstate(divide="ignore"):
        return counts / per_year[:, None]


def within_life(start: np.ndarray, end: np.ndarray, maturity: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    start, end = np.maximum(start, 0), np.minimum(end, maturity)
    is_live = start <= end + SAME_TIME
    return np.where(is_live, np.minimum(start, end), np.inf), np.where(is_live, end, -np.inf)

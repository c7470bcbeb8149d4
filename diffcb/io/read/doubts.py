"""What the price of a row assumes, and its author may not have meant."""

import difflib
import functools
import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from diffcb.deal import TABLES, Deal, keys
from diffcb.io.read.column_map import POSITIONS
from diffcb.io.read.gaps import is_gap
from diffcb.io.read.header import own_meaning
from diffcb.io.read.nested import as_list, value_at
from diffcb.io.read.rows import Row
from diffcb.io.read.spelling import folded
from diffcb.schema import registry

_NO_CREDIT = "credit.model is not given, so the issuer is taken never to default (say so with credit.model = none)"
_NO_COUPON = "coupon is blank where other rows have one, and is taken as 0 (write 0 for a zero-coupon bond)"
_NO_TRIGGER = "a {0} has no price or trigger of its own, so it is taken to hold at any share price (give either)"
_NICKNAMES = {
    "rates.rate": "rate risk_free_rate interest_rate",
    "credit.model": "credit credit_model",
    "credit.hazard": "hazard hazard_rate",
    "credit.recovery": "recovery recovery_rate",
    "credit.spread": "spread",
    "volatility": "vol",
    "spot": "stock_price share_price",
    "convertible_price": "price",
    "maturity": "maturity_date",
    "coupon": "coupon_rate cpn",
    "frequency": "freq coupon_frequency cpn_freq",
    "dividend_yield": "div_yield dvd_yield dividend",
    "borrow_cost": "borrow borrow_rate borrow_fee",
    "face": "face_value par",
    "redemption": "redemption_price",
    "call_trigger": "trigger soft_call_trigger",
}


class Guess(NamedTuple):
    key: str
    is_slip: bool  # as against another word for the key, or a column that only resembles it


@functools.lru_cache(4096)
def meant(header: str) -> Guess | None:
    """The key that the name of an unread column is close to."""
    word = re.sub(r"[\s-]+", "_", re.sub(r"\s*([(\[].*[)\]]|(\bin )?%|\b(in )?bps?)$", "", header.lower()))
    known = [*keys.short_names(), *(str(path[0]) for path in POSITIONS)]
    if word in known:  # The header is that key's own, or else its unit is not one that is read.
        return None if own_meaning(header).path else Guess(word, False)
    if key := next((key for key, names in _NICKNAMES.items() if word in names.split()), None):
        return Guess(key, False)
    first, *rest = re.split(r"[._]", word, maxsplit=1)
    for table in difflib.get_close_matches(first, TABLES, n=1, cutoff=0.75) if rest else ():
        if "." in word:
            return Guess(f"{table}.{rest[0]}", True)
        if table in registry.GROUPS:
            known += [f"{table}.{key}" for key in ("model", *keys.table_specs(table))]
    spelt = {key.replace(".", "_"): key for key in known}
    swapped = [name for name in spelt if len(name) > 3 and name[0] == word[:1] and sorted(name) == sorted(word)]
    for cutoff in (0.9, 0.84):
        if close := swapped or difflib.get_close_matches(word, spelt, n=1, cutoff=cutoff):
            return Guess(spelt[close[0]], cutoff == 0.9)
    return None


class Doubts:
    """Looks at the rows of a source, a batch at a time.

    `given` are the keys of `--set` and `--default`, and `own` the folded headers that are known not to be keys.
    """

    def __init__(self, given: Collection[keys.Path], own: Collection[str]) -> None:
        self.own = own
        self.fills_coupon = ("bond", "coupon") in given or ("bond",) in given
        self.fills_credit = ("credit", "model") in given or ("credit",) in given
        # A count of days for every clause shows that the price for every clause is meant for triggered ones.
        terms = {(path[1], path[3]) for path in given if len(path) == 4}
        self.counted = [
            kind for kind in ("calls", "puts") if (kind, "days") in terms and (kind, "trigger") not in terms
        ]
        self.has_coupons = False
        self.ids = np.array([], np.int64)  # sorted hashes, which take an eighth of the memory of a set

    def new_file(self) -> None:
        self.has_coupons = False

    def add_to(self, rows: list[Row]) -> None:
        keyed = {place: row.deal for place, row in enumerate(rows) if type(row.deal) is dict}
        built = {place: row.deal for place, row in enumerate(rows) if type(row.deal) is Deal}
        found = self._unread(rows)
        if not self.fills_coupon:
            blank = [place for place, deal in keyed.items() if _lacks(deal.get("bond"), "coupon")]
            self.has_coupons |= len(blank) < len(keyed)
            found += [(place, _NO_COUPON) for place in blank if self.has_coupons]
        if not self.fills_credit:
            found += [(place, _NO_CREDIT) for place, deal in keyed.items() if _lacks(deal.get("credit"), "model")]
            found += [(place, _NO_CREDIT) for place, deal in built.items() if deal._tables()["credit"] is None]
        for kind in self.counted:
            bare = [place for place, deal in keyed.items() if _has_bare_clause(deal, kind)]
            found += [(place, _NO_TRIGGER.format(kind.removesuffix("s"))) for place in bare]
        named = [place for place, deal in keyed.items() if deal.get("id") is not None]
        named = sorted(named + [place for place, deal in built.items() if deal.id is not None])
        repeats = self._repeats([rows[place].id for place in named])
        found += [(named[index], "id is repeated: an earlier row has the same one") for index in repeats]
        for place, doubt in found:
            rows[place] = rows[place].doubted(doubt)

    def _unread(self, rows: list[Row]) -> list[tuple[int, str]]:
        found = []
        for name in sorted(set().union(*(row.extras for row in rows))):
            if name[0] == "#" and is_gap(name, None):
                found += [(place, f"a column is not read, since its header is {name}") for place in range(len(rows))]
            elif folded(name) not in self.own and (guess := meant(name)):
                found += [
                    (place, f"the column {name} is not read: did you mean {guess.key}?")
                    for place, row in enumerate(rows)
                    if row.extras.get(name) is not None and (guess.is_slip or row.cell(guess.key) is None)
                ]
        return found

    def _repeats(self, ids: list[str]) -> list[int]:
        hashes, firsts = np.unique(np.fromiter(map(hash, ids), np.int64, len(ids)), return_index=True)
        places = np.searchsorted(self.ids, hashes)
        is_new = places == np.searchsorted(self.ids, hashes, "right")
        self.ids = np.insert(self.ids, places[is_new], hashes[is_new])
        return np.delete(np.arange(len(ids)), firsts[is_new]).tolist()


def _has_bare_clause(deal: dict[str, object], kind: str) -> bool:
    clauses = as_list(value_at(deal, ("bond", kind)) or ()) or ()
    return any(_lacks(clause, "price") and _lacks(clause, "trigger") for clause in clauses)


def _lacks(table: object, key: str) -> bool:
    return table is None or (type(table) is dict and table.get(key) is None)

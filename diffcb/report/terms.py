"""A deal's terms, market and models, as a client reads them. A key with no words of its own is listed as it is."""

from collections.abc import Callable
from typing import Any

import numpy as np

from diffcb.deal import Deal
from diffcb.report.wording import Line, label, number, percent, time
from diffcb.schema import registry
from diffcb.schema.fields import DECIMAL, Spec, Table, specs

Keys = dict[str, Any]

_FREQUENCIES = {1: "yearly", 2: "twice a year", 4: "quarterly", 12: "monthly", "continuous": "continuously"}
_MOST_ITEMS = 12
_IN_PERCENT = ("volatility", "volatilities", "spread", "intensity", "probability", "ratchet", "stock_hazard")


def described(deal: Deal) -> dict[str, list[Line]]:
    models = [(label(table), _model(table, getattr(deal, table))) for table in registry.GROUPS]
    return {"Bond": _bond(deal.bond, deal.today), "Market and models": [*_market(deal.market), *models]}


def _bond(bond: Any, today: Any) -> list[Line]:
    given = bond.to_dict()
    paid = _FREQUENCIES.get(bond.frequency, f"{bond.frequency} times a year")
    coupon = f"{_listed(given['coupon'], percent)}, paid {paid}, {bond.day_count}" if "coupon" in given else "None"
    last_coupon = ", with the last coupon" if bond.redemption_includes_coupon else ""
    lines = [("Face", number(bond.face)), *_lines(bond, ("issue_date", "maturity")), ("Coupon", coupon)]
    if "mandatory" not in given and not bond.perpetual:
        lines.append(("Redemption", number(bond.redemption) + last_coupon))
    if shares := bond.ratio_on(today):
        lines.append(("Conversion price", number(bond.face / shares / given.get("fixed_fx", 1))))
        lines.append(("Conversion ratio", number(shares)))
    else:
        lines.append(("Conversion", "None"))
    worded = "face issue_date maturity coupon frequency day_count redemption redemption_includes_coupon"
    worded += " conversion_price conversion_ratio calls puts resets"
    for kind in ("call", "put", "reset"):
        lines += _few(label(kind), [_clause(kind, clause) for clause in getattr(bond, f"{kind}s")])
    return lines + _lines(bond, [key for key in given if key not in worded.split()])


def _market(market: Any) -> list[Line]:
    keys = dict.fromkeys(("spot", "volatility", *market.to_dict()))
    lines = _lines(market, [key for key in keys if key not in ("convertible_price", "quote")])
    quote = market.convertible_price
    return lines if quote is None else [*lines, ("Market price", f"{number(quote)}, {market.quote}")]


def _lines(table: Table, keys: Any) -> list[Line]:
    given, known, lines = table.to_dict(), specs(type(table)), []
    for key in (key for key in keys if key in given):
        held = getattr(table, known[key].name)
        items = held if known[key].kind == "tables" else [held]
        words = _WORDS.get(key)
        texts = [words(item) if words else _value(key, item, known[key]) for item in items]
        lines += _few(label(key), [text[:1].upper() + text[1:] for text in texts])
    return lines


def _clause(kind: str, clause: Any) -> str:
    keys = clause.to_dict()
    if kind == "reset":
        text = f"To {percent(clause.premium)} of the stock"
    else:
        text = "At the accreted value" if clause.is_accreted else f"At {number(clause.price)}"
    text += f" {_on(clause.date)}" if clause.date is not None else ""
    text += "".join(f" {word} {time(keys[key])}" for word, key in (("from", "start"), ("to", "end")) if keys.get(key))
    if clause.trigger is not None:
        text += f", if the stock is {_condition(clause, 'above' if kind == 'call' else 'below')}"
    return ", ".join([text, *(words(keys[key]) for key, words in _CLAUSE_WORDS.items() if key in keys)])


def _condition(clause: Any, side: str) -> str:
    accreted = "accreted " if getattr(clause, "is_accreted", False) else ""
    count = f" on {clause.days} of {clause.window or clause.days} days" if clause.days else ""
    return f"at or {side} {percent(clause.trigger)} of the {accreted}conversion price{count}"


def _contingent(clause: Any) -> str:
    until = "" if clause.until is None else f"before {time(clause.until)}, "
    tested = (
        f", tested {_FREQUENCIES.get(clause.per_year, f'{clause.per_year:g} times a year')}" if clause.per_year else ""
    )
    return f"{until}only if the stock is {_condition(clause, 'above')}{tested}{'; open today' * bool(clause.open)}"


def _floating(rate: Any) -> str:
    spread = f"{'less' if rate.spread < 0 else 'plus'} {percent(abs(rate.spread))}"
    return f"the forward rate {spread}, at least {percent(rate.floor)}"


def _make_whole(table: Any) -> str:
    most = max(max(row) for row in table.shares)
    cap = "" if table.cap is None else f"; the ratio is capped at {number(table.cap)}"
    prices = f"{number(table.prices[0])} to {number(table.prices[-1])}"
    return f"up to {number(most)} more shares, at stock prices from {prices}, until {time(table.dates[-1])}{cap}"


def _protection(clause: Any) -> str:
    limits = [f"{number(clause.threshold)} a share"] if clause.threshold else []
    limits += [f"a yield of {percent(clause.threshold_yield)}"] if clause.threshold_yield else []
    covered = f"dividends above {' or '.join(limits)}" if limits else "all dividends"
    return f"{covered} {'are passed on in cash' if clause.by == 'cash' else 'raise the conversion ratio'}"


_CLAUSE_WORDS: dict[str, Callable[[Any], str]] = {
    "floor": lambda floor: f"but not below {percent(floor)} of today's conversion price",
    "latch": lambda _: "and from then on",
    "release": lambda level: f"until it crosses {percent(level)}",
    "notice_days": lambda days: f"with {days:g} days' notice",
    "dates_bound": lambda _: "which may come before these dates",
    "make_whole": lambda _: "with the make-whole shares",
    "coupons_until": lambda until: f"with the coupons due up to {time(until)}",
    "probability": lambda chance: f"with probability {percent(chance)}",
    "intensity": lambda rate: f"at a rate of {number(rate)} a year",
}
_ON_CONVERSION = {"last_coupon": "the last coupon is paid too", "accrued": "accrued interest is paid too"}
_WORDS: dict[str, Callable[[Any], str]] = {
    "accretion_yield": percent,
    "called": lambda call: f"at {number(call.price)} {_on(call.date)}",
    "closes": lambda closes: f"{len(closes)} given",
    "contingent_conversion": _contingent,
    "conversion_changes": lambda change: f"{number(change.conversion_ratio)} shares from {time(change.date)}",
    "dividend_protection": _protection,
    "dividends": lambda d: f"{percent(d.fraction) if d.cash is None else number(d.cash)} {_on(d.date)}",
    "exchangeable": lambda kind: f"into another company's shares, {kind}",
    "floating": _floating,
    "make_whole": _make_whole,
    "mandatory": lambda m: (
        f"shares worth par between stock prices of {number(m.lower_price)} and {number(m.upper_price)}"
    ),
    "on_conversion": lambda rule: _ON_CONVERSION.get(rule, rule),
    "takeover": lambda bid: f"a bid comes at {percent(bid.intensity)} a year, at a premium of {percent(bid.premium)}",
}


def _few(name: str, texts: list[str]) -> list[Line]:
    more = [(name, f"and {len(texts) - _MOST_ITEMS} more")] if len(texts) > _MOST_ITEMS else []
    return [(name, text) for text in texts[:_MOST_ITEMS]] + more


def _model(table: str, model: Table) -> str:
    name, fields = registry.name_of(table, type(model)) or type(model).__name__, _fields(model)
    return f"{label(name)}: {fields}" if fields else label(name)


def _fields(table: Table) -> str:
    known = specs(type(table))
    texts = {key: _value(key, getattr(table, known[key].name), known[key]) for key in table.to_dict()}
    return ", ".join(f"{key.replace('_', ' ')} {text}" for key, text in texts.items())


def _value(key: str, value: Any, spec: Spec) -> str:
    if isinstance(value, Table):
        return _fields(value)
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, str) or spec.kind == "other":
        return str(value).replace("_", " ")
    if spec.kind in ("time", "times", "date"):
        return _listed(value, time)
    return _listed(value, percent if spec.bounds.hint == DECIMAL or key in _IN_PERCENT else number)


def _listed(value: Any, words: Callable[[Any], str]) -> str:
    if not np.ndim(value):
        return words(value)
    if np.ndim(value) > 1:
        return f"from {words(np.min(value))} to {words(np.max(value))}"
    return " / ".join([*map(words, value[:_MOST_ITEMS]), *["…"] * (len(value) > _MOST_ITEMS)])


def _on(when: Any) -> str:
    return f"{'at' if isinstance(when, float | int) else 'on'} {time(when)}"

"""Keys and numbers as a client reads them."""

import datetime
import re
from typing import Any

from diffcb.deal import Deal
from diffcb.report.curves import conversion_price
from diffcb.schema import registry
from diffcb.schema.fields import DECIMAL, Table, specs

Line = tuple[str, str]

RESULTS = {
    "Value": "dirty_price clean_price accrued parity bond_floor premium cheapness standard_error grid_error",
    "Risk": "delta gamma hedge_shares vega rho credit01 theta jump_to_default",
    "Yield": "yield_to_maturity yield_to_put yield_to_worst current_yield break_even_years",
    "How the bond ends": "probability_conversion probability_call probability_put probability_default "
    "probability_redemption expected_life",
    "The firm": "firm_value debt_price firm_volatility default_probability implied_spot implied_volatility",
}
_LABELS = {
    "id": "Bond",
    "credit01": "Credit01",
    "probability_call": "Call, for cash",
    "cheapness": "Model less market",
    "break_even_years": "Break-even, years",
    "expected_life": "Expected life, years",
    "spot": "Stock price",
    "convertible_price": "Market price",
}
_IN_PERCENT = re.compile(r"premium|.*yield.*|.*probability.*|.*volatility")
_DECIMALS = {
    "delta": 3,
    "gamma": 5,
    "vega": 3,
    "rho": 4,
    "credit01": 4,
    "theta": 4,
    "standard_error": 3,
    "grid_error": 4,
}
_FREQUENCIES = {1: "yearly", 2: "twice a year", 4: "quarterly", 12: "monthly", "continuous": "continuously"}
_MOST_ITEMS = 12


def label(key: str) -> str:
    words = key.removeprefix("probability_").replace("_", " ")
    return _LABELS.get(key, words if len(key) == 1 else words.capitalize())


def result(name: str, value: float) -> str:
    text = f"{value:z,.2%}" if _IN_PERCENT.fullmatch(name) else f"{value:z,.{_DECIMALS.get(name, 2)}f}"
    return text.replace("-", "−")


def results(row: dict[str, Any]) -> dict[str, list[Line]]:
    groups = {
        title: [(label(name), result(name, row[name])) for name in names.split() if row.get(name) is not None]
        for title, names in RESULTS.items()
    }
    return {title: lines for title, lines in groups.items() if lines}


def terms(deal: Deal) -> dict[str, list[Line]]:
    bond, given = deal.bond, deal.bond.to_dict()
    paid = _FREQUENCIES.get(bond.frequency, f"{bond.frequency} times a year")
    last_coupon = ", with the last coupon" if bond.redemption_includes_coupon else ""
    lines = [
        ("Face", _number(bond.face)),
        *((label(key), _time(given[key])) for key in ("issue_date", "maturity") if key in given),
        ("Coupon", f"{_value(given['coupon'], True)}, paid {paid}, {bond.day_count}" if "coupon" in given else "None"),
        ("Redemption", _number(bond.redemption) + last_coupon),
        ("Conversion price", _number(conversion_price(deal))),
        ("Conversion ratio", _number(bond.shares_per_bond)),
        *((label(key), _time(given[key])) for key in ("conversion_start", "conversion_end") if key in given),
    ]
    for kind in ("call", "put", "reset"):
        lines += _few(label(kind), [_clause(kind, clause) for clause in getattr(bond, f"{kind}s")])
    models = [(label(table), _model(table, getattr(deal, table))) for table in registry.GROUPS]
    return {"Bond": lines, "Market and models": [*_market(deal), *models]}


def _market(deal: Deal) -> list[Line]:
    market, lines = deal.market, []
    for key, value in market.to_dict().items():
        if key == "dividends":
            amounts = [_number(d["cash"]) if "cash" in d else _value(d["fraction"], True) for d in value]
            lines += _few("Dividend", [f"{amount} {_on(d['date'])}" for amount, d in zip(amounts, value, strict=True)])
        elif key == "bonds":
            lines += _few("Straight bond", [_fields(straight) for straight in market.bonds])
        elif key == "closes":
            lines.append(("Past closes", f"{len(value)} given"))
        elif key == "convertible_price":
            lines.append((label(key), f"{_number(value)}, {market.quote}"))
        elif key != "quote":
            lines.append((label(key), _value(value, key != "spot")))
    return lines


def _clause(kind: str, clause: Any) -> str:
    if kind == "reset":
        floor = f", not below {_value(clause.floor, True)} of today's conversion price" if clause.floor else ""
        text = f"To {_value(clause.premium, True)} of the stock{floor}"
    else:
        text = f"At {_number(clause.price)}"
    if clause.date is not None:
        text += f" {_on(clause.date)}"
    text += "".join(f" {word} {_time(time)}" for word, time in (("from", clause.start), ("to", clause.end)) if time)
    if clause.trigger is not None:
        side = "above" if clause.direction > 0 else "below"
        text += f", if the stock is at or {side} {_value(clause.trigger, True)} of the conversion price"
        text += f" on {clause.days} of {clause.window or clause.days} days" if clause.days else ""
    keys = vars(clause)
    text += ", and from then on" if keys.get("latch") else ""
    text += f", until it crosses {_value(keys['release'], True)}" if keys.get("release") else ""
    text += f", with {keys['notice_days']:g} days' notice" if keys.get("notice_days") else ""
    text += f", with probability {_value(keys['probability'], True)}" if keys.get("probability") is not None else ""
    return text


def _few(name: str, texts: list[str]) -> list[Line]:
    more = [(name, f"and {len(texts) - _MOST_ITEMS} more")] if len(texts) > _MOST_ITEMS else []
    return [(name, text) for text in texts[:_MOST_ITEMS]] + more


def _model(table: str, model: Table) -> str:
    name, fields = registry.name_of(table, type(model)) or type(model).__name__, _fields(model)
    return f"{label(name)}: {fields}" if fields else label(name)


def _fields(table: Table) -> str:
    known = specs(type(table))
    texts = {
        key: _time(value) if known[key].kind == "time" else _value(value, known[key].bounds.hint == DECIMAL)
        for key, value in table.to_dict().items()
    }
    return ", ".join(f"{key.replace('_', ' ')} {text}" for key, text in texts.items())


def _value(value: Any, in_percent: bool) -> str:
    if isinstance(value, list):
        shown = [_value(item, in_percent) for item in value[:_MOST_ITEMS]]
        return " / ".join(shown + ["…"] * (len(value) > _MOST_ITEMS))
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value).replace("_", " ").lower()
    return f"{_number(100 * value)}%" if in_percent else _number(value)


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1e6 else f"{value:,.6g}"


def day(date: datetime.date) -> str:
    return f"{date.day} {date:%b %Y}"


def _time(time: Any) -> str:
    return day(time) if isinstance(time, datetime.date) else f"year {time:g}"


def _on(time: Any) -> str:
    return f"{'on' if isinstance(time, datetime.date) else 'at'} {_time(time)}"

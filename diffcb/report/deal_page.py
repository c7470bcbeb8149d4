"""What the page of one deal shows."""

from typing import Any

from diffcb.io.read.rows import Row, deal_of
from diffcb.report import charts, terms, wording
from diffcb.report.curves import curves_of
from diffcb.report.regions import regions_chart
from diffcb.report.style import drawn

_HEADLINES = ("clean_price", "parity", "bond_floor", "premium", "market_premium", "delta", "cheapness")


def deal_page(row: Row, priced: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    """The values of `deal.html`. `priced` is the row's line of `diffcb price --desk`."""
    deal = deal_of(row)
    curves = curves_of(deal, desk=True, **options)
    drawings = [
        drawn("Price against the stock", "All else is held as it is today.", charts.price_chart, curves),
        drawn("Delta and gamma", "Both are in parity. The dot is today.", charts.greeks_chart, curves),
        drawn("Exercise regions", "A holder who is called may still convert.", regions_chart, deal),
        drawn("Hazard", "The rate at which default arrives.", charts.hazard_chart, deal),
        drawn("Price by stock and volatility", "Dirty prices. Today's is in bold.", charts.grid_chart, curves),
    ]
    return {
        "title": row.id,
        "subtitle": wording.dated("Convertible bond valuation", {deal.valuation_date}),
        "headlines": wording.lines(priced, _HEADLINES),
        "terms": terms.described(deal),
        "extras": [(name, value) for name, value in row.extras.items() if value is not None],
        "results": wording.results(priced),
        "notes": priced["notes"].split("; ") if priced["notes"] else [],
        "drawings": drawings,
    }

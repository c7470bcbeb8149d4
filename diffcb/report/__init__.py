"""One HTML page for a deal or a book, and its charts for notebooks. It needs the `report` extra."""

from diffcb.schema.errors import InputError

try:
    import jinja2  # noqa: F401
    import matplotlib  # noqa: F401
except ImportError as error:
    raise InputError("report", f"needs {error.name}; install it with: pip install 'diffcb[report]'") from None

from diffcb.report.book_charts import market_chart, profit_chart, risk_chart
from diffcb.report.charts import greeks_chart, grid_chart, hazard_chart, price_chart
from diffcb.report.page import write
from diffcb.report.regions import regions_chart

__all__ = [
    "greeks_chart",
    "grid_chart",
    "hazard_chart",
    "market_chart",
    "price_chart",
    "profit_chart",
    "regions_chart",
    "risk_chart",
    "write",
]

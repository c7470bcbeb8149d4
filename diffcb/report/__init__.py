"""One HTML page for a deal or a book, and its charts for notebooks. It needs the `report` extra."""

from diffcb.schema.errors import InputError

try:
    import jinja2  # noqa: F401
    import matplotlib  # noqa: F401
except ImportError as error:
    raise InputError("report", f"needs {error.name}; install it with: pip install 'diffcb[report]'") from None

from diffcb.report.charts import greeks_chart, grid_chart, hazard_chart, market_chart, price_chart, regions_chart
from diffcb.report.page import write

__all__ = ["greeks_chart", "grid_chart", "hazard_chart", "market_chart", "price_chart", "regions_chart", "write"]

"""The options of the commands that add up money and compare days."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from diffcb.cli.common import pairs

if TYPE_CHECKING:
    from diffcb.jobs.positions import Currencies

Currency = Annotated[str | None, Option(metavar="CODE", help="Give the totals in this currency.")]
Rates = Annotated[list[str] | None, Option(metavar="CODE=RATE", help="What one unit of another is worth in it.")]
By = Annotated[str | None, Option(metavar="COLUMN", help="Add up the risk for each value of this column.")]
JoinOld = Annotated[list[Path] | None, Option(metavar="FILE", help="Join this to the earlier day only.")]
JoinNew = Annotated[list[Path] | None, Option(metavar="FILE", help="Join this to the later day only.")]


def currencies(currency: str | None, fx: list[str] | None) -> "Currencies":
    from diffcb.jobs.positions import Currencies

    return Currencies.of(currency, pairs("--fx", fx))

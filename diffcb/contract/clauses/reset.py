import math
from dataclasses import KW_ONLY

from diffcb.contract.clauses.window import MULTIPLE, Window
from diffcb.schema.errors import InputError
from diffcb.schema.fields import field
from diffcb.schema.values import is_traced


class Reset(Window):
    """Lowers the conversion price to `premium` × the stock, but not below `floor` × today's conversion price.

    It happens on a `date`, with a `probability` each time its count is met, or at a yearly `intensity` while the stock
    is at or below its trigger.
    """

    _: KW_ONLY
    premium: float = field(1, above=0, at_most=10, hint=MULTIPLE)
    floor: float = field(0, at_least=0, at_most=1, hint=MULTIPLE)
    probability: float | None = field(None, at_least=0, at_most=1)
    intensity: float | None = field(None, at_least=0, at_most=100)

    def check(self) -> None:
        super().check()
        if self.date is None and self.trigger is None:
            raise InputError("date", "a reset needs a date or a trigger")
        if self.intensity is not None and (self.date is not None or self.probability is not None):
            raise InputError("intensity", "is a rate a year, so it takes no date and no probability")

    @property
    def is_free_choice(self) -> bool:
        """Whether it is left to the issuer, and so cannot be valued."""
        return self.trigger is not None and self.probability is None and self.intensity is None

    @property
    def known_floor(self) -> float:
        return math.nan if is_traced(self.floor) else self.floor

    @property
    def count(self) -> tuple[int, int]:
        if self.intensity is not None:
            return 0, 0
        # A chance at every instant would be a certainty, so a bare trigger is read at each close.
        return super().count if self.days or self.date is not None else (1, 1)

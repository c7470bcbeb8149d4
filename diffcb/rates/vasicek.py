from jaxtyping import Array, Float

from diffcb.rates.base import decayed
from diffcb.rates.hull_white import NormalShortRate
from diffcb.schema.fields import DECIMAL, field


class Vasicek(NormalShortRate):
    """A normal short rate that starts at `rate` and reverts to `long_rate`."""

    rate: float = field(above=-1, below=1, hint=DECIMAL, kw_only=True)
    long_rate: float = field(above=-1, below=1, hint=DECIMAL, kw_only=True)

    def log_discount(self, t: Float[Array, "..."]) -> Float[Array, "..."]:
        mean = self.long_rate * t + (self.rate - self.long_rate) * decayed(self.mean_reversion, t)
        return -mean + self.bond_volatility_integrals(t)[1] / 2

from jaxtyping import Array

import diffcb


class Logistic(diffcb.HazardModel):
    """A hazard that rises to `peak` as the stock falls, and is half of it at `midpoint`."""

    peak: float = diffcb.field(at_least=0)
    midpoint: float = diffcb.field(above=0)

    def hazard(self, t: Array, stock: Array) -> Array:
        return self.peak / (1 + (stock / self.midpoint) ** 2)

"""How a fit's residuals become one number. The losses are those of SciPy's `least_squares`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nmservice.numerics.arrays import Vector

OF_SQUARES: dict[str, Callable[[Vector], Vector]] = {
    "squares": lambda z: z,
    "huber": lambda z: np.where(z <= 1, z, 2 * np.sqrt(z) - 1),
    "soft_l1": lambda z: 2 * z / (np.sqrt(1 + z) + 1),
    "cauchy": np.log1p,
    "arctan": np.arctan,
}


class Loss(NamedTuple):
    name: str = "squares"
    scale: float = 1.0
    """The size from which a residual counts as an outlier."""

    def total(self, residuals: Vector) -> float:
        with np.errstate(all="ignore"):
            total = self.scale**2 * OF_SQUARES[self.name]((residuals / self.scale) ** 2).sum()
        return np.inf if np.isnan(total) else float(total)

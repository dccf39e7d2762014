"""A Gaussian process for a function near the origin, and joint draws from it."""

from typing import Any, NamedTuple

import numpy as np

from nmservice.numerics.arrays import Matrix, Vector
from nmservice.numerics.likelihood import log_loss

JITTER = 1e-13
"""Added to each variance, as a share of it, so that rounding cannot make one negative."""
REACH = 10.0
"""The length scale of the rough part, in radii of the method's points."""


class Kernel(NamedTuple):
    """A Taylor series, a rough part and noise, as variances relative to the quadratic terms'.

    The series makes a smooth function predictable far ahead. The rough part, a Matérn 5/2
    process, takes up kinks and ripples, which would otherwise bend the series.
    """

    slope: float
    growth: float
    """From each degree to the next, above the second."""
    rough: float
    noise: float

    def between(self, products: Any, squares: Any) -> Any:
        """The covariance of pairs with these inner products and sums of squared lengths."""
        t = products * self.growth
        higher = 1 + t * (1 + t * (1 / 2 + t * (1 / 6 + t / 24)))
        series = self.slope + products * (self.slope + products * higher)
        d = np.sqrt(np.maximum(squares - 2 * products, 0)) / REACH
        return series + self.rough * REACH**5 * (1 + d * (1 + d / 3)) * np.exp(-d)

    def covariance(self, z: Matrix) -> Matrix:
        products = z @ z.T
        squares = products.diagonal()
        covariance: Matrix = self.between(products, squares + squares[:, None])
        np.fill_diagonal(covariance, covariance.diagonal() * (1 + JITTER) + self.noise)
        return covariance


def deviance(kernel: Kernel, z: Matrix, y: Vector) -> float:
    """Minus twice the log likelihood of the later half of the values, given the earlier."""
    return 2 * log_loss(kernel.covariance(z), y, given=len(y) // 2)


class Draws:
    """Functions drawn from the posterior. A value drawn at one point binds those drawn later.

    `y` has a column for each output. There is room for values at `room` more points.
    """

    def __init__(
        self, kernel: Kernel, z: Matrix, y: Matrix, count: int, room: int, rng: np.random.Generator
    ) -> None:
        self._kernel, self._size = kernel, len(z)
        inverse = np.linalg.inv(np.linalg.cholesky(kernel.covariance(z)))
        self._inverse, self._z = np.pad(inverse, (0, room)), np.pad(z, ((0, room), (0, 0)))
        errors = inverse @ y
        typical = np.sqrt(np.mean(errors[len(y) // 2 :] ** 2, axis=0))
        drawn = rng.standard_normal((room, count, y.shape[1])) * typical
        drawn *= np.linspace(0, 1, count)[:, None]  # the first draw is the mean
        self._errors = np.concatenate([errors[:, None].repeat(count, axis=1), drawn]).T

    def at(self, z: Vector) -> Matrix:
        """Each output's value in each draw. This adds a row to the Cholesky factor."""
        kernel, size = self._kernel, self._size
        self._z[size], self._size = z, size + 1
        inverse, points = self._inverse[:size, :size], self._z[: size + 1]
        row = kernel.between(points @ z, np.square(points).sum(axis=1) + z @ z)
        prior, row[:size] = row[size], inverse @ row[:size]
        row[size] = np.sqrt(max(prior - row[:size] @ row[:size], 0) + prior * JITTER + kernel.noise)
        self._inverse[size, :size] = -row[:size] @ inverse / row[size]
        self._inverse[size, size] = 1 / row[size]
        values: Matrix = self._errors[..., : size + 1] @ row
        return values

"""A Gaussian process for a function near the origin, and joint draws from it."""

from typing import NamedTuple

import numpy as np

from nmservice.methods.base import Matrix, Vector

JITTER = 1e-13
"""Added to each variance, as a share of it, so that rounding cannot make one negative."""


class Kernel(NamedTuple):
    """A prior on the terms of a Taylor series. Each field is a variance's logarithm to base 10."""

    slope: float = 0.0
    growth: float = -2.0
    """From each degree to the next, above the second."""
    noise: float = -8.0

    def between(self, products: Matrix) -> Matrix:
        """The covariance of points with these inner products."""
        t = products * 10**self.growth
        higher = 1 + t * (1 + t * (0.5 + t * (1 / 6 + t / 24)))
        return 10**self.slope * (1 + products) + products * products * higher

    def own(self, squares: Vector) -> Vector:
        """The variance that a point shares with no other."""
        return JITTER * self.between(squares) + 10**self.noise

    def covariance(self, products: Matrix) -> Matrix:
        return self.between(products) + np.diag(self.own(products.diagonal()))


LOWEST, HIGHEST = Kernel(-2, -8, -12), Kernel(6, 1, 6)
STRIDES = Kernel(1, 0.5, 1.5)


def surprise(kernel: Kernel, products: Matrix, y: Vector, last: int) -> float:
    """Minus twice the log likelihood of the `last` values, given those before them."""
    bordered = np.empty((len(y) + 1, len(y) + 1))
    bordered[:-1, :-1], bordered[-1, :-1], bordered[-1, -1] = kernel.covariance(products), y, 1e300
    bordered[:-1, -1] = y
    try:
        factor = np.linalg.cholesky(bordered)
    except np.linalg.LinAlgError:
        return np.inf
    errors, deviations = factor[-1, :-1][-last:], factor.diagonal()[:-1][-last:]
    return float(len(errors) * np.log(errors @ errors + 1e-300) + 2 * np.log(deviations).sum())


def improved(kernel: Kernel, z: Matrix, y: Vector, last: int, rng: np.random.Generator) -> Kernel:
    """One step of a random climb. The function changes slowly, so each plan takes just one."""
    products = z @ z.T
    moves = np.diag(STRIDES * rng.choice([-1, 1], len(kernel)))
    others = [Kernel(*row) for row in np.clip(kernel + moves, LOWEST, HIGHEST).tolist()]
    return min([kernel, *others], key=lambda other: surprise(other, products, y, last))


class Draws:
    """Functions drawn from the posterior. Each value drawn binds those drawn after it.

    `y` has a column for each output. Its `last` rows set the size of the errors.
    """

    def __init__(
        self,
        kernel: Kernel,
        z: Matrix,
        y: Matrix,
        last: int,
        count: int,
        room: int,
        rng: np.random.Generator,
    ) -> None:
        self._kernel, self._rng, self._size = kernel, rng, len(z)
        size = len(z) + room
        inverse = np.linalg.inv(np.linalg.cholesky(kernel.covariance(z @ z.T)))
        errors = inverse @ y
        self._scale = np.linspace(0, 1.5, count)[:, None] * np.sqrt(
            np.mean(errors[-last:] ** 2, axis=0)
        )
        self._z, self._inverse = np.zeros((size, z.shape[1])), np.zeros((size, size))
        self._errors = np.zeros((size, count, y.shape[1]))
        self._z[: len(z)], self._inverse[: len(z), : len(z)] = z, inverse
        self._errors[: len(z)] = errors[:, None]

    def at(self, z: Vector) -> Matrix:
        """A row of outputs for each draw."""
        kernel, size, square = self._kernel, self._size, z @ z
        inverse = self._inverse[:size, :size]
        row = inverse @ kernel.between(self._z[:size] @ z)
        own = kernel.own(square)
        deviation = np.sqrt(max(kernel.between(square) - row @ row, 0) + own)
        self._z[size], self._size = z, size + 1
        self._inverse[size, :size], self._inverse[size, size] = (
            -row @ inverse / deviation,
            1 / deviation,
        )
        self._errors[size] = self._scale * self._rng.standard_normal(self._scale.shape)
        return np.tensordot(np.append(row, deviation), self._errors[: size + 1], 1)

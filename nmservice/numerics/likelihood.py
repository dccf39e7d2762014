"""The likelihood of values under a Gaussian process."""

import math

import numpy as np

from nmservice.numerics.arrays import Matrix, Vector


def log_loss(covariance: Matrix, values: Vector, given: int = 0) -> float:
    """Minus the log likelihood of the values after the first `given`, once those are known.

    The covariance is taken at its likeliest overall scale, and a constant is left out (Rasmussen
    and Williams, 2006, section 5.4). It is infinite if the covariance is not positive definite.
    """
    # NumPy has no triangular solver, but a border on the matrix comes out solved.
    size = len(values)
    bordered = np.full((size + 1, size + 1), 1e300)
    bordered[:size, :size], bordered[size, :size] = covariance, values
    try:
        factor = np.linalg.cholesky(bordered)
    except np.linalg.LinAlgError:
        return math.inf
    errors, deviations = factor[size, given:size], factor.diagonal()[given:size]
    return float(len(errors) / 2 * np.log(errors @ errors + 1e-300) + np.log(deviations).sum())

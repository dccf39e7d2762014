"""Subspaces."""

import numpy as np

from nmservice.numerics.arrays import Matrix


def null_space(normals: Matrix) -> Matrix:
    """Orthonormal rows that span the directions at right angles to these unit rows."""
    _, sizes, directions = np.linalg.svd(normals)
    return directions[(sizes > 1e-9).sum() :]

"""Subspaces."""

import numpy as np

from nmservice.numerics.arrays import Matrix, Vector


def null_space(normals: Matrix) -> Matrix:
    """Orthonormal rows that span the directions at right angles to these unit rows."""
    _, sizes, directions = np.linalg.svd(normals)
    return directions[(sizes > 1e-9).sum() :]


def unit_rows(rows: Matrix) -> tuple[Matrix, Vector]:
    """The rows scaled to length 1, and their lengths. One of zeros counts as of length 1."""
    lengths = np.linalg.norm(rows, axis=1)
    lengths[lengths == 0] = 1
    return rows / lengths[:, None], lengths

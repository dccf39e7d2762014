"""Solves linear equalities for some of their variables, so that a method sees only the others."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nmservice.numerics.arrays import Matrix, Vector

ROUNDING = 1e-12
"""What is left of a sum counts as zero below this share of its terms."""


class Contradiction(ValueError):
    """No point meets the equalities, of which this is the first that cannot hold."""

    def __init__(self, index: int) -> None:
        super().__init__("it cannot hold with the fixed variables and the other equalities")
        self.index = index


class Solved(NamedTuple):
    """`x[variables] = offsets + slopes @ x`, in which only other variables have slopes."""

    variables: list[int]
    offsets: Vector
    slopes: Matrix
    left: list[int]
    """The equalities that have no variable to be solved for, as when all are integers."""

    def values(self, x: Vector | Matrix) -> Vector | Matrix:
        # Not a matrix product, which rounds one point and a row of points differently.
        return np.asarray(self.offsets + (x[..., None, :] * self.slopes).sum(axis=-1))

    def rounding(self, x: Vector | Matrix) -> Vector | Matrix:
        """How far `values` may be off."""
        terms = np.abs(self.offsets) + np.abs(x[..., None, :] * self.slopes).sum(axis=-1)
        return np.asarray(8 * np.finfo(float).eps * terms)


def solve(
    rows: Sequence[Sequence[float]], sizes: Vector, ease: Vector, fixed: dict[int, float]
) -> Solved:
    """Gauss-Jordan elimination. Each row is coefficients, then a constant; their sum is zero.

    `ease` says how readily each variable is solved for, and is zero for one that must not be.
    Among those as ready, it is the one whose term is largest at the variables' `sizes`.
    """
    table = np.array(rows, float).reshape(len(rows), len(sizes) + 1)
    terms = np.abs(table)
    for index, value in fixed.items():
        table[:, -1] += table[:, index] * value
        terms[:, -1] += terms[:, index] * abs(value)
        table[:, index] = 0
    pivots: dict[int, int] = {}
    left = []
    for at, row in enumerate(table):
        row[np.abs(row) <= ROUNDING * terms[at]] = 0
        scores = np.abs(row[:-1]) * sizes * ease
        if scores.any():
            pivots[at] = pivot = len(scores) - 1 - int(scores[::-1].argmax())
            row /= row[pivot]
            factors = np.where(np.arange(len(table)) == at, 0, table[:, pivot])
            terms = np.maximum(terms, np.abs(np.outer(factors, row)))
            table -= np.outer(factors, row)
        elif row[:-1].any():
            left.append(at)
        elif row[-1]:
            raise Contradiction(at)
    solved, variables = -table[list(pivots)], list(pivots.values())
    solved[:, variables] = 0
    return Solved(variables, solved[:, -1], solved[:, :-1], left)

"""Ridge regressions that each have their own Gram matrix, without eigenvectors.

Reflections make the matrix tridiagonal, at a fraction of the cost of diagonalising it.
Each penalty then takes a number of steps that is linear in its size.
"""

import math

import numpy as np

from fdxr._core.arrays import Floats
from fdxr._core.jit import kernel, subroutine


@kernel
def averaged_ridges(
    variances: Floats, gram: Floats, cross: Floats, square: Floats, df: Floats
) -> tuple[Floats, Floats]:
    """Each problem's log marginal likelihood and E[b], under b ~ N(0, s^2 g I).

    ``variances`` are the candidates for g. The other arguments have a row for each
    problem: X'X, X'y, y'y and its degrees of freedom.
    """
    n, size = cross.shape
    log_marginal, mean = np.empty(n), np.zeros((n, size))
    matrix, rotated, work = np.empty((size, size)), np.empty(size), np.empty(size)
    off, multiples = np.zeros(size), np.zeros(size)
    logs, solutions = np.empty(len(variances)), np.empty((len(variances), size))
    for i in range(n):
        for a in range(size):
            rotated[a] = cross[i, a]
            for b in range(size):
                matrix[a, b] = gram[i, a, b]
        _tridiagonalise(matrix, off, work)
        for k in range(size - 1):
            _reflect(matrix, k, rotated)

        # Solve (I + g T) x = g c by its LDL' factors.
        highest = -math.inf
        for j, g in enumerate(variances):
            x, pivot, carried = solutions[j], 1.0, 0.0
            determinant, log_det, explained = 1.0, 0.0, 0.0
            for a in range(size):
                multiples[a] = g * off[a] / pivot
                # A pivot is at least 1, but for rounding.
                pivot = max(1 + g * (matrix[a, a] - multiples[a] * off[a]), 1.0)
                carried = rotated[a] - multiples[a] * carried
                x[a] = g * carried / pivot
                explained += x[a] * carried
                determinant *= pivot
                if determinant > 1e200:
                    determinant, log_det = 1.0, log_det + math.log(determinant)
            for a in range(size - 1, 0, -1):
                x[a - 1] -= multiples[a] * x[a]
            rss = max(square[i] - explained, 1e-12 * abs(square[i]) + 1e-308)
            logs[j] = -(log_det + math.log(determinant) + df[i] * math.log(rss)) / 2
            highest = max(highest, logs[j])

        total = 0.0
        for j in range(len(variances)):
            logs[j] = math.exp(logs[j] - highest)
            total += logs[j]
        for j in range(len(variances)):
            for a in range(size):
                mean[i, a] += logs[j] / total * solutions[j, a]
        for k in range(size - 2, -1, -1):
            _reflect(matrix, k, mean[i])
        log_marginal[i] = highest + math.log(total)
    return log_marginal, mean


@subroutine
def _tridiagonalise(matrix: Floats, off: Floats, work: Floats) -> None:
    """Householder's method. ``off[k]`` becomes the entry left of the k-th diagonal.

    Right of the diagonal, row k keeps the v of its reflection, I - v v'.
    """
    size = len(matrix)
    for k in range(size - 1):
        squares = 0.0
        for a in range(k + 1, size):
            squares += matrix[k, a] ** 2
        off[k + 1] = -math.copysign(math.sqrt(squares), matrix[k, k + 1])
        half_square = squares - off[k + 1] * matrix[k, k + 1]
        matrix[k, k + 1] -= off[k + 1]
        scale = 1 / math.sqrt(half_square) if half_square > 1e-290 else 0.0
        for a in range(k + 1, size):
            matrix[k, a] *= scale
        along = 0.0
        for a in range(k + 1, size):
            product = 0.0
            for b in range(k + 1, size):
                product += matrix[a, b] * matrix[k, b]
            work[a] = product
            along += product * matrix[k, a] / 2
        for a in range(k + 1, size):
            work[a] -= along * matrix[k, a]
        for a in range(k + 1, size):
            v, w = matrix[k, a], work[a]
            for b in range(k + 1, size):
                matrix[a, b] -= v * work[b] + w * matrix[k, b]


@subroutine
def _reflect(matrix: Floats, k: int, vector: Floats) -> None:
    along = 0.0
    for a in range(k + 1, len(vector)):
        along += matrix[k, a] * vector[a]
    for a in range(k + 1, len(vector)):
        vector[a] -= along * matrix[k, a]

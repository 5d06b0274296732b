"""The splines of a link: sums of their products, and their values.

A link's coefficients are an intercept, ``N_SPLINES`` for each index and, for a surface,
one for each pair of the two indices' splines. The knots are even over each index's
range in training. Beyond it, every spline continues along its tangent.
"""

import numpy as np

from fdxr._core.arrays import Floats, Integers
from fdxr._core.jit import kernel, subroutine
from fdxr._core.splines import PIECES

# Part of the model format.
N_SPLINES = 12
N_POINTS = 41  # at which a model tabulates the link, from end to end of each range


def n_coefficients(n_indices: int, is_surface: bool) -> int:
    return 1 + n_indices * N_SPLINES + is_surface * N_SPLINES**2


@kernel
def training_sums(
    scores: Floats,
    fold: Integers,
    y: Floats,
    slopes: Floats,
    n_used: int,
    width: int,
) -> tuple[Floats, Floats]:
    """Each split's range of each index, and its Gram matrix of the splines and then y.

    ``y`` is (response, subject), and ``slopes`` (response, split, index, score).
    """
    n_responses, n_splits, n_indices, n_scores = slopes.shape
    ranges = np.zeros((n_responses, n_splits, n_indices, 2))
    gram = np.zeros((n_responses, n_splits, width + 1, width + 1))
    indices = np.empty((len(scores), n_indices))
    columns, values = np.empty(width + 1, np.int64), np.empty(width + 1)
    for r in range(n_responses):
        for split in range(n_splits):
            ends, own = ranges[r, split], gram[r, split]
            is_first = True
            for i in range(len(scores)):
                if fold[i] == split or np.isnan(y[r, i]):
                    continue
                for k in range(n_used):
                    index = 0.0
                    for a in range(n_scores):
                        index += slopes[r, split, k, a] * scores[i, a]
                    indices[i, k] = index
                    if is_first or index < ends[k, 0]:
                        ends[k, 0] = index
                    if is_first or index > ends[k, 1]:
                        ends[k, 1] = index
                is_first = False

            for i in range(len(scores)):
                if fold[i] == split or np.isnan(y[r, i]):
                    continue
                n = 0
                for k in range(n_used):
                    low, high = ends[k, 0], ends[k, 1]
                    n = _append(indices[i, k], low, high, k, columns, values)
                n = _complete(n, n_indices, width, columns, values)
                columns[n], values[n] = width, y[r, i]
                for a in range(n + 1):
                    for b in range(a + 1):
                        own[columns[a], columns[b]] += values[a] * values[b]
            for a in range(width + 1):
                for b in range(a):
                    own[a, b] += own[b, a]
                    own[b, a] = own[a, b]
    return ranges, gram


@kernel
def evaluate(
    indices: Floats,
    split: Integers,
    n_used: Integers,
    ranges: Floats,
    coefficients: Floats,
) -> Floats:
    """The links at ``indices``, (response, subject, index), by each subject's split.

    A response's link reads only its first ``n_used`` indices.
    """
    n_responses, n_subjects, n_indices = indices.shape
    width = coefficients.shape[2]
    result = np.zeros((n_responses, n_subjects))
    columns, values = np.empty(width, np.int64), np.empty(width)
    for r in range(n_responses):
        for i in range(n_subjects):
            n = 0
            for k in range(n_used[r]):
                low, high = ranges[r, split[i], k, 0], ranges[r, split[i], k, 1]
                n = _append(indices[r, i, k], low, high, k, columns, values)
            for a in range(_complete(n, n_indices, width, columns, values)):
                result[r, i] += values[a] * coefficients[r, split[i], columns[a]]
    return result


@subroutine
def _append(
    index: float, low: float, high: float, k: int, columns: Integers, values: Floats
) -> int:
    """Write the k-th index's four splines into a sparse row. Returns its length."""
    n_intervals = N_SPLINES - 3
    position = (index - low) / (high - low) * n_intervals if high > low else 0.0
    inside = min(position, n_intervals) if position > 0 else 0.0
    first = min(int(inside), n_intervals - 1)
    t, beyond = inside - first, position - inside
    for j in range(4):
        c = PIECES[0, j], PIECES[1, j], PIECES[2, j], PIECES[3, j]
        tangent = c[1] + t * (2 * c[2] + 3 * t * c[3])
        values[4 * k + j] = c[0] + t * (c[1] + t * (c[2] + t * c[3])) + beyond * tangent
        columns[4 * k + j] = 1 + k * N_SPLINES + first + j
    return 4 * k + 4


@subroutine
def _complete(
    n: int, n_indices: int, width: int, columns: Integers, values: Floats
) -> int:
    """Add the intercept to the row and, for a surface, the products of the splines."""
    additive = 1 + n_indices * N_SPLINES
    if width > additive and n == 8:
        for a in range(4):
            for b in range(4, 8):
                pair = (columns[a] - 1) * N_SPLINES + columns[b] - 1 - N_SPLINES
                columns[n], values[n] = additive + pair, values[a] * values[b]
                n += 1
    columns[n], values[n] = 0, 1.0
    return n + 1

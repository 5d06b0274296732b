"""The compiled loop that conditions each subject's scores on its observations."""

import math

import numpy as np

from fdxr._core.arrays import Floats, Integers
from fdxr._core.jit import kernel, subroutine


@kernel
def condition(
    start: Integers,
    time: Floats,
    value: Floats,
    noise: Floats,
    covariates: Floats,
    grid: Floats,
    loadings: Floats,
    gram: Floats,
    offsets: Floats,
    size: int,
    with_covariance: bool,
) -> tuple[Floats, Floats]:
    """The posterior of the first ``size`` of z ~ N(0, I), given x = mean + h'z + e.

    ``start`` is (predictor, subject + 1). The tables have a row for each node, which is
    a predictor and a grid point. ``loadings`` holds h, ``gram`` its inner products, and
    ``offsets`` holds 1, the mean, and its shift by each covariate. They are in units of
    the predictor's sigma, as is ``noise``, each observation's error variance.

    Returns the means and the covariances' lower triangles, packed by rows.
    """
    n_subjects, rank = start.shape[1] - 1, loadings.shape[1]
    means = np.zeros((n_subjects, size))
    packed = np.zeros((n_subjects, size * (size + 1) // 2 if with_covariance else 0))
    # Up to here it is cheaper to factorise the points' covariance than the scores'.
    max_points = 2 * rank
    nodes, shares = np.empty(max_points + 1, np.int64), np.empty(max_points + 1)
    lower, whitened = np.empty((max_points, max_points)), np.empty(max_points + 1)
    rows, xty, h = np.empty((max_points, rank)), np.empty(rank), np.empty(rank)

    for i in range(n_subjects):
        n_points = 0
        for j in range(len(start)):
            n_points += start[j, i + 1] - start[j, i]
        if n_points > max_points:
            _reset(rows, xty)

        k = 0
        for j in range(len(start)):
            for at in range(start[j, i], start[j, i + 1]):
                node, share = _locate(grid, time[at])
                node += j * len(grid)
                residual = value[at] * offsets[node, 0]
                residual -= _mean(offsets, node, share, covariates, i)
                if n_points <= max_points:
                    nodes[k], shares[k], whitened[k] = node, share, residual
                    lower[k, k] = noise[at]
                    k += 1
                else:
                    _add(loadings, node, share, residual, noise[at], h, rows, xty)

        if n_points > max_points:
            _invert(rows, xty, whitened)
            k = rank
        else:
            _factorise(gram, nodes, shares, k, lower, whitened)
            if not with_covariance:
                _mean_alone(loadings, nodes, shares, k, lower, whitened, means, i)
                continue
            _whiten(loadings, nodes, shares, k, lower, size, rows)

        # The mean is U'w, and the covariance I - U'U for few points, or else U'U.
        for j in range(k):
            for a in range(size):
                means[i, a] += whitened[j] * rows[j, a]
        if with_covariance:
            _pack(rows, k, size, n_points <= max_points, packed, i)
    return means, packed


@kernel
def krige(
    start: Integers,
    time: Floats,
    value: Floats,
    noise: Floats,
    covariates: Floats,
    grid: Floats,
    loadings: Floats,
    gram: Floats,
    offsets: Floats,
    target_start: Integers,
    target_time: Floats,
) -> tuple[Floats, Floats, Floats, Floats]:
    """The posterior mean and variance of each subject's curves, at its own targets.

    The arguments are those of ``condition``, and the targets are laid out as the
    observations are. Then come each subject's r' V^-1 r and log det V, for its
    residuals r and their covariance V. All are in units of sigma.
    """
    n_subjects, rank = start.shape[1] - 1, loadings.shape[1]
    means, variances = np.zeros(len(target_time)), np.zeros(len(target_time))
    squares, log_dets = np.zeros(n_subjects), np.zeros(n_subjects)
    max_points = 2 * rank
    nodes, shares = np.empty(max_points + 1, np.int64), np.empty(max_points + 1)
    lower, whitened = np.empty((max_points, max_points)), np.empty(max_points + 1)
    rows, xty, h = np.empty((max_points, rank)), np.empty(rank), np.empty(rank)
    solved = np.empty(max_points + 1)

    for i in range(n_subjects):
        n_points = 0
        for j in range(len(start)):
            n_points += start[j, i + 1] - start[j, i]
        is_few = n_points <= max_points
        if not is_few:
            _reset(rows, xty)
        k = 0
        for j in range(len(start)):
            for at in range(start[j, i], start[j, i + 1]):
                node, share = _locate(grid, time[at])
                node += j * len(grid)
                residual = value[at] * offsets[node, 0]
                residual -= _mean(offsets, node, share, covariates, i)
                if is_few:
                    nodes[k], shares[k], whitened[k] = node, share, residual
                    lower[k, k] = noise[at]
                    k += 1
                else:
                    _add(loadings, node, share, residual, noise[at], h, rows, xty)
                    squares[i] += residual * residual / noise[at]
                    log_dets[i] += math.log(noise[at])

        if is_few:
            _factorise(gram, nodes, shares, k, lower, whitened)
            product = 1.0
            for a in range(k):
                squares[i] += whitened[a] * whitened[a]
                product *= lower[a, a]
                if a == k - 1 or a % 8 == 7:  # One logarithm serves several pivots.
                    log_dets[i] -= 2 * math.log(product)
                    product = 1.0
        else:
            _invert(rows, xty, whitened)
            k = rank
            for a in range(k):
                squares[i] -= whitened[a] * whitened[a]
                log_dets[i] -= 2 * math.log(rows[a, a])

        for j in range(len(start)):
            for at in range(target_start[j, i], target_start[j, i + 1]):
                node, share = _locate(grid, target_time[at])
                node += j * len(grid)
                mean, explained = _mean(offsets, node, share, covariates, i), 0.0
                if not is_few:
                    for a in range(rank):
                        h[a] = _at(loadings, node, share, a)
                for a in range(k):
                    if is_few:
                        entry = _covariance(gram, nodes[a], shares[a], node, share)
                        for b in range(a):
                            entry -= lower[a, b] * solved[b]
                        solved[a] = entry = entry * lower[a, a]
                    else:
                        entry = 0.0
                        for b in range(a + 1):
                            entry += rows[a, b] * h[b]
                    mean += whitened[a] * entry
                    explained += entry * entry
                if is_few:
                    explained = _covariance(gram, node, share, node, share) - explained
                means[at], variances[at] = mean, max(explained, 0.0)
    return means, variances, squares, log_dets


@subroutine
def _mean(
    offsets: Floats, node: int, share: float, covariates: Floats, i: int
) -> float:
    mean = _at(offsets, node, share, 1)
    for c in range(covariates.shape[1]):
        mean += covariates[i, c] * _at(offsets, node, share, 2 + c)
    return mean


@subroutine
def _covariance(gram: Floats, node: int, share: float, other: int, its: float) -> float:
    entry = _at(gram, node, share, other)
    return entry + its * (_at(gram, node, share, other + 1) - entry)


@subroutine
def _reset(precision: Floats, xty: Floats) -> None:
    for a in range(len(xty)):
        xty[a] = 0.0
        for b in range(len(xty)):
            precision[a, b] = 1.0 if a == b else 0.0


@subroutine
def _add(
    loadings: Floats,
    node: int,
    share: float,
    residual: float,
    noise: float,
    h: Floats,
    precision: Floats,
    xty: Floats,
) -> None:
    """Add one observation to the scores' normal equations."""
    for a in range(len(h)):
        h[a] = _at(loadings, node, share, a)
    for a in range(len(h)):
        weighted = h[a] / noise
        xty[a] += weighted * residual
        for b in range(len(h)):
            precision[a, b] += weighted * h[b]


@subroutine
def _locate(grid: Floats, time: float) -> tuple[int, float]:
    """The grid point before a time, and how far on to the next it is."""
    last = len(grid) - 1
    time = min(max(time, grid[0]), grid[last])
    low = min(int((time - grid[0]) / (grid[last] - grid[0]) * last), last - 1)
    if time < grid[low] or time > grid[low + 1]:  # The grid is uneven: bisect.
        low, high = 0, last
        while high - low > 1:
            middle = (low + high) // 2
            if grid[middle] <= time:
                low = middle
            else:
                high = middle
    return low, (time - grid[low]) / (grid[low + 1] - grid[low])


@subroutine
def _at(table: Floats, node: int, share: float, column: int) -> float:
    return table[node, column] + share * (table[node + 1, column] - table[node, column])


@subroutine
def _factorise(
    gram: Floats,
    nodes: Integers,
    shares: Floats,
    n: int,
    lower: Floats,
    whitened: Floats,
) -> None:
    """The Cholesky factor L of the points' covariance, and L^-1 times the residuals.

    On entry the diagonal of ``lower`` has the noise variances, and on exit 1 / L_jj.
    """
    for j in range(n):
        for k in range(j + 1):
            entry = _covariance(gram, nodes[j], shares[j], nodes[k], shares[k])
            for m in range(k):
                entry -= lower[j, m] * lower[k, m]
            if k < j:
                lower[j, k] = entry * lower[k, k]
                whitened[j] -= lower[j, k] * whitened[k]
            else:
                lower[j, j] = 1.0 / math.sqrt(lower[j, j] + max(entry, 0.0))
                whitened[j] *= lower[j, j]


@subroutine
def _mean_alone(
    loadings: Floats,
    nodes: Integers,
    shares: Floats,
    n: int,
    lower: Floats,
    whitened: Floats,
    means: Floats,
    i: int,
) -> None:
    for j in range(n - 1, -1, -1):
        weight = whitened[j] * lower[j, j]
        for k in range(j):
            whitened[k] -= lower[j, k] * weight
        node, right = nodes[j], weight * shares[j]
        for a in range(means.shape[1]):
            before, after = loadings[node, a], loadings[node + 1, a]
            means[i, a] += (weight - right) * before + right * after


@subroutine
def _whiten(
    loadings: Floats,
    nodes: Integers,
    shares: Floats,
    n: int,
    lower: Floats,
    size: int,
    rows: Floats,
) -> None:
    """U = L^-1 H, for the first scores."""
    for j in range(n):
        for a in range(size):
            entry = _at(loadings, nodes[j], shares[j], a)
            for k in range(j):
                entry -= lower[j, k] * rows[k, a]
            rows[j, a] = entry * lower[j, j]


@subroutine
def _invert(rows: Floats, xty: Floats, whitened: Floats) -> None:
    """Turn a precision into U, the inverse of its Cholesky factor, and apply that."""
    rank = len(xty)
    for a in range(rank):  # Row a of the factor's transpose is above the diagonal.
        pivot = math.sqrt(max(rows[a, a], 1.0))  # It is at least 1, but for rounding.
        rows[a, a] = 1.0
        for b in range(rank):
            rows[a, b] /= pivot
        for c in range(a + 1, rank):  # The same row operations invert it, below.
            multiple = rows[a, c]
            rows[c, a] = 0.0
            for b in range(rank):
                rows[c, b] -= multiple * rows[a, b]
        whitened[a] = 0.0
        for b in range(rank):
            if b > a:
                rows[a, b] = 0.0
            whitened[a] += rows[a, b] * xty[b]


@subroutine
def _pack(
    rows: Floats, n_rows: int, size: int, subtract: bool, packed: Floats, i: int
) -> None:
    """The lower triangle of U'U or, if ``subtract``, of I - U'U."""
    sign = -1.0 if subtract else 1.0
    for a in range(size):
        triangle_row = packed[i, a * (a + 1) // 2 :]
        triangle_row[a] = 1.0 if subtract else 0.0
        for j in range(n_rows):
            multiple = sign * rows[j, a]
            for b in range(a + 1):
                triangle_row[b] += multiple * rows[j, b]

"""The noise that the observations need, beside a smoothed covariance.

Smoothers of products find the noise as a small difference of two large estimates. It
often comes out near zero or below, and conditional expectations then chase the noise.
The likelihood of the observations does not have that fault.
"""

from itertools import product

import numpy as np

from fdxr._core.arrays import Floats
from fdxr._core.curves import Curves
from fdxr._core.grid import eigenpairs, trapezoid_weights
from fdxr._core.moments.binned.binning import between_nodes, interpolate
from fdxr._core.moments.standard import MIN_NOISE, StandardData

_RUN_LENGTH = 8
_MAX_RUNS = 1000


def plausible_noise(
    estimate: float, subjects: StandardData, mean: Floats, surface: Floats
) -> Floats:
    """A smoother's ``estimate``, held within 0.9 to 2 times the likeliest noise.

    Too much noise only shrinks the scores a little, so the range is lopsided.
    """
    curves = subjects.sample.curves[0]
    likeliest = likeliest_noise(curves, mean, surface)
    # Moments can fit a handful of points exactly, which is no proof of precise data.
    least = max(min(4 / len(curves.time), 0.5) ** 2, MIN_NOISE)
    return np.clip([estimate], 0.9 * likeliest, 2 * likeliest).clip(least)


def likeliest_noise(sample: Curves, mean: Floats, surface: Floats) -> float:
    """The noise variance of highest Gaussian likelihood, given moments on the nodes.

    A long record is cut into runs of neighbouring times, taken as independent, so that
    no matrix is large.
    """
    time, value, is_seen = _runs(sample)
    weights = trapezoid_weights(np.linspace(0, 1, len(mean)))
    eigenvalues, functions = eigenpairs(surface, weights)
    positive_part = (functions.T * eigenvalues) @ functions
    left, share = between_nodes(time, len(mean))
    sides = [(left, (1 - share) * is_seen), (left + 1, share * is_seen)]
    covariance = sum(
        positive_part[row[:, :, None], column[:, None]] * a[:, :, None] * b[:, None]
        for (row, a), (column, b) in product(sides, sides)
    )
    signal, axes = np.linalg.eigh(covariance)
    residual = (value - interpolate(mean, time)) * is_seen
    squares = np.einsum("rja,rj->ra", axes, residual).ravel() ** 2
    n_padded = is_seen.size - is_seen.sum()

    def deviance(noise: Floats) -> Floats:
        variance = signal.ravel().clip(0) + noise[:, None]
        terms = np.log(variance) + squares / variance
        return terms.sum(axis=1) - n_padded * np.log(noise)

    noise = np.geomspace(MIN_NOISE, 2.0, 13)
    for _ in range(3):
        best = np.argmin(deviance(noise))
        low, high = noise.take([best - 1, best + 1], mode="clip")
        noise = np.geomspace(low, high, 9)
    return float(noise[np.argmin(deviance(noise))])


def _runs(sample: Curves) -> tuple[Floats, Floats, Floats]:
    """Times, values and 1 where there is one: (run, position), padded with zeros."""
    curves = sample.take(slice(_MAX_RUNS))
    counts = curves.counts
    length = min(_RUN_LENGTH, counts.max(initial=1))
    n_runs = -(-counts // length)
    owner = np.repeat(np.arange(len(curves)), n_runs)
    rank = np.arange(len(owner)) - np.repeat(np.cumsum(n_runs) - n_runs, n_runs)
    # Each subject gives an equal share of runs, evenly spaced along its record.
    stride = -(-n_runs[owner] // (_MAX_RUNS // len(curves)))
    chosen = rank % stride == owner % stride
    owner, rank = owner[chosen], rank[chosen]
    rows = (curves.start[owner] + rank * length)[:, None] + np.arange(length)
    is_seen = rows < curves.start[owner + 1, None]
    in_order = np.lexsort((curves.value, curves.time, curves.owner))
    rows = in_order[rows * is_seen]
    return curves.time[rows], curves.value[rows], is_seen.astype(np.float64)

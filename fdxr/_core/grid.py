"""Functions held by their values on an increasing grid."""

import numpy as np

from fdxr._core.arrays import Floats


def trapezoid_weights(grid: Floats) -> Floats:
    """Weights ``w`` such that ``w @ f`` is the trapezoid rule's integral of ``f``."""
    half_steps = np.diff(grid) / 2
    return np.r_[half_steps, 0.0] + np.r_[0.0, half_steps]


def eigenpairs(surface: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """A symmetric surface's positive eigenvalues, falling, and its eigenfunctions.

    The eigenfunctions are rows of unit norm under ``weights``. Each has the sign that
    makes it positive where it first reaches half of its largest magnitude: unlike the
    sign at the peak, rounding cannot flip that for an antisymmetric function.
    """
    root = np.sqrt(weights)
    values, vectors = np.linalg.eigh(root[:, None] * surface * root)
    keep = values > len(values) * np.finfo(float).eps * max(values[-1], 0.0)
    functions = (vectors[:, keep] / root[:, None]).T[::-1]
    return values[keep][::-1], functions * signs(functions)[:, None]


def signs(functions: Floats) -> Floats:
    """The sign of each function where it first reaches half its largest magnitude."""
    size = np.abs(functions)
    first = np.argmax(size >= size.max(axis=-1, keepdims=True) / 2, axis=-1)
    there = np.take_along_axis(functions, first[..., None], axis=-1)[..., 0]
    return np.where(there < 0, -1.0, 1.0)


def interpolate(grid: Floats, functions: Floats, times: Floats) -> Floats:
    """Functions (..., grid) at these times: linear between points, constant outside."""
    position = np.interp(times, grid, np.arange(len(grid)))
    low = np.minimum(position.astype(int), len(grid) - 2)
    share = position - low
    return functions[..., low] * (1 - share) + functions[..., low + 1] * share


def to_unit(times: Floats, grid: Floats) -> Floats:
    """Times as shares of the grid's range, held within [0, 1]."""
    shares = (times - grid[0]) / (grid[-1] - grid[0])
    return np.clip(shares, 0.0, 1.0, out=shares)

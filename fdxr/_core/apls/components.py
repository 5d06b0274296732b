"""The basis and coefficients of many fits, from their covariances."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from fdxr._core.arrays import Booleans, Floats, Integers
from fdxr._core.linalg import batched_matmul, krylov_basis

# A direction's variance is rounding below this share of the sums that it came from.
_ROUNDING = 1e-13
# Once a coefficient is this small beside those before it, the fit has converged, and
# further steps would only magnify rounding along directions in which no curve varies.
_CONVERGED = 1e-11


@dataclass(frozen=True)
class Covariances:
    """The covariance of each fit's curves, about their own mean.

    It is kept as a sum of squares less some rows, so that fits which differ by a few
    subjects share one matrix.
    """

    gram: Floats  # (split or 1, response or 1, coordinate, coordinate)
    count: Floats  # (split, response or 1), at least 1
    mean: Floats  # (split, response or 1, coordinate)
    scale: Floats  # (response or 1, coordinate): sums of squares over all the folds
    rows: Floats | None = None  # (row, coordinate)
    left_out: Booleans | None = None  # (split, response or 1, row)

    def __call__(self, vectors: Floats) -> Floats:
        by_matrix = vectors.reshape(len(self.gram), -1, vectors.shape[-1])
        images = batched_matmul(by_matrix, self.gram).reshape(vectors.shape)
        if self.rows is not None and self.left_out is not None:
            scores = np.tensordot(vectors, self.rows.T, 1) * self.left_out
            images -= np.tensordot(scores, self.rows, 1)
        images /= self.count[..., None]
        return images - self.mean * np.vecdot(vectors, self.mean)[..., None]

    def matrices(self) -> Floats:
        gram = self.gram
        if self.rows is not None and self.left_out is not None:
            gram = gram - (self.left_out[..., None, :] * self.rows.T) @ self.rows
        outer = self.mean[..., :, None] * self.mean[..., None, :]
        return gram / self.count[..., None, None] - outer

    def rounding(self, basis: Floats) -> Floats:
        """The variance that rounding alone could give each function."""
        floor = _ROUNDING * (self.scale + _ROUNDING * self.scale.sum(-1, keepdims=True))
        return (basis**2 @ floor[..., None])[..., 0] / self.count[..., None]


@dataclass(frozen=True)
class Components:
    """Functions whose scores are uncorrelated, with unit variance, and y on them."""

    basis: (
        Floats  # (split, response, component, coordinate), zero where there is no more
    )
    coefficient: Floats  # (split, response, component)

    def while_true(self, is_sound: Booleans) -> Self:
        """Without each fit's first unsound component, and those after it."""
        keep = np.logical_and.accumulate(is_sound, axis=-1)
        return type(self)(self.basis * keep[..., None], self.coefficient * keep)

    @property
    def available(self) -> Integers:
        """How many components the last fit has, for each response."""
        return self.basis[-1].any(axis=-1).sum(axis=-1)


Basis = Callable[[Covariances, Floats, int], Components]


def partial_least_squares(
    covariances: Covariances, cross: Floats, size: int
) -> Components:
    basis, coefficient = krylov_basis(covariances, cross, size)
    squares = coefficient**2
    adds = squares > _CONVERGED**2 * np.cumsum(squares, axis=-1)
    return Components(basis, coefficient).while_true(
        adds & (covariances.rounding(basis) < 1)
    )


def principal_components(
    covariances: Covariances, cross: Floats, size: int
) -> Components:
    values, vectors = np.linalg.eigh(covariances.matrices())
    values, vectors = values[..., ::-1][..., :size], vectors[..., ::-1][..., :size]
    basis = np.zeros((*cross.shape[:-1], size, cross.shape[-1]))
    is_positive = values > cross.shape[-1] * np.finfo(float).eps * values[..., :1]
    is_positive &= values > 0
    shrink = is_positive / np.sqrt(np.where(is_positive, values, 1.0))
    basis[..., : values.shape[-1], :] = vectors.swapaxes(-1, -2) * shrink[..., None]
    coefficient = np.vecdot(basis, cross[..., None, :])
    return Components(basis, coefficient).while_true(covariances.rounding(basis) < 1)

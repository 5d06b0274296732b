"""The basis and coefficients of every split, from its covariances."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from fdxr._core.arrays import Booleans, Floats
from fdxr._core.linalg import batched_matmul, krylov_basis

# A variance below this fraction of the sums that it came from is rounding error.
_ROUNDING = 1e-13
# Once a coefficient is this small beside those before it, the fit has converged, and
# further steps would only magnify rounding along directions in which no curve varies.
_CONVERGED = 1e-11


@dataclass(frozen=True)
class Covariances:
    """The covariance of each split's curves, about their own mean.

    It is stored as a Gram matrix and rows to subtract from it, so that splits which
    differ by a few subjects share one matrix. Calling it multiplies vectors by it.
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
    """Basis functions whose scores are uncorrelated with unit variance.

    The basis is zero past the last component that the data support. ``coefficient`` is
    the regression of y on the scores.
    """

    basis: Floats  # (split, response, component, coordinate)
    coefficient: Floats  # (split, response, component)

    def while_true(self, is_valid: Booleans) -> Self:
        """Zero each split's first invalid component, and those after it."""
        keep = np.logical_and.accumulate(is_valid, axis=-1)
        return type(self)(self.basis * keep[..., None], self.coefficient * keep)


DenseBasis = Callable[[Covariances, Floats, int], Components]


def partial_least_squares(
    covariances: Covariances, cross: Floats, max_components: int
) -> Components:
    basis, coefficient = krylov_basis(covariances, cross, max_components)
    squares = coefficient**2
    adds = squares > _CONVERGED**2 * np.cumsum(squares, axis=-1)
    is_valid = adds & (covariances.rounding(basis) < 1)
    return Components(basis, coefficient).while_true(is_valid)


def principal_components(
    covariances: Covariances, cross: Floats, max_components: int
) -> Components:
    values, vectors = np.linalg.eigh(covariances.matrices())
    leading = slice(-1, -1 - max_components, -1)
    values, vectors = values[..., leading], vectors[..., leading]
    basis = np.zeros((*cross.shape[:-1], max_components, cross.shape[-1]))
    is_positive = values > cross.shape[-1] * np.finfo(float).eps * values[..., :1]
    is_positive &= values > 0
    normaliser = is_positive / np.sqrt(np.where(is_positive, values, 1.0))
    basis[..., : values.shape[-1], :] = vectors.swapaxes(-1, -2) * normaliser[..., None]
    coefficient = np.vecdot(basis, cross[..., None, :])
    return Components(basis, coefficient).while_true(covariances.rounding(basis) < 1)

"""Linear algebra on many small problems at once."""

import functools
from collections.abc import Callable

import numpy as np

from fdxr._core.arrays import Floats, Integers

# A direction is new if orthogonalising leaves more than this share of its length.
_EXHAUSTED = 1e-10


def krylov_basis(
    covariance: Callable[[Floats], Floats], cross: Floats, max_components: int
) -> tuple[Floats, Floats]:
    """A basis w of span(c, Vc, V^2 c, ...) with w_j' V w_k = delta_jk, and each w_j' c.

    ``cross`` is c, ``(..., coordinate)``, in coordinates that are orthonormal in L2,
    and ``covariance`` applies V to such an array. The basis is
    ``(..., component, coordinate)``, and is zero from where the span stops growing.

    Powers of V soon become collinear. So V is applied to the last basis function
    instead, which gives the same span, and the result is orthogonalised twice.
    """
    basis = np.zeros((*cross.shape[:-1], max_components, cross.shape[-1]))
    images = np.zeros_like(basis)
    candidate = cross
    for j in range(max_components):
        removed = np.zeros(cross.shape[:-1])
        for _ in range(2 if j else 0):
            overlaps = np.einsum("...ji,...i->...j", images[..., :j, :], candidate)
            along = np.einsum("...j,...ji->...i", overlaps, basis[..., :j, :])
            candidate = candidate - along
            removed += np.vecdot(overlaps, overlaps)
        image = covariance(candidate)
        square = np.vecdot(candidate, image)
        is_new = square > _EXHAUSTED**2 * removed
        normaliser = (is_new / np.sqrt(np.where(is_new, square, 1.0)))[..., None]
        basis[..., j, :] = candidate * normaliser
        images[..., j, :] = candidate = image * normaliser
    return basis, np.einsum("...ji,...i->...j", basis, cross)


def n_available(basis: Floats, wanted: Integers | int) -> Integers:
    """``wanted``, or fewer where a basis (..., component, coordinate) ends in zeros."""
    return np.minimum(basis.any(axis=-1).sum(axis=-1), wanted)


def batched_matmul(vectors: Floats, matrices: Floats) -> Floats:
    """Row vectors (split, response, ..., i) by matrices (split, response or 1, i, j).

    Where the responses share their matrix, this is one product for each split.
    """
    n_splits, n_matrices, width, _ = matrices.shape
    n_rows = np.prod(vectors.shape[1:-1], dtype=int) // n_matrices
    product = vectors.reshape(n_splits, n_matrices, n_rows, width) @ matrices
    return product.reshape(*vectors.shape[:-1], matrices.shape[-1])


def ridge_gains(eigenvalues: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """Ridge regression along the eigenvectors of X'X, for each prior variance g.

    The gains (..., eigenvector, g) take X'y to the posterior mean. With them comes
    log det(I + g X'X), the complexity term of the marginal likelihood.
    """
    inflation = 1 + np.maximum(eigenvalues, 0.0)[..., None] * variances
    return variances / inflation, np.log(inflation).sum(axis=-2)


@functools.lru_cache(maxsize=16)
def triangle(size: int) -> tuple[Integers, Integers]:
    """The row and column of each entry of a lower triangle that is packed by rows."""
    row, column = np.tril_indices(size)
    return row, column


@functools.lru_cache(maxsize=16)
def positions(size: int) -> Integers:
    """Indices that unpack such a triangle, or its first rows, to a symmetric matrix."""
    row, column = triangle(size)
    position = np.empty((size, size), np.int64)
    position[row, column] = position[column, row] = np.arange(len(row))
    return position

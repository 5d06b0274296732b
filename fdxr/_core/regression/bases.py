"""The bases in which the linear methods expand a slope.

Everything here is in the eigenbasis of the curves, where their covariance is diagonal.
"""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np

from fdxr._core.arrays import Floats
from fdxr._core.linalg import krylov_basis

# The basis ends once this little is left of the covariance with the response.
_EXHAUSTED = 1e-10


class Basis(Protocol):
    """Each call gives n functions, and the coefficients of the slope on them."""

    def __call__(
        self, eigenvalues: Floats, v_c: Floats, n: int
    ) -> tuple[Floats, Floats]:
        """A basis for each response's v_c, which is (..., score)."""
        ...

    def shared(self, eigenvalues: Floats, v_c: Floats, n: int) -> Floats:
        """One basis for all rows of v_c, as for the classes of a single response."""
        ...


class PartialLeastSquares:
    def __call__(
        self, eigenvalues: Floats, v_c: Floats, n: int
    ) -> tuple[Floats, Floats]:
        return krylov_basis(partial(np.multiply, eigenvalues), v_c, n)

    def shared(self, eigenvalues: Floats, v_c: Floats, n: int) -> Floats:
        return shared_pls_basis(partial(np.multiply, eigenvalues), v_c, n)


class Eigenfunctions:
    def __call__(
        self, eigenvalues: Floats, v_c: Floats, n: int
    ) -> tuple[Floats, Floats]:
        first = self.shared(eigenvalues, v_c, n)
        basis = np.broadcast_to(first, (*v_c.shape[:-1], *first.shape))
        return basis, v_c / np.where(eigenvalues > 0, eigenvalues, 1.0) @ first.T

    def shared(self, eigenvalues: Floats, v_c: Floats, n: int) -> Floats:
        return np.eye(n, len(eigenvalues)) * (eigenvalues > 0)


def shared_pls_basis(
    covariance: Callable[[Floats], Floats], cross: Floats, n: int
) -> Floats:
    """PLS2: each function has the most covariance with what the others leave of y.

    ``cross`` is (column of y, coordinate). The functions are orthonormal under
    ``covariance``, and zero from where nothing is left. For one column, they span what
    ``krylov_basis`` does.
    """
    basis, images = np.zeros((2, n, cross.shape[1]))
    floor = _EXHAUSTED * np.linalg.norm(cross)
    for j in range(n):
        if np.linalg.norm(cross) <= floor:
            break
        mixture = np.linalg.eigh(cross @ cross.T)[1][:, -1]
        # Sign it by the first large entry, which rounding cannot flip.
        size = np.abs(mixture)
        candidate = mixture @ cross * np.sign(mixture[np.argmax(size > size.max() / 2)])
        for _ in range(2):
            candidate = candidate - images @ candidate @ basis
        image = covariance(candidate)
        if (square := candidate @ image) <= 0:
            break
        basis[j], images[j] = candidate / np.sqrt(square), image / np.sqrt(square)
        cross = cross - np.outer(cross @ basis[j], images[j])
    return basis

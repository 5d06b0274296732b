"""Newton's method, run until rounding is all that is left."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Generic, Protocol, Self, TypeVar

import numpy as np
from scipy.linalg import lapack

from fdxr._core.arrays import Floats

MAX_ITERATIONS = 100
ROUGHLY, TIGHTLY = 0.1, 1e-7  # tolerances
# Gains are in units of deviance, where 1 is a standard error. Below this one the full
# step is safe, and a comparison of values would soon compare rounding errors.
_SMALL_GAIN = 1e-4


class Objective(Protocol):
    """Parameters, with an objective's value and derivatives there."""

    @property
    def value(self) -> float: ...

    def gradient(self) -> Floats: ...

    def curvatures(self) -> Iterator[Floats]:
        """Hessians, best first. The last is positive definite but for rounding."""
        ...

    def moved(self, step: Floats) -> Self: ...


AnyObjective = TypeVar("AnyObjective", bound=Objective)


@dataclass(frozen=True)
class Minimum(Generic[AnyObjective]):
    point: AnyObjective
    iterations: int
    converged: bool


def minimise(point: AnyObjective, tolerance: float) -> Minimum[AnyObjective]:
    """Descend from ``point``, until a step has gained less than ``tolerance``."""
    for iteration in range(1, MAX_ITERATIONS + 1):
        gradient = point.gradient()
        step = -lapack.dpotrs(cholesky(point.curvatures()), gradient, lower=True)[0]
        gain = -gradient @ step / 2
        # Parameters are logarithms or relative changes, so this is a long way.
        length = min(1.0, 2 / max(np.abs(step).max(), 1e-300))
        trial = point.moved(length * step)
        while gain > _SMALL_GAIN and not trial.value < point.value - length * gain / 5:
            length /= 2
            if length * gain < _SMALL_GAIN / 100:
                return Minimum(point, iteration, converged=bool(gain < 0.1))
            trial = point.moved(length * step)
        point = trial
        if gain < tolerance:
            return Minimum(point, iteration, converged=True)
    return Minimum(point, MAX_ITERATIONS, converged=False)


def cholesky(matrices: Iterable[Floats]) -> Floats:
    """The lower Cholesky factor of the first matrix that has one, or of a bound."""
    for matrix in matrices:
        factor, failed = lapack.dpotrf(matrix.T, lower=True)
        if not failed:
            return factor
    return np.diag(np.sqrt(np.abs(matrix).sum(axis=1)))

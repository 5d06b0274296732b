"""Penalised least squares at many penalties, for the price of one decomposition."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from fdxr._core.arrays import Floats, Integers

# Plain GCV now and then undersmooths badly. Charging more for each degree of freedom
# is the usual remedy.
_COST_PER_DEGREE = 1.4


def gcv(
    residual: Floats,
    degrees: Floats | float,
    count: Floats | float,
    correlated_degrees: float = 0.0,
) -> Floats:
    """Generalised cross-validation of a residual sum of squares.

    ``degrees`` is the trace of the smoother S. For errors of correlation R, the trace
    of SR is what a fit costs. The score is infinite where no degree of freedom is left.
    """
    cost = np.maximum(_COST_PER_DEGREE * degrees, correlated_degrees)
    left = 1 - cost / np.maximum(count, 1)
    return np.where(left > 1e-6, residual / np.maximum(left, 1e-6) ** 2, np.inf)


def smoothest_best(scores: Floats, squares: Floats | float) -> Integers:
    """The first candidate, along the first axis, that ties with the lowest score.

    Candidates run from smooth to rough. Exact fits tie, and rounding, which is relative
    to the data's sum of ``squares``, must not choose among them.
    """
    return np.argmax(scores <= scores.min(axis=0) + 1e-10 * squares + 1e-20, axis=0)


# Relative to the data's weight: what neither data nor penalty determines is zero.
_RIDGE = 1e-9
_PENALTIES = np.geomspace(1e4, 1e-5, 37)


@dataclass(frozen=True)
class DemmlerReinsch:
    """Axes in which a Gram matrix and a penalty are both diagonal (Demmler-Reinsch).

    Penalties are relative: at 1, the two matrices have equal traces. Leading axes of
    the Gram matrix are separate problems.
    """

    axes: Floats  # (..., coefficient, axis)
    seen: Floats  # (..., axis): the Gram matrix's diagonal, in [0, 1]
    rough: Floats  # (..., axis): the penalty's, with the ridge

    @classmethod
    def of(cls, gram: Floats, penalty: Floats) -> Self:
        size = np.maximum(np.trace(gram, axis1=-2, axis2=-1), 1.0)[..., None, None]
        penalty = penalty / np.trace(penalty) + _RIDGE * np.eye(len(penalty))
        whiten = np.linalg.inv(np.linalg.cholesky(gram + size * penalty))
        seen, turn = np.linalg.eigh(whiten @ gram @ whiten.swapaxes(-1, -2))
        seen = seen.clip(0, 1)
        return cls(whiten.swapaxes(-1, -2) @ turn, seen, 1 - seen)

    def gain(self, penalty: Floats | float) -> Floats:
        """What takes the data's sums along each axis to its coefficient."""
        return 1 / (self.seen + penalty * self.rough)


def cross_validated(
    grams: Floats,
    moments: Floats,
    squares: float,
    penalty: Floats,
    *,
    doubt: float = 0.0,
    as_used: Callable[[Floats], Floats] = np.asarray,
) -> tuple[Floats, float]:
    """The coefficients at the penalty that best predicts each fold from the others.

    ``grams`` and ``moments`` are each fold's X'X and X'y, and ``squares`` is y'y. The
    largest penalty stays unless the best beats it by ``doubt`` standard errors. Fits
    are scored after ``as_used`` has mapped them, (penalty, coefficient).
    """
    gram, moment = grams.sum(axis=0), moments.sum(axis=0)

    def solutions(gram: Floats, moment: Floats) -> Floats:
        spectrum = DemmlerReinsch.of(gram, penalty)
        along_axes = spectrum.gain(_PENALTIES[:, None]) * (moment @ spectrum.axes)
        return along_axes @ spectrum.axes.T

    errors = np.empty((len(_PENALTIES), len(grams)))
    for fold, (own_gram, own_moment) in enumerate(zip(grams, moments, strict=True)):
        fits = as_used(solutions(gram - own_gram, moment - own_moment))
        errors[:, fold] = np.sum(fits * (fits @ own_gram - 2 * own_moment), axis=1)
    best = int(smoothest_best(errors.sum(axis=1), squares))
    gains = errors[0] - errors[best]
    if gains.sum() < doubt * gains.std(ddof=1) * np.sqrt(len(gains)):
        best = 0
    return solutions(gram, moment)[best], float(_PENALTIES[best])

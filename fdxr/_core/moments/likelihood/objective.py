"""The covariance ``T = L L'`` of the coefficients, by penalised likelihood.

Coefficients are scaled so that ``T = I`` is a first guess. The penalty is a prior on
the lower triangle ``L``: entries below the diagonal are normal about zero, with
estimated variances, and the diagonal is loosely held near one and away from zero.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np
from scipy.linalg import lapack

from fdxr._core.arrays import Floats, Integers
from fdxr._core.linalg import positions, triangle
from fdxr._core.moments.likelihood.deviance import Deviance, SubjectDesigns
from fdxr._core.moments.likelihood.newton import cholesky
from fdxr._core.moments.standard import MIN_NOISE


@dataclass(frozen=True)
class NoisePenalty:
    """A penalty on the log of the noise, with its first two derivatives.

    It weighs as much as one observation, which settles the noise where no subject is
    seen twice. For noise-free curves, it adds ``MIN_NOISE`` to every squared residual.
    """

    value: float
    gradient: float
    curvature: float

    @classmethod
    def at(cls, noise: float, n_observations: int) -> "NoisePenalty":
        walls = n_observations * MIN_NOISE / noise, 2 * noise
        return cls(sum(walls) - np.log(noise), walls[1] - walls[0] - 1, sum(walls))


_DIAGONAL_WEIGHT = 3.0  # in subjects
_FIRST_PENALTY = 30.0
# Degrees of freedom that hold a group's penalty back: in the first grouping, and later.
_FIRST_WEIGHT, _GROUP_WEIGHT = 0.01, 2.0


class DevianceLike(Protocol):
    """A deviance and its derivatives, as ``Deviance`` defines them."""

    @property
    def value(self) -> float: ...

    @property
    def covariance_gradient(self) -> Floats: ...

    @property
    def noise_gradient(self) -> float: ...

    def hessian(self) -> Floats: ...

    def fisher(self) -> Floats: ...


@dataclass(frozen=True)
class PenalisedDeviance:
    """``L`` and the noise, with their penalised deviance. Steps multiply both."""

    deviance_at: Callable[[Floats, float], DevianceLike]
    n_observations: int
    factor: Floats
    noise: float
    penalty: Floats  # the prior precision of each entry of ``factor``
    barrier: Floats  # the weight of minus the log of each squared diagonal entry
    dispersion: float  # the deviance counts this many times less

    @classmethod
    def start(cls, rows: SubjectDesigns, noise: float, dispersion: float) -> Self:
        size = rows.design.shape[1]
        penalty = np.full((size, size), _FIRST_PENALTY)
        np.fill_diagonal(penalty, _DIAGONAL_WEIGHT)
        deviance_at = functools.partial(_deviance, rows)
        penalty *= dispersion
        factor, barrier = np.eye(size), np.diag(penalty)
        return cls(
            deviance_at,
            rows.n_observations,
            factor,
            noise,
            penalty,
            barrier,
            dispersion,
        )

    def on(self, rows: SubjectDesigns) -> Self:
        """The same parameters, for other residuals of the same subjects."""
        return replace(self, deviance_at=functools.partial(_deviance, rows))

    @functools.cached_property
    def deviance(self) -> DevianceLike:
        return self.deviance_at(self.factor, self.noise)

    @property
    def value(self) -> float:
        barrier = -2 * self.barrier @ np.log(np.diag(self.factor))
        penalty = (self.penalty * self.factor**2).sum() + barrier
        return self.deviance.value + penalty + self._noise_penalty.value

    def gradient(self) -> Floats:
        covariance_gradient = self.deviance.covariance_gradient + self.factor.T @ (
            self.penalty * self.factor
        )
        covariance_gradient -= np.diag(self.barrier)
        noise_gradient = self.deviance.noise_gradient + self._noise_penalty.gradient
        return np.r_[
            2 * covariance_gradient[triangle(len(covariance_gradient))], noise_gradient
        ]

    def curvatures(self) -> Iterator[Floats]:
        yield self._with_penalty(
            self.deviance.hessian(), self.deviance.covariance_gradient
        )
        yield self._expected_curvature()

    def moved(self, step: Floats) -> Self:
        change = np.tril(step[positions(len(self.factor))])
        np.fill_diagonal(change, np.exp(np.diag(change)))
        return replace(
            self, factor=self.factor @ change, noise=self.noise * np.exp(step[-1])
        )

    def marginal_deviance(self) -> float:
        """Minus twice the log marginal likelihood, by Laplace, less a constant."""
        volume = 2 * np.log(np.diag(self._curvature_factor)).sum()
        volume -= 2 * np.arange(len(self.factor)) @ np.log(np.diag(self.factor))
        return (
            self.value / self.dispersion
            + volume
            - np.tril(np.log(self.penalty), -1).sum()
        )

    def effective_df(self) -> Floats:
        """How far the data, and not the prior, decide each entry: from 0 to 1."""
        inverse = lapack.dpotri(self._curvature_factor, lower=True)[0]
        inverse += np.tril(inverse, -1).T
        size = len(self.factor)
        variance = np.zeros((size, size))
        for column, where in enumerate(_columns(size)):
            part = self.factor[:, column:]
            variance[:, column] = 2 * (part @ inverse[where] * part).sum(axis=1)
        return np.clip(1 - self.penalty * variance, 0, 1)

    @functools.cached_property
    def _curvature_factor(self) -> Floats:
        return cholesky([self._expected_curvature()])

    def _expected_curvature(self) -> Floats:
        values, vectors = np.linalg.eigh(self.deviance.covariance_gradient)
        bend = vectors * np.maximum(values, 0) @ vectors.T
        return self._with_penalty(self.deviance.fisher(), bend)

    def _with_penalty(self, matrix: Floats, covariance_gradient: Floats) -> Floats:
        """Add the penalty's curvature, and what ``X X'`` adds along this covariance_gradient."""
        blocks = 2 * (
            covariance_gradient
            + self.factor.T @ (self.penalty.T[:, :, None] * self.factor)
        )
        for column, where in enumerate(_columns(len(covariance_gradient))):
            block = blocks[column, column:, column:]
            block[0, 0] *= 2  # The diagonal moves by its logarithm.
            matrix[where] += block
        matrix[-1, -1] += self._noise_penalty.curvature
        return matrix

    @property
    def _noise_penalty(self) -> NoisePenalty:
        return NoisePenalty.at(self.noise, self.n_observations)


def retuned(
    point: PenalisedDeviance, groupings: Sequence[Integers]
) -> PenalisedDeviance:
    """A minimum, with a better penalty: a product of one factor for each grouping.

    Each grouping labels the entries of ``L``. A group's variance becomes its sum of
    squares over its degrees of freedom, where the marginal likelihood is stationary.
    """
    below = np.tril_indices(len(point.factor), -1)
    squares, effective_df = point.factor[below] ** 2, point.effective_df()[below]
    labels = [grouping[below] for grouping in groupings]
    penalty = point.penalty.copy()
    penalty[below] = point.dispersion * _balanced(squares, effective_df, labels)
    # A column's penalty is for its correlations: cancel its pull on the variance.
    barrier = np.diag(penalty) + np.tril(penalty * point.factor**2, -1).sum(axis=0)
    return replace(point, penalty=penalty, barrier=barrier)


def _balanced(
    squares: Floats, effective_df: Floats, labels: Sequence[Integers]
) -> Floats:
    """Each group's own penalty, drawn toward that of the coarser groups before it."""
    balanced = np.full(len(squares), _FIRST_PENALTY)
    for depth, label in enumerate(labels):
        weight = _GROUP_WEIGHT if depth else _FIRST_WEIGHT
        wanted = np.bincount(label, effective_df) + weight
        balanced *= (wanted / (np.bincount(label, balanced * squares) + weight))[label]
    return balanced


def _deviance(rows: SubjectDesigns, factor: Floats, noise: float) -> Deviance:
    return Deviance.of(rows.reparametrised(factor), noise)


@functools.lru_cache(maxsize=8)
def _columns(size: int) -> list[tuple[Integers, ...]]:
    """For each column of the triangle, the index of its block of a Hessian."""
    entries = (positions(size)[column:, column] for column in range(size))
    return [np.ix_(each, each) for each in entries]

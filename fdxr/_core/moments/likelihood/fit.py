"""The last steps of every fit: tune on the pilot, then take in all the subjects."""

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from itertools import pairwise
from typing import Self

import numpy as np

from fdxr._core.arrays import Floats, Integers
from fdxr._core.curves import Block, Source
from fdxr._core.linalg import positions, triangle
from fdxr._core.moments.likelihood.deviance import (
    Deviance,
    MeanEquations,
    SubjectDesigns,
    assemble,
)
from fdxr._core.moments.likelihood.newton import ROUGHLY, TIGHTLY, minimise
from fdxr._core.moments.likelihood.objective import PenalisedDeviance, retuned
from fdxr._core.moments.standard import StandardData

# The evidence can favour an infinite penalty, so its search has a fixed length.
_ROUNDS = 4


@dataclass(frozen=True)
class MixedModelSpec:
    """How observations become rows, and the priors of their coefficients."""

    designs_of: Callable[[Block], SubjectDesigns]
    scale: (
        Floats  # takes the coefficients of a ``PenalisedDeviance`` to those of the rows
    )
    groupings: Sequence[Integers]  # see ``retuned``
    mean_shapes: Sequence[Floats]  # see ``MeanEquations.solve``


@dataclass(frozen=True)
class MixedModelFit:
    """Coefficients of mean ``regressors @ mean`` and covariance ``root root'``."""

    mean: Floats
    factor: Floats
    noise: float
    penalty: float
    iterations: int
    converged: bool


def fit_mixed_model(
    model: MixedModelSpec,
    start: PenalisedDeviance,
    mean: Floats,
    pilot: Block,
    source: Source | None,
) -> MixedModelFit:
    """Complete ``start``, which holds the pilot's residuals about ``mean``.

    ``source`` is read once. It is None where the pilot has all the observations.
    """
    rows, regressors = model.designs_of(pilot), regressors_of(pilot)[:, : len(mean)]
    point, iterations = start, 0
    for _ in range(_ROUNDS):
        fit = minimise(point, ROUGHLY)
        iterations += fit.iterations
        # Where drop-out depends on earlier values, mean and covariance move together.
        factor = model.scale @ fit.point.factor
        deviance = Deviance.of(
            rows.minus(mean, regressors).reparametrised(factor), fit.point.noise
        )
        mean = _better_mean(model, MeanEquations.of(deviance, regressors), factor, mean)
        residuals = rows.minus(mean, regressors).reparametrised(model.scale)
        point = retuned(fit.point, model.groupings).on(residuals)

    if source is not None:
        factor = model.scale @ point.factor
        survey = source.total(
            functools.partial(
                ScoreAndInformation.of, model.designs_of, mean, factor, point.noise
            )
        )
        before, mean = mean, _better_mean(model, survey.mean, factor, mean)
        point = survey.one_step_update(
            point, (mean - before) @ np.linalg.inv(model.scale).T
        )
        for _ in range(_ROUNDS):
            fit = minimise(point, ROUGHLY)
            iterations += fit.iterations
            point = retuned(fit.point, model.groupings)

    fit = minimise(point, TIGHTLY)
    below = point.penalty[np.tril_indices(len(point.factor), -1)]
    return MixedModelFit(
        mean,
        model.scale @ fit.point.factor,
        float(fit.point.noise),
        float(np.exp(np.log(below).sum() / max(len(below), 1))),
        iterations + fit.iterations,
        fit.converged,
    )


def _better_mean(
    model: MixedModelSpec, equations: MeanEquations, factor: Floats, mean: Floats
) -> Floats:
    """The solution of equations that were taken about ``mean`` and whitened."""
    solution, _ = equations.unwhitened(factor, mean).solve(model.mean_shapes)
    return solution.reshape(mean.shape)


# Rows of a pilot, for each predictor. A dense subject is reduced to a few dozen rows.
_PILOT_ROWS = 6000
_MOST_ROWS_EACH = 24
# A batch stays in the cache. From about 8,000 rows the allocator also returns its
# arrays to the system each time, and the page faults cost a third of the pass.
_ROWS_AT_ONCE = 3072


def pilot_of(subjects: StandardData) -> tuple[Block, bool]:
    """The first observed subjects of the sample, and whether they are all there are."""
    sample = subjects.sample
    rows = sum(np.minimum(curves.counts, _MOST_ROWS_EACH) for curves in sample.curves)
    fits = np.cumsum(rows) <= _PILOT_ROWS * len(sample.curves)
    pilot = sample.take(np.flatnonzero(fits & (rows > 0)))
    return pilot, subjects.is_whole and bool(fits.all())


def regressors_of(block: Block) -> Floats:
    return np.column_stack([np.ones(len(block)), block.covariates])


@dataclass(frozen=True)
class ScoreAndInformation:
    """Sums over subjects, at the pilot's estimate and in its white coefficients."""

    n_observations: int
    mean: MeanEquations
    regressor_products: Floats
    covariance_gradient: Floats
    noise_gradient: float
    products: Floats
    noise_information: Floats
    noise_fisher: float

    @classmethod
    def of(
        cls,
        designs_of: Callable[[Block], SubjectDesigns],
        mean: Floats,
        factor: Floats,
        noise: float,
        block: Block,
    ) -> "ScoreAndInformation":
        """A block's sums. ``mean`` has a row for the constant and each covariate."""

        def of_batch(batch: Block) -> "ScoreAndInformation":
            regressors = regressors_of(batch)[:, : len(mean)]
            rows = designs_of(batch).minus(mean, regressors)
            deviance = Deviance.of(rows.reparametrised(factor), noise)
            return cls(
                rows.n_observations,
                MeanEquations.of(deviance, regressors),
                regressors.T @ regressors,
                deviance.covariance_gradient,
                deviance.noise_gradient,
                deviance.products(),
                deviance.noise_information,
                deviance.noise_fisher,
            )

        return functools.reduce(operator.add, map(of_batch, _batches(block)))

    def __add__(self, other: Self) -> Self:
        names = (field.name for field in fields(self))
        return type(self)(*(getattr(self, n) + getattr(other, n) for n in names))

    def one_step_update(
        self, pilot: PenalisedDeviance, mean_shift: Floats
    ) -> PenalisedDeviance:
        """The pilot's fit, on these sums in place of its own subjects.

        The residuals were taken about the pilot's mean, so their products also hold the
        square of ``mean_shift``, its error, which is in the units of ``pilot.root``.
        """
        whiten = np.asarray(np.linalg.inv(pilot.factor), float)
        shift = mean_shift @ whiten.T
        moments = self.regressor_products / self.regressor_products[0, 0]
        quadratic = _Quadratic(
            whiten,
            np.eye(len(whiten)) - shift.T @ moments @ shift,
            pilot.noise,
            np.r_[
                2 * self.covariance_gradient[triangle(len(whiten))], self.noise_gradient
            ],
            assemble(self.products, self.noise_information, self.noise_fisher),
        )
        deviance_at = functools.partial(_QuadraticDeviance, quadratic)
        return replace(
            pilot, deviance_at=deviance_at, n_observations=self.n_observations
        )


def _batches(block: Block) -> Iterator[Block]:
    before = sum(curves.start for curves in block.curves)
    cuts = np.flatnonzero(np.diff(np.asarray(before)[:-1] // _ROWS_AT_ONCE)) + 1
    for first, last in pairwise([0, *cuts, len(block)]):
        yield block.take(slice(first, last))


@dataclass(frozen=True)
class _Quadratic:
    """A deviance that is quadratic in the covariance and the noise, about a centre."""

    whiten: Floats
    centre: Floats
    noise: float
    gradient: Floats
    fisher: Floats


class _QuadraticDeviance:
    """A quadratic's value at one point, and its derivatives in that point's terms."""

    def __init__(self, quadratic: _Quadratic, factor: Floats, noise: float) -> None:
        self._quadratic = quadratic
        self._root, self._noise = quadratic.whiten @ factor, noise / quadratic.noise
        row, column = triangle(len(factor))
        self._halves = np.where(row == column, 0.5, 1.0)
        change = (self._root @ self._root.T - quadratic.centre)[row, column]
        step = np.r_[self._halves * change, self._noise - 1]
        gradient = quadratic.gradient + quadratic.fisher @ step
        self.value = (quadratic.gradient + gradient) @ step / 2
        self.covariance_gradient = (
            self._root.T @ gradient[positions(len(factor))] @ self._root / 2
        )
        self.noise_gradient = self._noise * gradient[-1]

    def fisher(self) -> Floats:
        return self._fisher.copy()

    def hessian(self) -> Floats:
        matrix = self.fisher()
        matrix[-1, -1] += self.noise_gradient
        return matrix

    @functools.cached_property
    def _fisher(self) -> Floats:
        row, column = triangle(len(self._root))
        left, right = self._root[row] * self._halves[:, None], self._root[column]
        chain = np.zeros_like(self._quadratic.fisher)
        chain[:-1, :-1] = (
            left[:, row] * right[:, column] + left[:, column] * right[:, row]
        )
        chain[-1, -1] = self._noise
        return chain.T @ self._quadratic.fisher @ chain

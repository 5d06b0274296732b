"""Fitting the mixed model: tune it on a pilot sample, then update it with all the data.

The pilot is fitted by Newton's method. If there are more subjects, one pass sums their
gradient and Fisher information, and the quadratic that these define replaces the
pilot's deviance: a one-step estimator.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fdxr._core.arrays import Floats, Integers
from fdxr._core.curves import Additive, Block, Source, row_batches
from fdxr._core.linalg import positions, triangle
from fdxr._core.moments.likelihood.deviance import (
    Deviance,
    MeanEquations,
    SubjectDesigns,
    hessian_from,
)
from fdxr._core.moments.likelihood.objective import (
    ROUGHLY,
    TIGHTLY,
    PenalisedDeviance,
    minimise,
    retuned,
)
from fdxr._core.moments.standard import StandardData

# The marginal likelihood can favour an infinite penalty, so limit its updates.
_ROUNDS = 4
# Rows of a pilot, for each predictor. A dense subject is reduced to a few dozen rows.
_PILOT_ROWS = 6000
_MAX_ROWS_EACH = 24
# A batch stays in the cache. From about 8,000 rows the allocator also returns its
# arrays to the system each time, and the page faults cost a third of the pass.
_BATCH_ROWS = 3072


@dataclass(frozen=True)
class MixedModelSpec:
    """The design matrices of a mixed model, and the priors of its coefficients."""

    designs_of: Callable[[Block], SubjectDesigns]
    scale: Floats  # maps a ``PenalisedDeviance``'s coefficients to the designs'
    groupings: Sequence[Integers]  # see ``retuned``
    mean_shapes: Sequence[Floats]  # see ``MeanEquations.solve``


@dataclass(frozen=True)
class MixedModelFit:
    """Coefficients of mean ``regressors @ mean`` and covariance ``factor factor'``."""

    mean: Floats
    factor: Floats
    noise: float
    penalty: float
    df: float  # the effective degrees of freedom of the covariance
    iterations: int
    converged: bool


def fit_mixed_model(
    spec: MixedModelSpec,
    start: PenalisedDeviance,
    mean: Floats,
    pilot: Block,
    source: Source | None,
) -> MixedModelFit:
    """Fit from ``start``, which has the pilot's residuals about ``mean``.

    ``source`` is read once. It is None if the pilot has all the observations.
    """
    designs, regressors = spec.designs_of(pilot), regressors_of(pilot)[:, : len(mean)]
    point, iterations = start, 0
    for _ in range(_ROUNDS):
        fit = minimise(point, ROUGHLY)
        iterations += fit.iterations
        # Where drop-out depends on earlier values, mean and covariance move together.
        factor = spec.scale @ fit.point.factor
        whitened = designs.minus(mean, regressors).reparametrised(factor)
        equations = MeanEquations.of(Deviance.of(whitened, fit.point.noise), regressors)
        mean = _better_mean(spec, equations, factor, mean)
        residuals = designs.minus(mean, regressors).reparametrised(spec.scale)
        point = retuned(fit.point, spec.groupings).on(residuals)

    if source is not None:
        factor = spec.scale @ point.factor
        estimate = spec.designs_of, mean, factor, point.noise
        sums = source.total(functools.partial(GradientAndInformation.of, *estimate))
        before, mean = mean, _better_mean(spec, sums.mean, factor, mean)
        shift = (mean - before) @ np.linalg.inv(spec.scale).T
        point = sums.one_step_update(point, shift)
        for _ in range(_ROUNDS):
            fit = minimise(point, ROUGHLY)
            iterations += fit.iterations
            point = retuned(fit.point, spec.groupings)

    fit = minimise(point, TIGHTLY)
    below = point.penalty[np.tril_indices(len(point.factor), -1)]
    return MixedModelFit(
        mean,
        spec.scale @ fit.point.factor,
        float(fit.point.noise),
        float(np.exp(np.log(below).sum() / max(len(below), 1))),
        float(np.tril(fit.point.effective_df()).sum()),
        iterations + fit.iterations,
        fit.converged,
    )


def _better_mean(
    spec: MixedModelSpec, equations: MeanEquations, factor: Floats, mean: Floats
) -> Floats:
    """The new mean, from equations centred at ``mean`` and whitened by ``factor``."""
    solution, _ = equations.unwhitened(factor, mean).solve(spec.mean_shapes)
    return solution.reshape(mean.shape)


def pilot_of(data: StandardData) -> tuple[Block, bool]:
    """The pilot sample, and whether it has all the observations."""
    sample = data.sample
    rows = sum(np.minimum(curves.counts, _MAX_ROWS_EACH) for curves in sample.curves)
    fits = np.cumsum(rows) <= _PILOT_ROWS * len(sample.curves)
    pilot = _by_count(sample.take(np.flatnonzero(fits & (rows > 0))))
    return pilot, data.is_whole and bool(fits.all())


def _by_count(block: Block) -> Block:
    """The subjects in the order in which their deviances are quickest to compute."""
    return block.take(
        np.argsort(block.counts.clip(max=255).astype(np.uint8), kind="stable")
    )


def regressors_of(block: Block) -> Floats:
    return np.column_stack([np.ones(len(block)), block.covariates])


@dataclass(frozen=True)
class GradientAndInformation(Additive):
    """The gradient and Fisher information at the pilot's estimate, whitened by it."""

    n_observations: int
    mean: MeanEquations
    regressor_products: Floats
    covariance_gradient: Floats
    noise_gradient: float
    products: Floats
    total_information: Floats

    @classmethod
    def of(
        cls,
        designs_of: Callable[[Block], SubjectDesigns],
        mean: Floats,
        factor: Floats,
        noise: float,
        block: Block,
    ) -> "GradientAndInformation":
        """A block's sums. ``mean`` has a row for the constant and each covariate."""

        def of_batch(batch: Block) -> "GradientAndInformation":
            regressors = regressors_of(batch)[:, : len(mean)]
            designs = designs_of(batch).minus(mean, regressors)
            deviance = Deviance.of(designs.reparametrised(factor), noise)
            return cls(
                designs.n_observations,
                MeanEquations.of(deviance, regressors),
                regressors.T @ regressors,
                deviance.covariance_gradient,
                deviance.noise_gradient,
                deviance.products(),
                deviance.total_information,
            )

        block = _by_count(block)
        start = np.sum([curves.start for curves in block.curves], axis=0)
        parts = (of_batch(block.take(each)) for each in row_batches(start, _BATCH_ROWS))
        return functools.reduce(operator.add, parts)

    def one_step_update(
        self, pilot: PenalisedDeviance, mean_shift: Floats
    ) -> PenalisedDeviance:
        """The pilot's fit, with the quadratic from these sums in place of its deviance.

        The residuals were taken about the pilot's mean, whose error is ``mean_shift``
        in the pilot's coefficients. Its square is removed from their covariance.
        """
        whiten = np.asarray(np.linalg.inv(pilot.factor), float)
        shift = mean_shift @ whiten.T
        moments = self.regressor_products / self.regressor_products[0, 0]
        centre = np.eye(len(whiten)) - shift.T @ moments @ shift
        packed = 2 * self.covariance_gradient[triangle(len(whiten))]
        gradient = np.r_[packed, self.noise_gradient]
        fisher = hessian_from(
            self.products, self.total_information, self.n_observations
        )
        quadratic = _Quadratic(whiten, centre, pilot.noise, gradient, fisher)
        at = functools.partial(_QuadraticDeviance, quadratic)
        return replace(pilot, deviance_at=at, n_observations=self.n_observations)


@dataclass(frozen=True)
class _Quadratic:
    """A deviance that is quadratic in the covariance and the noise, about a centre."""

    whiten: Floats
    centre: Floats
    noise: float
    gradient: Floats
    fisher: Floats


class _QuadraticDeviance:
    """A ``_Quadratic`` at one point, with derivatives as ``Deviance`` defines them."""

    def __init__(self, quadratic: _Quadratic, factor: Floats, noise: float) -> None:
        self._quadratic = quadratic
        self._factor, self._noise = quadratic.whiten @ factor, noise / quadratic.noise
        row, column = triangle(len(factor))
        self._halves = np.where(row == column, 0.5, 1.0)
        change = (self._factor @ self._factor.T - quadratic.centre)[row, column]
        step = np.r_[self._halves * change, self._noise - 1]
        gradient = quadratic.gradient + quadratic.fisher @ step
        self.value = (quadratic.gradient + gradient) @ step / 2
        matrix = gradient[positions(len(factor))]
        self.covariance_gradient = self._factor.T @ matrix @ self._factor / 2
        self.noise_gradient = self._noise * gradient[-1]

    def fisher(self) -> Floats:
        return self._fisher.copy()

    def hessian(self) -> Floats:
        matrix = self.fisher()
        matrix[-1, -1] += self.noise_gradient
        return matrix

    @functools.cached_property
    def _fisher(self) -> Floats:
        row, column = triangle(len(self._factor))
        left, right = self._factor[row] * self._halves[:, None], self._factor[column]
        chain = np.zeros_like(self._quadratic.fisher)
        chain[:-1, :-1] = (
            left[:, row] * right[:, column] + left[:, column] * right[:, row]
        )
        chain[-1, -1] = self._noise
        return chain.T @ self._quadratic.fisher @ chain

"""One predictor's mean, covariance and noise, in a basis of splines."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from fdxr._core.arrays import Floats, Integers
from fdxr._core.curves import Block
from fdxr._core.moments.likelihood.deviance import MeanEquations, SubjectDesigns
from fdxr._core.moments.likelihood.diagonal import DiagonalModel, roughness_basis
from fdxr._core.moments.likelihood.fit import MixedModelSpec, fit_mixed_model, pilot_of
from fdxr._core.moments.likelihood.objective import ROUGHLY, PenalisedDeviance, minimise
from fdxr._core.moments.standard import MIN_NOISE, Moments, StandardData
from fdxr._core.splines import bspline_basis

_MIN_SPLINES, _MORE_SPLINES = 14, (20, 28, 40)
_MANY_SUBJECTS = 20_000
# Orders of the derivative that measures roughness. The first also serves the mean.
_ORDERS = (2, 1, 4)
# In units of deviance: the gain per observation that justifies more splines, and the
# tolerance within which the lower order wins.
_GAIN_EACH = 0.01
_TIE = 1e-3


def estimate(data: StandardData, grid: Floats) -> Moments:
    """The moments of the first predictor, by penalised likelihood."""
    pilot, is_whole = pilot_of(data)
    coarse = _coarse_fit(pilot, data.n_subjects)
    fits = {order: _start(coarse, order) for order in _ORDERS}
    order = min(fits, key=lambda k: fits[k][1].marginal_deviance() + _TIE * k)
    initial = _refined(coarse, pilot)
    scale, start = fits[order] if initial is coarse else _start(initial, order)
    size = len(initial.mean)
    designs_of = functools.partial(_spline_designs, size)
    spec = MixedModelSpec(designs_of, scale, _groupings(size), _mean_shapes(size))
    source = None if is_whole else data.source
    fit = fit_mixed_model(spec, start, initial.mean[None], pilot, source)
    functions = bspline_basis(grid, size) @ roughness_basis(size, _ORDERS[0])
    factor = functions @ fit.factor
    return Moments(
        mu=functions @ fit.mean[0],
        v_a=factor @ factor.T,
        sigma2=np.array([max(fit.noise, MIN_NOISE)]),
        tuning={
            "n_splines": size,
            "roughness_order": order,
            "penalty": fit.penalty,
            "dispersion": float(start.dispersion),
            "iterations": fit.iterations,
            "converged": int(fit.converged),
        },
    )


def _groupings(size: int) -> list[Integers]:
    """All entries; then by octaves of roughness, and of distance from the diagonal."""
    row, column = np.indices((size, size))
    octave = np.log2(1 + np.arange(size)).astype(np.int64)
    return [np.zeros_like(row), octave[row], octave[np.abs(row - column)]]


def _mean_shapes(size: int) -> list[Floats]:
    """Prior variances that are level up to some roughness, then fall by some power."""
    return [
        1 / (1 + (np.arange(size) / corner) ** power)
        for corner in (0.5, 2, 5, 12)
        for power in (2, 4, 8)
    ]


def _spline_designs(n_splines: int, block: Block) -> SubjectDesigns:
    curves = block.curves[0]
    splines = bspline_basis(curves.time, n_splines)
    designs = SubjectDesigns.of(curves.start, splines, curves.value)
    return designs.reparametrised(roughness_basis(n_splines, _ORDERS[0]))


@dataclass(frozen=True)
class InitialFit:
    """A mean, a diagonal covariance about it, and their marginal deviance."""

    mean: Floats
    diagonal: DiagonalModel
    marginal_deviance: float


def _initial_fit(pilot: Block, n_splines: int, dispersion: float) -> InitialFit:
    designs = _spline_designs(n_splines, pilot)
    shapes = _mean_shapes(n_splines)
    mean, diagonal = np.zeros(n_splines), DiagonalModel.start(designs, dispersion)
    for _ in range(2):
        equations = MeanEquations.of(diagonal.deviance, np.ones((len(designs), 1)))
        mean, cost = equations.unwhitened(diagonal.factor, mean[None]).solve(shapes)
        diagonal = replace(diagonal, designs=designs.minus(mean)).fitted()
    return InitialFit(mean, diagonal, diagonal.marginal_deviance() + cost)


def _coarse_fit(pilot: Block, n_subjects: int) -> InitialFit:
    # Large data resolve more detail than their pilot would choose.
    n_splines = _MIN_SPLINES + 2 * (n_subjects > _MANY_SUBJECTS)
    # With heavy tails the marginal likelihood undersmooths, so the deviance is divided
    # by a dispersion, as in quasi-likelihood. We use the square root of the estimated
    # overdispersion: part of it is variation in the subjects' scale, which barely
    # affects the shape of the covariance.
    dispersion = _initial_fit(pilot, n_splines, 1.0).diagonal.overdispersion() ** 0.5
    return _initial_fit(pilot, n_splines, dispersion)


def _refined(initial: InitialFit, pilot: Block) -> InitialFit:
    """Add splines while they clearly lower the marginal deviance."""
    time = pilot.curves[0].time
    # With a spline for every time, noise could not be told from the curves.
    max_splines = 0.75 * len(np.unique(time.round(9)))
    for n_splines in (n for n in _MORE_SPLINES if n <= max_splines):
        finer = _initial_fit(pilot, n_splines, initial.diagonal.dispersion)
        # Two standard errors, so that a few outlying subjects cannot decide.
        gains = initial.diagonal.deviance.each - finer.diagonal.deviance.each
        chance = 2 * np.sqrt(len(gains)) * gains.std() / initial.diagonal.dispersion
        gain = initial.marginal_deviance - finer.marginal_deviance
        if not gain > chance + _GAIN_EACH * len(time):
            break
        initial = finer
    return initial


def _start(initial: InitialFit, order: int) -> tuple[Floats, PenalisedDeviance]:
    """The ``scale`` and a roughly converged fit, for this order of roughness."""
    size, residuals = len(initial.mean), initial.diagonal.designs
    from_splines = np.linalg.inv(roughness_basis(size, _ORDERS[0]))
    rotation = from_splines @ roughness_basis(size, order)
    rotated = replace(initial.diagonal, designs=residuals.reparametrised(rotation))
    diagonal = rotated.fitted()
    scale = rotation @ diagonal.factor
    scaled = residuals.reparametrised(scale)
    start = PenalisedDeviance.start(scaled, diagonal.noise, diagonal.dispersion)
    return scale, minimise(start, ROUGHLY).point

"""One predictor's mean, covariance and noise, in a basis of splines."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from fdxr._core.arrays import Floats, Integers
from fdxr._core.curves import Block
from fdxr._core.moments.likelihood.deviance import MeanEquations, SubjectDesigns
from fdxr._core.moments.likelihood.diagonal import DiagonalModel, roughness_basis
from fdxr._core.moments.likelihood.fit import MixedModelSpec, fit_mixed_model, pilot_of
from fdxr._core.moments.likelihood.newton import ROUGHLY, minimise
from fdxr._core.moments.likelihood.objective import PenalisedDeviance
from fdxr._core.moments.standard import MIN_NOISE, Moments, StandardData
from fdxr._core.splines import bspline_basis

_FEWEST_SPLINES, _MORE_SPLINES = 14, (20, 28, 40)
_MANY_SUBJECTS = 20_000
# Orders of the derivative that measures roughness. The first also serves the mean.
_ORDERS = (2, 1, 4)
# In units of deviance: what more splines must gain for each observation, and what
# settles a tie of orders.
_GAIN_EACH = 0.01
_TIE = 1e-3


def estimate(subjects: StandardData, grid: Floats) -> Moments:
    """The moments of the first predictor, by penalised likelihood."""
    pilot, is_whole = pilot_of(subjects)
    coarse = _first_sketch(pilot, subjects.n_subjects)
    fits = {order: _first_fit(coarse, order) for order in _ORDERS}
    order = min(
        fits, key=lambda order: fits[order][1].marginal_deviance() + _TIE * order
    )
    sketch = _refined(coarse, pilot)
    scale, start = fits[order] if sketch is coarse else _first_fit(sketch, order)
    size = len(sketch.mean)
    model = MixedModelSpec(
        functools.partial(_spline_rows, size),
        scale,
        _groupings(size),
        _mean_shapes(size),
    )
    source = None if is_whole else subjects.source
    fit = fit_mixed_model(model, start, sketch.mean[None], pilot, source)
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


def _spline_rows(n_splines: int, block: Block) -> SubjectDesigns:
    curves = block.curves[0]
    rows = SubjectDesigns.of(
        curves.start, bspline_basis(curves.time, n_splines), curves.value
    )
    return rows.reparametrised(roughness_basis(n_splines, _ORDERS[0]))


@dataclass(frozen=True)
class InitialFit:
    """A mean, the spectrum of the residuals about it, and the evidence against both."""

    mean: Floats
    spectrum: DiagonalModel
    marginal_deviance: float


def _sketch(pilot: Block, n_splines: int, dispersion: float) -> InitialFit:
    rows = _spline_rows(n_splines, pilot)
    shapes = _mean_shapes(n_splines)
    mean, spectrum = np.zeros(n_splines), DiagonalModel.start(rows, dispersion)
    for _ in range(2):
        equations = MeanEquations.of(spectrum.deviance, np.ones((len(rows), 1)))
        mean, cost = equations.unwhitened(spectrum.factor, mean[None]).solve(shapes)
        spectrum = replace(spectrum, rows=rows.minus(mean)).fitted()
    return InitialFit(mean, spectrum, spectrum.marginal_deviance() + cost)


def _first_sketch(pilot: Block, n_subjects: int) -> InitialFit:
    # The pilot cannot see the detail that many more subjects will resolve.
    n_splines = _FEWEST_SPLINES + 2 * (n_subjects > _MANY_SUBJECTS)
    # Heavy tails make chance look like evidence. They also act through each subject's
    # overall scale, which does the shape little harm, so only the root is allowed for.
    dispersion = _sketch(pilot, n_splines, 1.0).spectrum.overdispersion() ** 0.5
    return _sketch(pilot, n_splines, dispersion)


def _refined(sketch: InitialFit, pilot: Block) -> InitialFit:
    """The sketch with more splines, for as long as they clearly pay."""
    time = pilot.curves[0].time
    # With a spline for every time, noise could not be told from the curves.
    most = 0.75 * len(np.unique(time.round(9)))
    for n_splines in (n for n in _MORE_SPLINES if n <= most):
        finer = _sketch(pilot, n_splines, sketch.spectrum.dispersion)
        # Two standard errors, so that a few outlying subjects cannot decide.
        gains = sketch.spectrum.deviance.each - finer.spectrum.deviance.each
        chance = 2 * np.sqrt(len(gains)) * gains.std() / sketch.spectrum.dispersion
        if (
            not sketch.marginal_deviance - finer.marginal_deviance
            > chance + _GAIN_EACH * len(time)
        ):
            break
        sketch = finer
    return sketch


def _first_fit(sketch: InitialFit, order: int) -> tuple[Floats, PenalisedDeviance]:
    """A ``MixedModelSpec``'s scale and a rough covariance, in the basis of this order."""
    size, residuals = len(sketch.mean), sketch.spectrum.rows
    from_splines = np.linalg.inv(roughness_basis(size, _ORDERS[0]))
    rotation = from_splines @ roughness_basis(size, order)
    spectrum = replace(
        sketch.spectrum, rows=residuals.reparametrised(rotation)
    ).fitted()
    scale = rotation @ spectrum.factor
    start = PenalisedDeviance.start(
        residuals.reparametrised(scale), spectrum.noise, spectrum.dispersion
    )
    return scale, minimise(start, ROUGHLY).point

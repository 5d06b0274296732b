"""Each subject's curve, with a pointwise or a simultaneous band."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from fdxr._core.arrays import Floats
from fdxr._core.curves import Block, batches
from fdxr._core.grid import interpolate, to_unit
from fdxr._core.process.expansion import KarhunenLoeve, Posterior, quadratic_forms
from fdxr._core.regression.calibration import normal_multiplier, with_interval

BANDS = ("pointwise", "simultaneous")
# Quadratic forms are computed in batches of this many numbers.
_BATCH_NUMBERS = 2**20
_NEWTON_STEPS = 6


@dataclass(frozen=True)
class Reconstruction:
    """The curves from the first ``n_components`` of ``expansion``.

    The standard error is their root mean squared error under ``inflated``, which allows
    for the error of the moments: its conditional variance plus a squared bias.
    """

    expansion: KarhunenLoeve
    inflated: KarhunenLoeve
    n_components: int
    times: Floats
    derivative: int
    band: str
    level: float

    def __call__(self, block: Block) -> dict[str, Floats]:
        expansion, inflated = self.expansion, self.inflated
        scores = expansion.scores(block)[:, : self.n_components]
        weights = np.c_[np.ones(len(block)), block.covariates, scores]
        leading = expansion.factor[: self.n_components]
        terms = np.r_[expansion.mu[None], expansion.covariate_effect, leading]
        at_times = self._at(terms, self.times)
        prediction = np.tensordot(weights, at_times, 1)

        functions = self._at(inflated.factor, self.times)
        standard_error = np.empty_like(prediction)
        factor = np.full((*prediction.shape[:2], 1), normal_multiplier(self.level))
        for batch, error in inflated.posteriors(block):
            error.mean[:, : self.n_components] -= scores[batch]
            standard_error[batch] = _root_mean_square(error, functions)
            if self.band == "simultaneous":
                length = _path_length(error, self._at(inflated.factor, expansion.grid))
                factor[batch, :, 0] = tube_multiplier(length, self.level)
        return with_interval(prediction, standard_error, factor)

    def _at(self, functions: Floats, times: Floats) -> Floats:
        grid = self.expansion.grid
        if not self.derivative:
            return interpolate(grid, functions, times)
        from scipy.interpolate import CubicSpline  # Slow to import, and rarely needed.

        spline = CubicSpline(to_unit(grid, grid), functions, axis=-1)
        return spline(to_unit(times, grid), 1) / np.ptp(grid)


def _root_mean_square(error: Posterior, functions: Floats) -> Floats:
    """The RMS error of the curves, given functions (score, predictor, time)."""
    columns = functions.reshape(len(functions), -1)
    squares = np.square(error.mean @ columns)
    for batch in batches(columns.shape[1], _BATCH_NUMBERS // error.packed.shape[1]):
        squares[:, batch] += error.variance(quadratic_forms(columns[:, batch].T))
    return np.sqrt(squares, out=squares).reshape(len(squares), *functions.shape[1:])


def _path_length(error: Posterior, functions: Floats) -> Floats:
    """The sum of the angles between the errors at neighbouring times."""
    norm = _root_mean_square(error, functions)
    chord = _root_mean_square(error, np.diff(functions))
    before, after = norm[..., :-1], norm[..., 1:]
    product = np.maximum(4 * before * after, np.finfo(float).tiny)
    haversine = np.clip(chord**2 - (after - before) ** 2, 0, product) / product
    return 2 * np.arcsin(np.sqrt(haversine)).sum(axis=-1)


def tube_multiplier(length: Floats, level: float) -> Floats:
    """The c with 2 Phi(-c) + length / pi * exp(-c^2 / 2) = 1 - level (Rice's bound).

    The left side is the probability that a standardised Gaussian process starts outside
    +-c, plus its expected number of exits. So it bounds the probability of a miss.
    """
    c = np.sqrt(2 * np.log((1 + length / np.pi) / (1 - level)))
    for _ in range(_NEWTON_STEPS):
        density = np.exp(-(c**2) / 2)
        miss = 2 * ndtr(-c) + length / np.pi * density
        derivative = (np.sqrt(2 / np.pi) + c * length / np.pi) * density
        c += np.log(miss / (1 - level)) * miss / derivative
    return c

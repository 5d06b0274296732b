"""Each subject's curve, with a pointwise or a simultaneous band."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from fdxr._core.arrays import Floats
from fdxr._core.curves import Block
from fdxr._core.grid import interpolate
from fdxr._core.process.expansion import KarhunenLoeve, Posterior, quadratic_forms
from fdxr._core.regression.cross_validation import normal_multiplier
from fdxr._core.regression.prediction import with_interval

BANDS = ("pointwise", "simultaneous")
# Quadratic forms are made in slabs of this many numbers.
_SLAB = 2**20
_NEWTON_STEPS = 6


@dataclass(frozen=True)
class Reconstruction:
    """The curves from the first ``size`` components of ``expansion``.

    Their standard error is the root mean squared error that ``widened`` expects:
    its conditional variance, plus the square of its disagreement with them.
    """

    expansion: KarhunenLoeve
    widened: KarhunenLoeve
    size: int
    times: Floats
    derivative: int
    band: str
    level: float

    def __call__(self, block: Block) -> dict[str, Floats]:
        expansion, widened = self.expansion, self.widened
        scores = expansion.scores(block)[:, : self.size]
        weights = np.c_[np.ones(len(block)), block.covariates, scores]
        terms = [
            expansion.mu[None],
            expansion.covariate_effect,
            expansion.factor[: self.size],
        ]
        at_times = self._at(np.concatenate(terms), self.times)
        prediction = np.tensordot(weights, at_times, 1)

        functions = self._at(widened.factor, self.times)
        standard_error = np.empty_like(prediction)
        factor = np.full(
            (len(block), len(expansion.mu), 1), normal_multiplier(self.level)
        )
        for run, error in widened.posteriors(block):
            error.mean[:, : self.size] -= scores[run]
            standard_error[run] = _root_mean_square(error, functions)
            if self.band == "simultaneous":
                length = _path_length(error, self._at(widened.factor, expansion.grid))
                factor[run, :, 0] = tube_multiplier(length, self.level)
        return with_interval(prediction, standard_error, factor)

    def _at(self, functions: Floats, times: Floats) -> Floats:
        grid = self.expansion.grid
        if not self.derivative:
            return interpolate(grid, functions, times)
        from scipy.interpolate import (
            CubicSpline,
        )  # Slow to import, and needed only here.

        width = grid[-1] - grid[0]
        spline = CubicSpline((grid - grid[0]) / width, functions, axis=-1)
        return spline(np.clip((times - grid[0]) / width, 0, 1), 1) / width


def _root_mean_square(error: Posterior, functions: Floats) -> Floats:
    """Of the scores' errors times functions (score, predictor, time)."""
    columns = functions.reshape(len(functions), -1)
    squares = np.square(error.mean @ columns)
    step = max(_SLAB // error.packed.shape[1], 1)
    for first in range(0, columns.shape[1], step):
        some = slice(first, first + step)
        squares[:, some] += error.variance(quadratic_forms(columns[:, some].T))
    return np.sqrt(squares, out=squares).reshape(len(squares), *functions.shape[1:])


def _path_length(error: Posterior, functions: Floats) -> Floats:
    """The sum of the angles between the errors at neighbouring times."""
    size = _root_mean_square(error, functions)
    chord = _root_mean_square(error, np.diff(functions))
    before, after = size[..., :-1], size[..., 1:]
    product = np.maximum(4 * before * after, np.finfo(float).tiny)
    haversine = np.clip(chord**2 - (after - before) ** 2, 0, product) / product
    return 2 * np.arcsin(np.sqrt(haversine)).sum(axis=-1)


def tube_multiplier(length: Floats, level: float) -> Floats:
    """The c with 2 Phi(-c) + length / pi * exp(-c^2 / 2) = 1 - level.

    The left side is the chance that a standardised normal process starts outside +-c,
    plus the number of times it is expected to leave. So it bounds the chance of a miss.
    """
    c = np.sqrt(2 * np.log((1 + length / np.pi) / (1 - level)))
    for _ in range(_NEWTON_STEPS):
        bell = np.exp(-(c**2) / 2)
        miss = 2 * ndtr(-c) + length / np.pi * bell
        fall = (np.sqrt(2 / np.pi) + c * length / np.pi) * bell
        c += np.log(miss / (1 - level)) * miss / fall
    return c

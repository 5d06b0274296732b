"""Out-of-fold errors: choosing the number of components, and calibrating intervals."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from fdxr._core.arrays import Booleans, Floats, Integers, Outputs, Results
from fdxr._core.regression.sums import FoldSums, Subsample

# Errors closer than this share of the largest tie, and the simpler fit wins. Otherwise
# rounding would choose among equal fits.
_TIE = 1e-10
# The last component "clearly" helps if it removes this share of the error.
_CLEAR_FALL = 0.02
# With fewer subjects, each fold's line interpolates its training data.
_MIN_TO_CHOOSE = 4
# Part of the model format: the levels at which the residuals' quantiles are stored.
LEVELS = np.array([0.25, 0.5, 0.7, 0.8, 0.9, 0.95, 0.975, 0.99])
CALIBRATION_OUTPUTS: Outputs = {
    "_noise_variance": ((), float),
    "_residual_quantile": (LEVELS.shape, float),
}
# The noise variance is at least this fraction of the mean squared residual.
_MIN_NOISE_SHARE = 0.1


@dataclass(frozen=True)
class Selection:
    """Each response's chosen number of components, and the fit with that many."""

    cv_error: Floats  # (response, n_terms): mean squared error out of fold
    n_components: Integers
    coefficients: Floats  # (split, response, feature), with that many components

    def residuals(self, subsample: Subsample, origin: Floats) -> Floats:
        """The subsample's residuals out of fold, (subject, response)."""
        residuals = subsample.y - origin
        for fold, subjects in subsample.design.by_fold():
            features = subsample.design.features[subjects]
            residuals[subjects] -= features @ self.coefficients[fold].T
        return residuals


def partial_sums(basis: Floats, coefficient: Floats) -> Floats:
    """The slope with 0, 1, ... components, (..., n_terms, coordinate)."""
    *batch, size, width = basis.shape
    path = np.zeros((*batch, size + 1, width))
    for j in range(size):  # Faster than cumsum along an inner axis.
        term = coefficient[..., j, None] * basis[..., j, :]
        np.add(path[..., j, :], term, out=path[..., j + 1, :])
    return path


def select(sums: FoldSums, path: Floats, n_components: Integers | None) -> Selection:
    """Choose from ``path``, (split, response, n_terms, feature), or take the given."""
    count = sums.count.sum(axis=0)[:, None]
    cv_error = sums.errors(path[:-1]).sum(axis=0) / np.where(count > 1, count, np.nan)
    if n_components is None:
        n_components = best_terms(cv_error, count[:, 0])
    chosen = path[:, np.arange(path.shape[1]), n_components]
    return Selection(cv_error, n_components, chosen)


def best_terms(cv_error: Floats, n_subjects: Floats) -> Integers:
    """Each response's best number of components, or 0 if it has too few subjects."""
    return first_minimum(cv_error) * (n_subjects >= _MIN_TO_CHOOSE)


def first_minimum(errors: Floats) -> Integers:
    """Where each row's least error is, the first of any that tie."""
    bound = errors.min(axis=-1) + _TIE * errors[..., 0]
    return np.argmax(errors <= bound[..., None], axis=-1)


def still_falling(cv_error: Floats, n_components: Integers) -> Booleans:
    """Whether the last component allowed was chosen, and clearly lowered the error."""
    if cv_error.shape[-1] < 2:
        return np.zeros(np.shape(n_components), bool)
    fell = cv_error[..., -1] < (1 - _CLEAR_FALL) * cv_error[..., :-1].min(axis=-1)
    return fell & (n_components == cv_error.shape[-1] - 1)


def normal_multiplier(level: float) -> float:
    return float(ndtri((1 + level) / 2))


def calibrate(residuals: Floats, conditional_variance: Floats | None = None) -> Results:
    """Each response's noise variance, and quantiles of its standardised residuals.

    ``residuals`` is (subject, response), NaN where missing. ``conditional_variance``,
    of the same shape, is the signal's variance given a subject's observations.
    Responses with fewer than two residuals get NaN.
    """
    squares = np.square(residuals)
    missing = np.isnan(squares)
    observed = ~missing if missing.any() else True
    count = len(squares) - missing.sum(axis=0)
    divisor = np.where(count > 1, count, np.nan)
    noise = squares.sum(axis=0, where=observed) / divisor
    variance = noise
    if conditional_variance is not None:
        left = noise - conditional_variance.sum(axis=0, where=observed) / divisor
        noise = np.maximum(left, _MIN_NOISE_SHARE * noise)
        variance = conditional_variance + noise
    squares /= np.maximum(variance, np.finfo(float).tiny)
    by_response = np.ascontiguousarray(squares.T)
    by_response.sort(axis=1)
    quantiles = _quantiles(by_response, np.maximum(count, 1))
    return {"_noise_variance": noise, "_residual_quantile": quantiles}


def multiplier(quantiles: Floats, level: float) -> Floats:
    """The stored quantiles at any level, interpolated in the normal quantile."""
    knots, z = np.r_[0.0, ndtri((1 + LEVELS) / 2)], normal_multiplier(level)
    if z >= knots[-1]:
        return quantiles[..., -1] * z / knots[-1]
    weights = [np.interp(z, knots, unit) for unit in np.eye(len(knots))[1:]]
    return quantiles @ weights


def _quantiles(sorted_squares: Floats, count: Floats) -> Floats:
    """A new residual is below the k-th of n with probability k / (n + 1)."""
    n = count[:, None]
    if not sorted_squares.shape[1]:
        return np.full((len(n), len(LEVELS)), np.nan)
    rank = np.clip(LEVELS * (n + 1), 1, n)
    below = np.floor(rank).astype(int)
    low, high = (
        np.sqrt(np.take_along_axis(sorted_squares, k - 1, axis=1))
        for k in (below, np.minimum(below + 1, n))
    )
    # Where too few residuals reach a level, normal tails continue from the last.
    tail_factor = ndtri((1 + LEVELS) / 2) / ndtri((1 + rank / (n + 1)) / 2)
    return (low + (rank - below) * (high - low)) * tail_factor

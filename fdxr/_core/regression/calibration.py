"""Intervals for a new numeric response, calibrated on the residuals out of fold.

An interval is the prediction plus or minus a multiple of its standard error. Where the
residuals show that this will not do, it gets a *shape*: its centre and its log width
are quadratics in the prediction's normal score, and each end has its own multiple.
"""

from collections.abc import Mapping

import numpy as np
from scipy.special import ndtr, ndtri

from fdxr._core.arrays import Booleans, Floats, Integers, Outputs, Results
from fdxr._core.curves import batches

# Part of the model format: the levels at which the residuals' quantiles are stored,
LEVELS = np.array([0.25, 0.5, 0.7, 0.8, 0.9, 0.95, 0.975, 0.99])
# and the normal scores at which the predictions' are. A score goes a little further.
_KNOTS, _BEYOND = np.arange(-2.0, 3.0), 0.5
CALIBRATION_OUTPUTS: Outputs = {
    "_noise_variance": ((), float),
    "_residual_quantile": (LEVELS.shape, float),
    "_is_shaped": ((), bool),
    "_prediction_quantile": (_KNOTS.shape, float),
    "_residual_centre": ((3,), float),
    "_residual_spread": ((3,), float),
    "_residual_median": ((), float),
    "_side_quantile": ((2, len(LEVELS)), float),
}
# The noise variance is at least this fraction of the mean squared residual.
_MIN_NOISE_SHARE = 0.1
# The z statistics that show a trend in the spread, a bend in it, and skew. Normal
# residuals pass one of them in under 2% of samples.
_EVIDENCE = np.array([2.6, 3.0, 2.8])
# Fewer residuals show no shape. What needs more than the most is too slight to matter.
_FEWEST, _MOST = 30, 2000
# Responses are taken in batches of this many residuals, which stay in the cache.
_BATCH_VALUES = 2**16
_TINY = np.finfo(float).tiny


def normal_multiplier(level: float) -> float:
    return float(ndtri((1 + level) / 2))


def with_interval(
    prediction: Floats, standard_error: Floats, multiplier: Floats | float
) -> dict[str, Floats]:
    margin = multiplier * standard_error
    return {
        "prediction": prediction,
        "lower": prediction - margin,
        "upper": np.add(prediction, margin, out=margin),
        "standard_error": standard_error,
    }


def response_interval(
    prediction: Floats,
    conditional_variance: Floats | float,
    model: Mapping[str, Floats],
    level: float,
) -> dict[str, Floats]:
    """Predictions (subject, response), with the intervals that ``calibrate`` set."""
    error = np.empty(prediction.shape)
    np.sqrt(
        np.add(conditional_variance, model["_noise_variance"], out=error), out=error
    )
    quantile = multiplier(model["_residual_quantile"], level)
    result = with_interval(prediction, error, quantile)
    if len(shaped := np.flatnonzero(model.get("_is_shaped", ()))):
        mean, scale = prediction[:, shaped].T, error[:, shaped].T
        terms = _quadratic(mean, model["_prediction_quantile"][shaped])
        centre = mean + scale * _combine(model["_residual_centre"][shaped], terms)
        scale = scale * np.exp(_combine(model["_residual_spread"][shaped], terms))
        below, above = multiplier(model["_side_quantile"][shaped], level).T[..., None]
        median = model["_residual_median"][shaped, None]
        lower, upper = (
            centre + scale * (median - below),
            centre + scale * (median + above),
        )
        result["lower"][:, shaped] = np.minimum(lower, mean).T
        result["upper"][:, shaped] = np.maximum(upper, mean).T
        error[:, shaped] = scale.T
    return result


def calibrate(
    y: Floats, residuals: Floats, conditional_variance: Floats | None = None
) -> Results:
    """The variables of ``CALIBRATION_OUTPUTS``, for each response.

    The arguments are (subject, response), NaN where y is missing.
    ``conditional_variance`` is the signal's variance given a subject's observations.
    Responses with fewer than two residuals get NaN.
    """
    n, n_responses = residuals.shape
    results = {
        name: np.zeros((n_responses, *shape), dtype)
        for name, (shape, dtype) in CALIBRATION_OUTPUTS.items()
    }
    for batch in batches(n_responses, _BATCH_VALUES // max(n, 1)):
        standard = residuals[:, batch].T.copy()
        fitted = np.subtract(y[:, batch].T, standard, order="C")
        seen = ~np.isnan(standard)
        count = np.count_nonzero(seen, axis=1)
        if not seen.all():
            standard[~seen] = 0.0
        divisor = np.where(count > 1, count, np.nan)
        noise = np.vecdot(standard, standard) / divisor
        variance = noise[:, None]
        if conditional_variance is not None:
            variance = conditional_variance[:, batch].T.copy()
            left = noise - _masked(variance, seen).sum(axis=1) / divisor
            noise = np.maximum(left, _MIN_NOISE_SHARE * noise)
            variance += noise[:, None]
        standard /= np.sqrt(np.maximum(variance, _TINY))

        sizes = np.abs(standard)
        is_shaped = _shows_shape(standard, sizes, fitted, seen, count)
        results["_noise_variance"][batch] = noise
        results["_is_shaped"][batch] = is_shaped
        results["_residual_quantile"][batch] = size_quantiles(
            _masked(sizes, seen, np.nan), count
        )
        if is_shaped.any():
            shape = _shape(standard[is_shaped], fitted[is_shaped], seen[is_shaped])
            for name, values in shape.items():
                results[name][batch][is_shaped] = values
    return results


def multiplier(quantiles: Floats, level: float) -> Floats:
    """The stored quantiles at any level, interpolated in the normal quantile."""
    knots, z = np.r_[0.0, ndtri((1 + LEVELS) / 2)], normal_multiplier(level)
    if z >= knots[-1]:
        return quantiles[..., -1] * z / knots[-1]
    weights = [np.interp(z, knots, unit) for unit in np.eye(len(knots))[1:]]
    return quantiles @ weights


def size_quantiles(sizes: Floats, count: Integers) -> Floats:
    """A new residual is below the k-th of n with probability k / (n + 1).

    ``sizes`` is (response, subject), NaN where missing, and is sorted in place.
    """
    n = np.maximum(count, 1)[:, None]
    if not sizes.shape[1]:
        return np.full((len(n), len(LEVELS)), np.nan)
    sizes.sort(axis=1)
    rank = np.clip(LEVELS * (n + 1), 1, n)
    # Where too few residuals reach a level, normal tails continue from the last.
    tail_factor = ndtri((1 + LEVELS) / 2) / ndtri((1 + rank / (n + 1)) / 2)
    return _at_rank(sizes, rank) * tail_factor


def _at_rank(ordered: Floats, rank: Floats) -> Floats:
    """Each row's values at these ranks, which count from 1 and need not be whole."""
    low, high = (
        np.take_along_axis(ordered, whole.astype(int) - 1, axis=1)
        for whole in (np.floor(rank), np.ceil(rank))
    )
    return low + (rank % 1) * (high - low)


def _masked(values: Floats, seen: Booleans, fill: float = 0.0) -> Floats:
    return values if seen.all() else np.where(seen, values, fill)


def _shows_shape(
    standard: Floats, sizes: Floats, fitted: Floats, seen: Booleans, count: Integers
) -> Booleans:
    """Whether the residuals' spread follows the prediction, or they are skewed."""
    n = np.maximum(count, 1)
    mean_size = sizes.sum(axis=1) / n
    spread = np.vecdot(sizes, sizes) - n * mean_size**2
    fitted = _masked(fitted, seen)
    centred = _masked(fitted - (fitted.sum(axis=1) / n)[:, None], seen)
    squares, effects = np.vecdot(centred, centred), []
    for term, total in ((centred, 0.0), (distance := np.abs(centred), distance.sum(1))):
        covariance = np.vecdot(term, sizes) - total * mean_size
        product = np.maximum((squares - total**2 / n) * spread, _TINY)
        effects.append(covariance / np.sqrt(product))
    # Skewed residuals mostly lie on one side of their mean.
    share = np.count_nonzero(standard > 0, axis=1) / n
    effects.append((share - 0.5) / np.sqrt(0.25 - 0.5 / np.pi))
    z = np.abs(effects).T * np.sqrt(np.minimum(n, _MOST))[:, None]
    return (z > _EVIDENCE).any(axis=1) & (count >= _FEWEST) & (spread > 1e-9 * n)


def _shape(standard: Floats, fitted: Floats, seen: Booleans) -> Results:
    """Fit the centre, the spread and the two tails of standardised residuals."""
    n = np.count_nonzero(seen, axis=1, keepdims=True)
    knots = _at_rank(np.sort(fitted, axis=1), 1 + (n - 1) * ndtr(_KNOTS))
    terms = _quadratic(_masked(fitted, seen), knots) * seen[:, None]
    # The ridge is a prior: without it, a few residuals would set the bends.
    ridge = np.diag([1e-9, 2.0, 20.0])
    inverse = np.linalg.inv(terms @ terms.mT + ridge)
    centre, spread = np.zeros((2, len(n), 3))
    deviation, scale = standard, np.ones_like(standard)
    for step in range(12):
        # A step of Fisher scoring for a gamma regression of the sizes, with a log link.
        gradient = np.vecdot(terms, (np.abs(deviation) / scale - 1)[:, None])
        spread += _combine(gradient - spread @ ridge, inverse).clip(-0.7, 0.7)
        scale = np.exp(_combine(spread, terms))
        if step in (3, 7):
            centre = _weighted_fit(terms, standard, scale)
            deviation = standard - _combine(centre, terms)

    # Scale to a mean square of 1, allowing for the four slopes that were fitted.
    deviation = _masked(deviation / scale, seen)
    size = np.sqrt(np.vecdot(deviation, deviation)[:, None] / n)
    spread[:, :1] += np.log(size * np.sqrt(n / (n - 4)))
    ordered = np.sort(_masked(deviation / size, seen, np.nan), axis=1)
    median = _at_rank(ordered, (n + 1) / 2)
    rank = np.arange(1, ordered.shape[1] + 1)
    halves = (rank <= n // 2, rank > n - n // 2)
    sides = [_masked(np.abs(ordered - median), half, np.nan) for half in halves]
    return {
        "_prediction_quantile": knots,
        "_residual_centre": centre,
        "_residual_spread": spread,
        "_residual_median": median[:, 0],
        "_side_quantile": np.stack([size_quantiles(s, n[:, 0] // 2) for s in sides], 1),
    }


def _weighted_fit(terms: Floats, values: Floats, scale: Floats) -> Floats:
    """Weighted least squares, shrunk to zero by the James-Stein rule."""
    weighted = terms / scale[:, None] ** 2
    gram, cross = weighted @ terms.mT, np.vecdot(weighted, values[:, None])
    fit = _combine(cross, np.linalg.pinv(gram, 1e-9, hermitian=True))
    # For normal residuals, the variance is pi / 2 times the squared mean size.
    chi_square = np.vecdot(fit, cross) / (np.pi / 2)
    return fit * (1 - 3 / np.maximum(chi_square, 3))[:, None]


def _quadratic(prediction: Floats, knots: Floats) -> Floats:
    """1, u and (u^2 - 1) / sqrt(2), (response, 3, subject), for the normal score u."""
    score = np.zeros(prediction.shape)
    for k, step in enumerate(np.diff(knots).T[..., None]):
        # Equal knots, as of a constant prediction, count as half passed.
        is_apart = step > 1e-12 * np.abs(knots[:, k, None])
        passed = (prediction - knots[:, k, None]) / np.where(is_apart, step, 1.0)
        low, high = -_BEYOND * (k == 0), 1 + _BEYOND * (k == len(_KNOTS) - 2)
        score += np.where(is_apart, passed.clip(low, high), 0.5)
    score += _KNOTS[0]
    return np.stack([np.ones_like(score), score, (score**2 - 1) / np.sqrt(2)], axis=1)


def _combine(coefficients: Floats, terms: np.ndarray) -> Floats:
    return (coefficients[:, None] @ terms)[:, 0]

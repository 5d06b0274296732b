"""Intervals for a new numeric response, calibrated on the residuals out of fold.

An interval is the prediction plus or minus a multiple of its standard error. Where the
residuals show that this will not do, it gets a *shape*: its centre and its log width
are quadratics in the prediction's normal score, and each end has its own multiple.
It then also stops at zero, if no response was seen beyond.
"""

import math
from collections.abc import Mapping

import numpy as np
from scipy.special import ndtr, ndtri

from fdxr._core.arrays import Booleans, Floats, Integers, Outputs, Results
from fdxr._core.curves import batches
from fdxr._core.jit import kernel, subroutine

# The levels at which the residuals' quantiles are stored. Part of the model format.
LEVELS = np.array([0.25, 0.5, 0.7, 0.8, 0.9, 0.95, 0.975, 0.99])
# The normal scores at which the predictions' quantiles are stored, and how far past
# the ends a score may go. Also part of the format.
_KNOTS, _BEYOND = np.arange(-2.0, 3.0), 0.5
CALIBRATION_OUTPUTS: Outputs = {
    "_noise_variance": ((), float),
    "_residual_quantile": (LEVELS.shape, float),
    "_is_shaped": ((), bool),
    "_prediction_quantile": (_KNOTS.shape, float),
    "_residual_centre": ((3,), float),
    "_residual_spread": ((3,), float),
    "_residual_median": ((), float),
    "_sign": ((), float),
    "_side_quantile": ((2, len(LEVELS)), float),
}
# The noise variance is at least this fraction of the mean squared residual.
_MIN_NOISE_SHARE = 0.1
# The z statistics that show a trend in the spread, a bend in it, and skew. Normal
# residuals pass one of them in under 2% of samples.
_EVIDENCE = np.array([2.6, 3.0, 2.8])
# A shape needs the first number of residuals. Its test counts at most the second, so
# that large data do not detect departures too slight to matter.
_FEWEST, _MOST = 30, 2000
# To stay in the cache, shapes are fitted to this many residuals at a time, and the
# kernel takes this many responses.
_BATCH_VALUES, _LANES = 2**15, 16
_TINY = float(np.finfo(float).tiny)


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
    np.add(conditional_variance, model["_noise_variance"], out=error)
    np.sqrt(error, out=error)
    quantile = multiplier(model["_residual_quantile"], level)
    result = with_interval(prediction, error, quantile)
    if len(shaped := np.flatnonzero(model.get("_is_shaped", ()))):
        mean, scale = prediction[:, shaped].T, error[:, shaped].T
        terms = _quadratic(mean, model["_prediction_quantile"][shaped])
        centre = mean + scale * _combine(model["_residual_centre"][shaped], terms)
        scale = scale * np.exp(_combine(model["_residual_spread"][shaped], terms))
        below, above = multiplier(model["_side_quantile"][shaped], level).T[..., None]
        median = model["_residual_median"][shaped, None]
        lower = centre + scale * (median - below)
        upper = centre + scale * (median + above)
        sign = model["_sign"][shaped, None]
        lower = np.maximum(lower, np.where(sign > 0, 0.0, -np.inf))
        upper = np.minimum(upper, np.where(sign < 0, 0.0, np.inf))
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
    variance = (
        np.empty((0, 0)) if conditional_variance is None else conditional_variance
    )
    noise, count, sizes, effects = _standardise(y, residuals, variance)
    z = np.abs(effects) * np.sqrt(np.minimum(count, _MOST))[:, None]
    is_shaped = (z > _EVIDENCE).any(axis=1) & (count >= _FEWEST)
    results = {
        name: np.zeros((len(noise), *shape), dtype)
        for name, (shape, dtype) in CALIBRATION_OUTPUTS.items()
    }
    (shaped,) = np.nonzero(is_shaped)
    for batch in batches(len(shaped), _BATCH_VALUES // max(len(y), 1)):
        some = shaped[batch]
        raw, values = residuals[:, some].T, y[:, some].T
        shape = _shape(np.copysign(sizes[some], raw), values - raw)
        shape["_sign"] = 1.0 * (values > 0).any(axis=1) - (values < 0).any(axis=1)
        for name, found in shape.items():
            results[name][some] = found
    return results | {
        "_noise_variance": noise,
        "_residual_quantile": size_quantiles(sizes, count),
        "_is_shaped": is_shaped,
    }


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


@kernel
def _standardise(
    y: Floats, residuals: Floats, variance: Floats
) -> tuple[Floats, Integers, Floats, Floats]:
    """The noise variances, the counts, the standardised residuals' sizes, and effects.

    The sizes are (response, subject). ``variance`` is empty where there is none. Under
    normal residuals, each of a response's three effects is about N(0, 1 / count).
    """
    n, width = residuals.shape
    noise, count = np.full(width, np.nan), np.zeros(width, np.int64)
    sizes, effects = np.empty((width, n)), np.zeros((width, 3))
    signed, fitted = np.empty((_LANES, n)), np.empty((_LANES, n))
    unseen = np.zeros((_LANES, n))
    for first in range(0, width, _LANES):
        n_lanes = min(_LANES, width - first)
        for i in range(n):  # Gather a few columns, which share their cache lines.
            for k in range(n_lanes):
                signed[k, i] = residuals[i, first + k]
                fitted[k, i] = y[i, first + k] - signed[k, i]
                if len(variance):
                    unseen[k, i] = variance[i, first + k]
        for k in range(n_lanes):
            r, squares, of_curve, centre, m = first + k, 0.0, 0.0, 0.0, 0
            for i in range(n):
                is_seen = not math.isnan(signed[k, i])
                m += is_seen
                squares += signed[k, i] ** 2 if is_seen else 0.0
                of_curve += unseen[k, i] if is_seen else 0.0
                centre += fitted[k, i] if is_seen else 0.0
            count[r] = m
            if m > 1:
                noise[r] = max(squares - of_curve, _MIN_NOISE_SHARE * squares) / m
            floor = noise[r] + _TINY
            for i in range(n):
                sizes[r, i] = abs(signed[k, i]) / math.sqrt(unseen[k, i] + floor)
            if m > 1:
                found = _effects(signed[k], sizes[r], fitted[k], centre / m, m)
                effects[r, 0], effects[r, 1], effects[r, 2] = found
    return noise, count, sizes, effects


@subroutine
def _effects(
    signed: Floats, sizes: Floats, fitted: Floats, centre: float, count: int
) -> tuple[float, float, float]:
    """How the sizes correlate with the prediction and its distance from the centre.

    The third is the excess of positive residuals: skewed ones lie mostly on one side.
    """
    total = squares = spread = distances = with_trend = with_distance = positive = 0.0
    for i in range(len(signed)):
        is_seen = not math.isnan(signed[i])
        size = sizes[i] if is_seen else 0.0
        trend = fitted[i] - centre if is_seen else 0.0
        total += size
        squares += size * size
        spread += trend * trend
        distances += abs(trend)
        with_trend += size * trend
        with_distance += size * abs(trend)
        positive += 1.0 if signed[i] > 0 else 0.0
    squares -= total * total / count
    if squares < 1e-9 * count:
        return 0.0, 0.0, 0.0
    with_distance -= total * distances / count
    # The floor keeps rounding in a constant prediction from passing for a trend.
    floor = 1e-20 * count * centre * centre + 1e-9 * spread + _TINY
    of_distance = spread - distances * distances / count + floor
    return (
        with_trend / math.sqrt(squares) / math.sqrt(spread + floor),
        with_distance / math.sqrt(squares) / math.sqrt(of_distance),
        (positive / count - 0.5) / math.sqrt(0.25 - 0.5 / math.pi),
    )


def _shape(standard: Floats, fitted: Floats) -> Results:
    """Fit the centre, the spread and the two tails of standardised residuals."""
    seen = ~np.isnan(standard)
    standard = _masked(standard, seen)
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

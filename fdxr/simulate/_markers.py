"""Several correlated predictors, a covariate and a yes/no response."""

from functools import partial

import numpy as np
import xarray as xr

from fdxr._core.arrays import Floats
from fdxr._core.grid import signs
from fdxr._messages import require_choice
from fdxr.simulate._design import (
    CovariateDesign,
    Design,
    Predictor,
    ResponseDesign,
    legendre,
    noise_variance,
)
from fdxr.simulate._draw import draw

# A row for each marker. Means and slopes are Legendre coefficients, before scaling.
_SCALES = np.array([1, 10, 0.1])
_MEANS = np.array([[2, 1, 0], [10, 0, -1], [5, -1, 0.5]])
_SLOPES = np.array([[0.5, 1, 0], [0.5, -1, 1], [-1, 0, 1]])
_RELATIVE_SNR = (1, 1.5, 0.7)
_SHARES_SEEN = (0.9, 0.8, 0.7)
_CORRELATION = np.array([[1, 0.6, 0.3], [0.6, 1, -0.2], [0.3, -0.2, 1]])
_TERM_VARIANCES = np.array([1, 0.5, 0.25])
_LOGIT_SPREAD = 2


def markers(
    n_subjects: int = 300,
    *,
    n_predictors: int = 3,
    covariate: bool = False,
    family: str = "gaussian",
    snr: float = 3,
    n_points: int | tuple[int, int] = (3, 8),
    seed: int | np.random.Generator = 0,
    truth: bool = True,
) -> xr.Dataset:
    """Correlated markers ``x1``, ``x2`` and ``x3``, which all bear on the response.

    Each is a normal curve on [0, 1] with three Legendre terms. Their scales are 1, 10
    and 0.1, their noise differs, and they are missing at 10%, 20% and 30% of the
    visits. A further predictor, ``noise``, is white noise and bears on nothing.

    The truth gains the dimension ``true_predictor``. The scores are shared, and each
    eigenfunction has unit norm over all predictors together. ``oracle`` uses every
    marker, and the covariate.

    Parameters
    ----------
    n_predictors
        The number of markers, from 1 to 3.
    covariate
        Whether the response also depends on ``z(subject)``, which has a correlation of
        0.6 with the mean level of ``x1``. Its effect is ``true_covariate_coefficient``.
    family
        ``"gaussian"``, or ``"binomial"`` for a boolean ``y`` with a logistic link.
        ``signal`` and ``oracle`` are then probabilities, and the curves' share of the
        log odds has a standard deviation of 2.
    snr
        The standard deviation of the signal over that of the noise, in ``x1`` and in
        the curves' share of a gaussian ``y``.
    n_subjects, n_points, seed, truth
        See `fdxr.simulate`, which also lists the variables returned.

    Examples
    --------
    >>> import fdxr.simulate
    >>> ds = fdxr.simulate.markers(covariate=True, family="binomial")
    >>> ds.true_predictor.values.tolist(), ds.y.dtype
    (['x1', 'x2', 'x3', 'noise'], dtype('bool'))
    """
    require_choice("n_predictors", n_predictors, (1, 2, 3))
    require_choice("family", family, ("gaussian", "binomial"))
    used = slice(n_predictors)
    scales = _SCALES[used, None]
    covariance = _CORRELATION[used, used] * scales * scales.T
    eigenvalues, vectors = _eigenpairs(np.kron(covariance, np.diag(_TERM_VARIANCES)))
    loadings = vectors.reshape(n_predictors, len(_TERM_VARIANCES), -1)

    predictors = {
        f"x{p + 1}": Predictor(
            partial(_polynomials, loadings[p]),
            noise_variance(_TERM_VARIANCES.sum(), snr)
            * (_SCALES[p] / _RELATIVE_SNR[p]) ** 2,
            partial(_polynomials, _SCALES[p] * _MEANS[p]),
            _SHARES_SEEN[p],
        )
        for p in range(n_predictors)
    }
    predictors["noise"] = Predictor(partial(_polynomials, 0 * loadings[0]), 1.0)

    slopes = (_SLOPES[used] / scales).reshape(1, -1) @ vectors
    variance = eigenvalues @ slopes[0] ** 2
    z = CovariateDesign(0.6 * loadings[0, 0], 1 - 0.6**2, 1.0) if covariate else None
    if family == "gaussian":
        response = ResponseDesign(slopes, noise_variance(variance, snr), covariate=z)
    else:
        slopes *= _LOGIT_SPREAD / np.sqrt(variance)
        response = ResponseDesign(slopes, None, (_logistic,), covariate=z)
    design = Design((0, 1), eigenvalues, predictors, response)
    return draw(design, n_subjects, n_points, seed, truth)


def _eigenpairs(covariance: Floats) -> tuple[Floats, Floats]:
    """Falling, with signs fixed so that a seed gives the same data with any LAPACK."""
    values, vectors = np.linalg.eigh(covariance)
    return values[::-1], (vectors * signs(vectors.T))[:, ::-1]


def _polynomials(coefficients: Floats, time: Floats) -> Floats:
    return legendre(time, len(coefficients) - 1) @ coefficients


def _logistic(log_odds: Floats) -> Floats:
    return (1 + np.tanh(log_odds / 2)) / 2

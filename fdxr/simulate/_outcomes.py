"""Outcomes other than a number: times to an event, classes, counts and curves."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from scipy.special import ndtri, softmax

from fdxr._core.arrays import Floats
from fdxr._messages import require_choice
from fdxr.simulate._design import Design, Predictor, legendre
from fdxr.simulate._draw import draw

_DEVIATIONS = np.array([1.0, 0.7, 0.5, 0.3])
_SIGMA2 = 0.25
# Each row is a linear predictor, by its slopes on the standardised scores.
_SLOPES = np.array(
    [[0.6, 0.6, -0.4, 0.2], [-0.5, 0.3, 0.6, 0.0], [0.1, -0.4, 0.2, 0.3]]
)
_COEFFICIENT = 0.4
_CLASSES = np.array(["a", "b", "c"])
_HORIZONS = np.array([1.5, 2.0, 3.0])
_RESPONSE_GRID = np.linspace(0, 1, 51)


def outcomes(
    n_subjects: int = 800,
    *,
    family: str = "cox",
    n_points: int | tuple[int, int] = (3, 8),
    seed: int | np.random.Generator = 0,
    truth: bool = True,
) -> xr.Dataset:
    """A sparse curve ``x`` and a covariate ``z``, with an outcome ``y`` of any family.

    The curve is normal on [0, 1], with four Legendre terms. ``z`` is independent of it.

    =================  ===============================================================
    ``family``         ``y``
    =================  ===============================================================
    ``"cox"``          A Weibull time after the landmark 1, with ``event``. About half
                       are censored. The truth is the risk by each of three horizons.
    ``"multinomial"``  One of three labels. The truth is their probabilities.
    ``"poisson"``      A negative binomial count, in proportion to ``exposure``
    ``"curve"``        A second curve, seen with noise at about 70% of the visits. The
                       truth is on a grid, and ``true_curve`` is each subject's own.
    =================  ===============================================================

    The truth is ``signal`` and ``oracle``, as in `fdxr.simulate`, and the moments of x.

    Parameters
    ----------
    n_subjects, n_points, seed, truth
        See `fdxr.simulate`.

    Examples
    --------
    >>> import fdxr.simulate
    >>> ds = fdxr.simulate.outcomes(family="cox")
    >>> ds.oracle.dims, bool(ds.y.min() > 1)
    (('subject', 'horizon'), True)
    """
    require_choice("family", family, _FAMILIES)
    rng = np.random.default_rng(seed)
    design = Design((0, 1), _DEVIATIONS**2, {"x": Predictor(_functions, _SIGMA2)})
    data = draw(design, n_subjects, n_points, rng, truth=True)
    data["z"] = "subject", rng.standard_normal(n_subjects)
    shift = _COEFFICIENT * data["z"].values[:, None] * [1, -1, 0]
    linear = data["true_score"].values / _DEVIATIONS @ _SLOPES.T + shift
    dims, mean_of = _FAMILIES[family](data, linear, rng)
    if not truth:
        return data.drop_vars(
            [n for n in data.variables if str(n).startswith(("true_", "oracle"))]
        )

    # Average over evenly spread points of each subject's posterior.
    from scipy.stats import qmc

    half = ndtri(qmc.Sobol(len(_DEVIATIONS), seed=0).random(128))
    expected = data["oracle_score"].values / _DEVIATIONS @ _SLOPES.T + shift
    root = _SLOPES @ np.linalg.cholesky(_posterior_covariance(data))
    total = sum(mean_of(expected + root @ point) for point in np.r_[half, -half])
    return data.assign(signal=(dims, mean_of(linear)), oracle=(dims, total / 256))


def _functions(time: Floats) -> Floats:
    return legendre(time, len(_DEVIATIONS) - 1)


def _owner(data: xr.Dataset) -> np.ndarray:
    return np.repeat(np.arange(data.sizes["subject"]), data["rowsize"])


def _posterior_covariance(data: xr.Dataset) -> Floats:
    """Of the standardised scores."""
    loadings = _functions(data["time"].values) * _DEVIATIONS
    precision = np.tile(np.eye(len(_DEVIATIONS)), (data.sizes["subject"], 1, 1))
    np.add.at(
        precision, _owner(data), loadings[:, None] * loadings[..., None] / _SIGMA2
    )
    return np.linalg.inv(precision).astype(float)


# Each of these adds its outcome to the data. It returns the dimensions of the outcome's
# mean, and that mean as a function of the linear predictors.
Drawn = tuple[tuple[str, ...], Callable[[Floats], Floats]]


def _times(data: xr.Dataset, linear: Floats, rng: np.random.Generator) -> Drawn:
    """The cumulative hazard is 0.3 (t - 1)^1.5 exp(linear)."""
    time = 1 + (rng.exponential(size=len(linear)) / np.exp(linear[:, 0]) / 0.3) ** (
        2 / 3
    )
    followed = rng.uniform(1, 5, len(linear))
    data["y"] = "subject", np.minimum(time, followed)
    data["event"] = "subject", time <= followed
    data.coords["horizon"] = _HORIZONS
    hazard = 0.3 * (_HORIZONS - 1) ** 1.5
    return ("subject", "horizon"), lambda each: -np.expm1(-hazard * np.exp(each[:, :1]))


def _classes(data: xr.Dataset, linear: Floats, rng: np.random.Generator) -> Drawn:
    chosen = np.argmax(1.5 * linear + rng.gumbel(size=linear.shape), axis=1)
    data["y"], data.coords["category"] = ("subject", _CLASSES[chosen]), _CLASSES
    return ("subject", "category"), lambda each: softmax(1.5 * each, axis=1)


def _counts(data: xr.Dataset, linear: Floats, rng: np.random.Generator) -> Drawn:
    """The variance is m + m^2 / 5."""
    exposure = rng.uniform(0.5, 2, len(linear))

    def mean(each: Floats) -> Floats:
        return 4 * exposure * np.exp(0.6 * each[:, 0])

    data["y"] = "subject", rng.poisson(mean(linear) * rng.gamma(5, 0.2, len(linear)))
    data["exposure"] = "subject", exposure
    return ("subject",), mean


def _curves(data: xr.Dataset, linear: Floats, rng: np.random.Generator) -> Drawn:
    """The linear predictors, each with an error, multiply three Legendre terms."""
    time, sizes = data["time"].values, np.array([1.0, 0.7, 0.5])
    terms = (linear + 0.5 * rng.standard_normal(linear.shape)) * sizes
    y = np.sin(3 * time) + np.vecdot(legendre(time, 2), terms[_owner(data)])
    y += 0.3 * rng.standard_normal(len(time))
    data["y"] = "obs", np.where(rng.random(len(time)) < 0.7, y, np.nan)
    dims, grid = ("subject", "true_time_response"), _RESPONSE_GRID
    data.coords[dims[1]] = grid
    data["true_curve"] = dims, np.sin(3 * grid) + terms @ legendre(grid, 2).T
    return dims, lambda each: np.sin(3 * grid) + each * sizes @ legendre(grid, 2).T


_FAMILIES = {
    "cox": _times,
    "multinomial": _classes,
    "poisson": _counts,
    "curve": _curves,
}

"""Linear designs that each break an assumption of the papers' simulations."""

from dataclasses import replace

import numpy as np
import xarray as xr

from fdxr._core.arrays import Floats
from fdxr.simulate._design import Shape, legendre, linear_design
from fdxr.simulate._draw import draw


def rough(
    n_subjects: int = 300,
    *,
    snr: float = 3,
    n_points: int | tuple[int, int] = (5, 12),
    seed: int | np.random.Generator = 0,
    truth: bool = True,
) -> xr.Dataset:
    """Rough curves about a mean with a narrow peak, and a linear response.

    Curves on [0, 1] have 40 cosine terms, whose variances ``1 / (1 + (k / 2) ** 2)``
    fall as slowly as those of Brownian motion. The slope mixes the first six.

    Parameters
    ----------
    snr
        The standard deviation of the signal over that of the noise, in ``x`` and ``y``.
    n_subjects, n_points, seed, truth
        See `fdxr.simulate`, which also lists the variables returned.

    Examples
    --------
    >>> import fdxr.simulate
    >>> fdxr.simulate.rough().sizes["true_component"]
    40
    """
    k = np.arange(40)
    norm = np.where(k == 0, 1, np.sqrt(2))
    design = linear_design(
        domain=(0, 1),
        eigenvalues=1 / (1 + (k / 2) ** 2),
        eigenfunctions=lambda time: norm * np.cos(np.pi * k * time[..., None]),
        slope=np.pad([0.5, -1, 1, 1, -1, 0.5], (0, len(k) - 6)),
        snr=snr,
        mean=lambda time: 4 * np.exp(-(((time - 0.3) / 0.05) ** 2) / 2),
    )
    return draw(design, n_subjects, n_points, seed, truth)


def heavy_tails(
    n_subjects: int = 300,
    *,
    snr: float = 3,
    n_points: int | tuple[int, int] = (3, 8),
    seed: int | np.random.Generator = 0,
    truth: bool = True,
) -> xr.Dataset:
    """Outlying subjects and outlying measurements, and a linear response.

    Curves on [0, 1] have five Legendre terms, whose variances halve from 8. A subject's
    scores are multivariate Student's t, and every error in ``x`` and ``y`` is t, all
    with five degrees of freedom. ``oracle`` is the best *linear* prediction.

    Parameters
    ----------
    snr
        The standard deviation of the signal over that of the noise, in ``x`` and ``y``.
    n_subjects, n_points, seed, truth
        See `fdxr.simulate`, which also lists the variables returned.

    Examples
    --------
    >>> import fdxr.simulate
    >>> y = fdxr.simulate.heavy_tails(5000).y
    >>> bool(abs(y).max() > 5 * y.std())
    True
    """
    df = 5

    def scores(rng: np.random.Generator, shape: Shape) -> Floats:
        scale = np.sqrt((df - 2) / rng.chisquare(df, (shape[0], 1)))
        return scale * rng.standard_normal(shape)

    def errors(rng: np.random.Generator, shape: Shape) -> Floats:
        return np.sqrt((df - 2) / df) * rng.standard_t(df, shape)

    design = linear_design(
        domain=(0, 1),
        eigenvalues=8 / 2.0 ** np.arange(5),
        eigenfunctions=lambda time: legendre(time, 4),
        slope=np.array([0.5, 1, -1, 1, 0]),
        snr=snr,
        mean=lambda time: 10 * np.exp(-2 * time),
    )
    design = replace(design, scores=scores, errors=errors)
    return draw(design, n_subjects, n_points, seed, truth)


def clustered(
    n_subjects: int = 300,
    *,
    snr: float = 3,
    n_points: int | tuple[int, int] = (2, 7),
    seed: int | np.random.Generator = 0,
    truth: bool = True,
) -> xr.Dataset:
    """Visits that cluster about a schedule, with drop-out, and a linear response.

    Visits are due at months 0, 1, 3, 6, 12, 18 and 24, and come about ten days early or
    late, so long stretches have no data. A subject with few points has only the first
    visits; one with more than seven repeats them. Curves have four Legendre terms.

    Parameters
    ----------
    snr
        The standard deviation of the signal over that of the noise, in ``x`` and ``y``.
    n_subjects, n_points, seed, truth
        See `fdxr.simulate`, which also lists the variables returned.

    Examples
    --------
    >>> import fdxr.simulate
    >>> time = fdxr.simulate.clustered().time
    >>> int(((time > 8) & (time < 10)).sum())
    0
    """
    schedule, end = np.array([0, 1, 3, 6, 12, 18, 24]), 24

    def visits(rng: np.random.Generator, shape: Shape) -> Floats:
        time = rng.normal(np.resize(schedule, shape[1]), 1 / 3, shape)
        return end - np.abs(end - np.abs(time))  # reflected into the domain

    design = linear_design(
        domain=(0, end),
        eigenvalues=np.array([48.0, 24, 8, 3]),
        eigenfunctions=lambda time: legendre(time / end, 3) / np.sqrt(end),
        slope=np.array([0.5, -1, 1, 1]),
        snr=snr,
        mean=lambda time: 20 - 3 * np.log1p(time),
    )
    return draw(replace(design, visits=visits), n_subjects, n_points, seed, truth)

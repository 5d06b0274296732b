"""Simulated outcomes of each family, and quick fits to them."""

import functools

import numpy as np
import xarray as xr

from fdxr import simulate

KEYWORDS = {
    "cox": {"event": "event", "landmark": 1},
    "multinomial": {},
    "poisson": {"exposure": "exposure"},
    "curve": {},
}
TIMES = {"cox": {"horizon": [1.5, 2.0, 3.0]}}


@functools.cache
def _sample(family, n, seed):
    return simulate.outcomes(n, family=family, seed=seed, truth=False)


def sample(family, n=200, seed=0):
    return _sample(family, n, seed).copy(deep=True)


@functools.cache
def true_moments():
    return simulate.true_moments(simulate.outcomes(2))


def settings(family, **changes):
    """The true moments spare the smoother's time."""
    return {"family": family, "moments": true_moments(), **KEYWORDS[family], **changes}


def fit(family, data=None, method="pleass", y="y", **changes):
    data = sample(family) if data is None else data
    return getattr(data, method).fit("x", y, **settings(family, **changes))


def predict(model, new, **changes):
    accessor = getattr(model, model.attrs["fdxr_method"])
    return accessor.predict(new, **TIMES.get(model.attrs["family"], {}) | changes)


def without_error(n, seed=0):
    """Complete curves, their true moments with almost no noise, and their scores."""
    rng, time = np.random.default_rng(seed), np.linspace(0, 1, 21)
    functions = np.sqrt(2) * np.cos(np.pi * np.outer([1, 2], time))
    deviations = np.array([2.0, 1.0])
    scores = rng.normal(size=(n, 2)) * deviations
    data = xr.Dataset(
        {"x": (("id", "t"), scores @ functions), "z": ("id", rng.normal(size=n))},
        {"t": time, "id": np.arange(n)},
    )
    v_a = functions.T * deviations**2 @ functions
    moments = xr.Dataset(
        {"mu": ("t", 0 * time), "v_a": (("t", "t_2"), v_a), "sigma2": 1e-8},
        {"t": time, "t_2": time},
    )
    return data, moments, scores

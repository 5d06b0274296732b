"""Samples whose truth is known, as awkward as real data."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import xarray as xr
from numpy.polynomial import legendre

import fdxr

TIMES = np.linspace(0, 1, 201)


def smooth_factor(t):
    """Four Legendre polynomials, each times the deviation of its score."""
    scale = np.sqrt([1, 0.5, 0.25, 0.1] * (2 * np.arange(4) + 1))
    return legendre.legvander(2 * t - 1, 3) * scale


def rough_factor(t):
    k = np.arange(150)
    return np.cos(np.pi * k * t[..., None]) * np.sqrt(0.8 / (1 + (k / 2) ** 2))


def uniform(n_points):
    return lambda rng, n: np.sort(rng.uniform(size=(n, n_points)))


def scheduled(times, jitter=0.0):
    return lambda rng, n: times + jitter * rng.normal(size=(n, len(times)))


def normal(rng, shape):
    return rng.normal(size=shape)


def student(rng, shape):
    return rng.standard_t(4, shape) / np.sqrt(2)


def skewed(rng, shape):
    return rng.exponential(size=shape) - 1


@dataclass(frozen=True)
class Gaussian:
    """Curves mean(t) + factor(t) z, and a response that is linear in z."""

    visits: Callable = field(default=uniform(6))
    mean: Callable = field(default=lambda t: 5 + 2 * t)
    factor: Callable = smooth_factor
    noise: float = 0.4
    errors: Callable = normal

    def draw(self, n, rng):
        time = self.visits(rng, n)
        loadings = self.factor(time)
        z = rng.normal(size=(n, loadings.shape[-1]))
        error = self.noise * self.errors(rng, time.shape)
        value = self.mean(time) + np.einsum("ijk,ik->ij", loadings, z) + error
        slope = np.r_[1, -0.7, 0.5, np.zeros(z.shape[1])][: z.shape[1]]
        y = z @ slope + 0.6 * rng.normal(size=n)

        covariance = loadings @ loadings.mT + self.noise**2 * np.eye(time.shape[1])
        solved = np.linalg.solve(covariance, (value - self.mean(time))[..., None])
        expected = (loadings.mT @ solved)[..., 0]
        return Sample(self, time, value, y, z, expected, expected @ slope)


@dataclass(frozen=True)
class Sample:
    design: Gaussian
    time: np.ndarray  # (subject, visit)
    value: np.ndarray
    y: np.ndarray
    z: np.ndarray
    oracle_z: np.ndarray  # given the values as they were drawn, before any slip
    oracle_y: np.ndarray

    def curves(self, times, z=None):
        z = self.z if z is None else z
        return self.design.mean(times) + z @ self.design.factor(times).T

    @property
    def data(self):
        return dataset(self.time, self.value).assign(y=("subject", self.y))


def dataset(time, value):
    return fdxr.from_lists(list(np.broadcast_to(time, value.shape)), x=list(value))


def with_warnings(function, *arguments, **keywords):
    """The result, and the warnings that came with it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return function(*arguments, **keywords), [each.message for each in caught]


def scores(train, new, times=None, **keywords):
    """Squared errors over the oracle's, the bands' coverage and the fit's warnings."""
    model, said = with_warnings(train.data.pace.fit, "x", **keywords)
    if times is None:  # Where the curves are seen, weighted as the visits are.
        times = np.quantile(train.time, np.linspace(0.01, 0.99, 99))
    band, _ = with_warnings(model.pace.reconstruct, new.data, at=times)
    regression, _ = with_warnings(train.data.pleass.fit, "x", "y", **keywords)
    predicted, _ = with_warnings(regression.pleass.predict, new.data)
    truth = new.curves(times)
    return {
        "response": ratio(predicted.prediction, new.oracle_y, new.y),
        "curves": ratio(band.prediction, new.curves(times, new.oracle_z), truth),
        "bands": covered(band, truth).mean(),
        "noise": float(model.sigma2) ** 0.5 / train.design.noise,
        "warned": bool(said),
    }


def ratio(estimate, rival, truth):
    return np.mean((np.asarray(estimate) - truth) ** 2) / np.mean((rival - truth) ** 2)


def covered(result: xr.Dataset, truth):
    return (result.lower.values <= truth) & (truth <= result.upper.values)


def drug(t, z, peak=0.05):
    """A concentration after a dose, which peaks near this share of the domain."""
    rates = np.array([2.2, 0.35]) / peak * np.exp(0.25 * z[:, :2])
    uptake, decay = rates.T[..., None]
    shape = uptake / (uptake - decay) * (np.exp(-decay * t) - np.exp(-uptake * t))
    return 2 * np.exp(0.25 * z[:, 2:]) * shape


def ocean(t, z, peak=0.05):
    """Temperature against depth, with a thermocline."""
    depth, surface, deep = z.T[..., None]
    mixed = (1 - np.tanh((t / peak - 1 - 0.15 * depth) * 2)) / 2
    return 3 + 0.3 * deep + (18 + 2 * surface) * mixed + 6 * np.exp(-3 * t)


def infant(t, z, peak=0.05):
    """Weight, which rises fast and then steadily."""
    birth, gain, late = z.T[..., None]
    early = (4.5 + 0.6 * gain) * (1 - np.exp(-t / (2 * peak)))
    return 3.3 + 0.5 * birth + early + (6 + late) * t


def thinning_schedule(rng):
    """From 6 to 16 visits on [0, 1], whose gaps grow unevenly."""
    n_gaps = rng.integers(5, 16)
    growth = np.geomspace(1, rng.uniform(8, 80), n_gaps)
    ends = np.cumsum(growth * np.exp(0.3 * rng.normal(size=n_gaps)))
    return np.r_[0, ends / ends[-1]]

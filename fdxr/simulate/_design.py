"""What a simulation is made of: curves, visits and a response."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from fdxr._core.arrays import Floats

Shape = tuple[int, int]
Function = Callable[[Floats], Floats]
Sampler = Callable[[np.random.Generator, Shape], Floats]


def normal(rng: np.random.Generator, shape: Shape) -> Floats:
    return rng.standard_normal(shape)


def legendre(time: Floats, degree: int) -> Floats:
    """Legendre polynomials of degree 0 to ``degree``, orthonormal on [0, 1]."""
    values = np.asarray(np.polynomial.legendre.legvander(2 * time - 1, degree), float)
    values *= np.sqrt(2 * np.arange(degree + 1) + 1)
    return values


@dataclass(frozen=True)
class Predictor:
    """``mean(t) + eigenfunctions(t) @ scores``, seen with errors of variance sigma2."""

    eigenfunctions: Function  # adds a last axis of components
    sigma2: float
    mean: Function = np.zeros_like
    share_seen: float = 1.0  # the chance that a visit measures it


@dataclass(frozen=True)
class CovariateDesign:
    """``loadings @ scores`` plus normal noise. It adds to the response's index."""

    loadings: Floats
    sigma2: float
    coefficient: float


@dataclass(frozen=True)
class ResponseDesign:
    """Its mean is the index ``slopes @ scores``, or a sum of links of such indices."""

    slopes: Floats  # (index, component)
    sigma2: float | None  # None for a yes/no response, whose mean is a probability
    links: tuple[Function, ...] = ()
    directions: Function | None = None  # for slopes that leave the span of the curves
    covariate: CovariateDesign | None = None


@dataclass(frozen=True)
class Design:
    """A population of subjects, whose predictors share one vector of scores.

    ``scores`` and ``errors`` draw numbers of mean 0 and variance 1. ``visits`` draws
    a row of times for each subject, in no order; by default they are uniform.
    """

    domain: tuple[float, float]
    eigenvalues: Floats
    predictors: Mapping[str, Predictor]
    response: ResponseDesign | None = None
    visits: Sampler | None = None
    scores: Sampler = normal
    errors: Sampler = normal


def noise_variance(signal_variance: float, snr: float) -> float:
    """The variance of noise whose standard deviation is the signal's over ``snr``."""
    if not 0 < snr < np.inf:
        raise ValueError(f"snr must be positive and finite; got {snr!r}.")
    return float(signal_variance / snr**2)


def linear_design(
    domain: tuple[float, float],
    eigenvalues: Floats,
    eigenfunctions: Function,
    slope: Floats,
    snr: float,
    mean: Function = np.zeros_like,
) -> Design:
    """One predictor and the response ``slope @ scores``, equally noisy."""
    sigma2 = noise_variance(eigenvalues.sum() / (domain[1] - domain[0]), snr)
    response = ResponseDesign(
        slope[None], noise_variance(np.sum(eigenvalues * slope**2), snr)
    )
    predictor = Predictor(eigenfunctions, sigma2, mean)
    return Design(domain, eigenvalues, {"x": predictor}, response)

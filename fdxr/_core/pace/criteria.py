"""Criteria for the number of components, from 0 to the rank, on a sample."""

from dataclasses import replace

import numpy as np

from fdxr._core.arrays import Floats
from fdxr._core.curves import Block
from fdxr._core.grid import interpolate
from fdxr._core.pace.scores import weighted_rss
from fdxr._core.process.expansion import KarhunenLoeve

CRITERIA = ("aic", "bic", "cv")
_SUBJECTS = 5_000
# What components left out would explain is noise to the others. So each number of them
# gets the likeliest of these multiples of the noise.
_NOISE_FACTORS = 1.15 ** np.arange(-3, 6)
# The moments have seen every point, which flatters small components. So the fewest win
# whose cross-validated error is within this share of the least.
_AS_GOOD = 0.01
# Covariances are gathered for the rows in slabs of this many numbers.
_SLAB = 2**20
# A posterior covariance is at most I, and known to within rounding of that.
_ROUNDING = 1e-12


def choose(
    name: str, expansion: KarhunenLoeve, sample: Block, most: int
) -> tuple[int, Floats]:
    """The number of components, and the criterion from 0 to ``most`` of them."""
    sample = sample.take(slice(_SUBJECTS))
    if name == "cv":
        errors = left_out_errors(expansion, sample)[: most + 1]
        return int(np.argmax(errors <= (1 + _AS_GOOD) * errors.min())), errors
    noises = map(expansion.noise.scaled, _NOISE_FACTORS)
    profile = np.min(
        [deviances(replace(expansion, noise=n), sample) for n in noises], 0
    )
    penalty = 2 if name == "aic" else np.log(len(sample))
    # As for K random effects. Counting only K would take the eigenfunctions as known.
    n_parameters = np.cumsum(np.arange(most + 1))
    values = profile[: most + 1] + penalty * n_parameters
    return int(values.argmin()), values


def deviances(expansion: KarhunenLoeve, sample: Block) -> Floats:
    """Minus twice the log likelihood, with the first K components alone.

    Dropping components sets their scores to zero. So the likelihood falls by the ratio
    of those scores' posterior and prior densities at zero, and one Cholesky factor,
    taken from the last score backwards, gives that for every K.
    """
    rank = expansion.rank
    variances = np.concatenate(expansion.noise.variances(sample))
    with_all, rises = np.log(2 * np.pi * variances).sum(), np.zeros(rank)
    for run, posterior in expansion.posteriors(sample):
        # Bordered by the mean, the factor's last row is the whitened mean.
        mean, covariance = posterior.mean, posterior.covariance(rank)
        bordered = np.empty((len(mean), rank + 1, rank + 1))
        bordered[:, :-1, :-1] = covariance[:, ::-1, ::-1] + _ROUNDING * np.eye(rank)
        bordered[:, -1, :-1] = bordered[:, :-1, -1] = mean[:, ::-1]
        bordered[:, -1, -1] = np.finfo(float).max
        factor = np.linalg.cholesky(bordered)
        logs = 2 * np.log(np.einsum("ikk->ik", factor)[:, :-1])
        rises += (logs + factor[:, -1, :-1] ** 2).sum(axis=0)
        with_all += weighted_rss(expansion, sample.take(run), mean) + np.sum(
            mean**2 - logs
        )
    return with_all + np.r_[0.0, np.cumsum(rises)][::-1]


def left_out_errors(expansion: KarhunenLoeve, sample: Block) -> Floats:
    """The mean squared error of each point, predicted from its subject's other points.

    No point is really left out: removing one from a posterior is a rank-one update.
    """
    rank, total = expansion.rank, np.zeros(expansion.rank + 1)
    step = max(_SLAB // (rank + 1) ** 2, 1)
    for run, posterior in expansion.posteriors(sample):
        covariances = posterior.covariance(rank)
        block = sample.take(run)
        variances = expansion.noise.variances(block)
        for j, curves in enumerate(expansion.residuals(block)):
            owner = curves.owner
            for first in range(0, len(owner), step):
                rows = slice(first, first + step)
                h = interpolate(
                    expansion.grid, expansion.factor[:, j], curves.time[rows]
                ).T
                sigma2 = variances[j][rows]
                value, mean = curves.value[rows], posterior.mean[owner[rows]]
                gain = np.einsum("ikl,il->ik", covariances[owner[rows]], h)
                residual = value - (h * mean).sum(axis=1)
                slack = np.maximum(sigma2 - (h * gain).sum(axis=1), _ROUNDING * sigma2)
                without = mean - gain * (residual / slack)[:, None]
                errors = np.cumsum(np.c_[-value, h * without], axis=1)
                total += (errors**2).sum(axis=0) / expansion.scale[j] ** 2
    return total / sample.n_observations

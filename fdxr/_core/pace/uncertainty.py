"""What bands allow for the errors of the estimated moments.

A curve is taken to have one more random part, in a fixed basis of cosines and two edge
functions. Its covariance is the sum of two, both from the likelihood of some subjects:

- the sampling error of the mean and the eigenfunctions, from the Fisher information;
- variation that the smoother lost or took for noise, from one step of Fisher scoring.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fdxr._core.arrays import Floats
from fdxr._core.curves import Block
from fdxr._core.grid import to_unit
from fdxr._core.linalg import positions
from fdxr._core.pace.scores import weighted_rss
from fdxr._core.process.expansion import KarhunenLoeve

_N_COSINES = 12
# The subjects used: enough to fix a variance to within a few percent.
_SUBJECTS, _OBSERVATIONS, _FEWEST_SUBJECTS = 500, 10_000, 20
# The basis enters the likelihood with this share of the noise that a subject's
# observations average to: too little to change it, and enough to measure its slope.
_PROBE = 1e-3
# The mean positive part of a standard normal.
_CHANCE = 1 / np.sqrt(2 * np.pi)


@dataclass(frozen=True)
class MomentUncertainty:
    factor: Floats  # (score, predictor, grid): the root of the added covariance
    sigma2: Floats  # (predictor,), no less than the estimate

    @classmethod
    def estimate(cls, expansion: KarhunenLoeve, sample: Block, n_subjects: int) -> Self:
        n_small = np.searchsorted(np.cumsum(sample.counts), _OBSERVATIONS)
        sample = sample.take(slice(np.clip(n_small, _FEWEST_SUBJECTS, _SUBJECTS)))
        basis, stiffness, noise_share = _basis(expansion)
        probe = _PROBE * noise_share / sample.counts.max()
        probed = cls(
            basis * np.sqrt(probe)[:, None, None], expansion.noise.sigma2
        ).inflate(expansion)
        likelihood = _Likelihood.of(probed, sample)

        # The added variances, in units of the basis, and last the noise's rise.
        added = slice(expansion.rank, None)
        per_unit = np.r_[1 / probe, 1.0]
        curvature = likelihood.curvature[added, added] * np.outer(per_unit, per_unit)
        slope = likelihood.slope[added] * per_unit
        step = _step(curvature, slope, len(sample) / n_subjects)

        # An eigenfunction is a regression on its score. So each score that a subject's
        # observations reveal adds as much error as the mean does, as does a covariate.
        information = likelihood.information[added, added] / len(sample)
        information /= np.sqrt(np.outer(probe, probe))
        of_mean = np.linalg.inv(n_subjects * information + np.diag(stiffness**2))
        n_revealed = np.trace(likelihood.information) / len(sample)
        covariance = (1 + sample.covariates.shape[1] + n_revealed) * of_mean
        root = np.linalg.cholesky(covariance + np.diag(step[:-1]))
        return cls(
            np.tensordot(root.T, basis, 1), expansion.noise.sigma2 * (1 + step[-1])
        )

    def inflate(self, expansion: KarhunenLoeve) -> KarhunenLoeve:
        """The curves with the added scores last. Their functions are not orthogonal."""
        functions = [expansion.eigenfunctions, self.factor / expansion.scale[:, None]]
        return replace(
            expansion,
            eigenvalues=np.r_[expansion.eigenvalues, np.ones(len(self.factor))],
            eigenfunctions=np.concatenate(functions),
            noise=expansion.noise.scaled(self.sigma2 / expansion.noise.sigma2),
        )


@dataclass(frozen=True)
class _Likelihood:
    """The log likelihood's derivatives by factors on the scores' variances and noise.

    With H the scores' functions at a subject's times, all of them follow from
    W = H' Sigma^-1 H, which is I less the scores' conditional covariance.
    """

    slope: Floats
    curvature: Floats  # expected
    information: Floats  # the sum of W, which is the information on the scores' mean

    @classmethod
    def of(cls, expansion: KarhunenLoeve, sample: Block) -> Self:
        identity = np.eye(expansion.rank)[np.tril_indices(expansion.rank)]
        means, sums = [], np.zeros((2, len(identity)))
        for _, posterior in expansion.posteriors(sample):
            w = identity - posterior.packed
            sums += w.sum(axis=0), np.einsum("ip,ip->p", w, w)
            means.append(posterior.mean)
        information, squares = sums[:, positions(expansion.rank)]
        scores, revealed = np.concatenate(means), np.diag(information)

        freedom = sample.n_observations - revealed.sum()
        slope = np.r_[
            (scores**2).sum(axis=0) - revealed,
            weighted_rss(expansion, sample, scores) - freedom,
        ]
        mixed = (revealed - squares.sum(axis=1))[:, None]
        curvature = np.block([[squares, mixed], [mixed.T, freedom - mixed.sum()]])
        return cls(slope / 2, curvature / 2, information)


def _basis(expansion: KarhunenLoeve) -> tuple[Floats, Floats, Floats]:
    """Functions (function, predictor, grid), each of one predictor and of its size.

    With each comes how hard a smoother shrinks it, which is more for a faster cosine
    and least at the edges, and the noise's share of its predictor's variance.
    """
    grid, n_predictors = expansion.grid, len(expansion.mu)
    u = to_unit(grid, grid)
    k = np.arange(1.0, _N_COSINES + 1)[:, None]
    cosines = np.sqrt(2) * np.cos(np.pi * (k - 1) * u) / k
    edges = np.exp(-_N_COSINES * np.array([u, 1 - u]))  # There the cosines are flat.
    stiffness = np.r_[k[:, 0], 1, 1]
    variance = (expansion.factor**2).sum(axis=0).mean(axis=1) + expansion.noise.sigma2
    basis = np.kron(np.diag(np.sqrt(variance)), np.r_[cosines, edges])
    return (
        basis.reshape(-1, n_predictors, len(grid)),
        np.tile(stiffness, n_predictors),
        np.repeat(expansion.noise.sigma2 / variance, len(stiffness)),
    )


def _step(curvature: Floats, slope: Floats, sampled: float) -> Floats:
    """The rise of each variance, and last of the noise, under standard normal priors.

    The noise may fall, to pay for the others, but only its rise is returned. Chance
    should not widen a band, so each is discounted by a share of its standard error,
    which grows to 1 as the share of the subjects that were ``sampled`` falls.
    """
    discount = np.sqrt(1 - sampled + sampled * _CHANCE**2)
    curvature = curvature + np.eye(len(slope))
    beside_noise = np.diag(curvature) - curvature[-1] ** 2 / curvature[-1, -1]
    slope = slope - discount * np.sqrt(np.r_[beside_noise[:-1], 0.0])
    free = np.ones(len(slope), bool)
    for _ in slope:  # Block pivoting, which a few rounds settle.
        step = np.zeros(len(slope))
        step[free] = np.linalg.solve(curvature[np.ix_(free, free)], slope[free])
        wanted = np.r_[np.where(free, step > 0, slope > curvature @ step)[:-1], True]
        if np.array_equal(wanted, free):
            break
        free = wanted
    step[-1] -= discount / np.sqrt(curvature[-1, -1])
    return np.maximum(step, 0.0)

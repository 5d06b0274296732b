"""The moments in the data's units: standardise, smooth, join, and scale back."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fdxr._core.arrays import Floats
from fdxr._core.curves import Block, Curves, Source
from fdxr._core.data_summary import DataSummary
from fdxr._core.grid import eigenpairs, to_unit, trapezoid_weights
from fdxr._core.moments.likelihood.joint import fit_joint
from fdxr._core.moments.standard import Moments, Smoother, StandardData

# The last eigenvalues are dropped while they add to less than this share of the noise.
# They change no prediction, and the work for each subject grows with the rank.
_NEGLIGIBLE = 1e-3


def smooth(
    source: Source, summary: DataSummary, grid: Floats, smoother: Smoother
) -> tuple[Moments, list[Moments]]:
    """The joint moments given the covariates, and each predictor's as it was smoothed.

    The joint ones have a ``tuning`` only with several predictors, or covariates.
    """
    unit_grid, mean, scale = to_unit(grid, grid), summary.mean, summary.deviation
    predictors = range(len(mean))
    data = partial(_standard_data, source, summary, grid)
    smoothed = [smoother(data([j]), unit_grid) for j in predictors]
    marginals = [_positive(each, unit_grid) for each in smoothed]
    joint = replace(marginals[0], tuning={})
    if len(mean) > 1 or summary.sample.covariates.shape[1]:
        joint = _positive(fit_joint(data(predictors), unit_grid, marginals), unit_grid)
    return _rescaled(joint, mean, scale), [
        _rescaled(smoothed[j], mean[[j]], scale[[j]]) for j in predictors
    ]


def given_covariates(
    source: Source, summary: DataSummary, grid: Floats, moments: Moments
) -> Moments:
    """Move what the covariates explain from the covariance to the mean."""
    mean, scale, covariates = summary.mean, summary.deviation, summary.sample.covariates
    standard = _rescaled(moments, -mean / scale, 1 / scale)
    parts = [slice(j * len(grid), (j + 1) * len(grid)) for j in range(len(mean))]
    marginals = [
        Moments(standard.mu[own], standard.v_a[own, own], standard.sigma2[[j]])
        for j, own in enumerate(parts)
    ]
    data = _standard_data(source, summary, grid, range(len(mean)))
    joint = fit_joint(data, to_unit(grid, grid), marginals)
    effect = _rescaled(joint, mean, scale).covariate_effect
    explained = effect.T @ (covariates.T @ covariates / len(covariates)) @ effect
    return replace(moments, v_a=moments.v_a - explained, covariate_effect=effect)


def _rescaled(moments: Moments, shift: Floats, scale: Floats) -> Moments:
    """The moments of ``shift + scale * x``. Each predictor has its own of both."""
    n_points = len(moments.mu) // len(scale)
    along = np.repeat(scale, n_points)
    return replace(
        moments,
        mu=moments.mu * along + np.repeat(shift, n_points),
        v_a=moments.v_a * np.outer(along, along),
        sigma2=moments.sigma2 * scale**2,
        covariate_effect=moments.covariate_effect.reshape(-1, len(along)) * along,
    )


def _positive(moments: Moments, grid: Floats) -> Moments:
    """The moments without their negative and their negligible eigenvalues."""
    weights = np.tile(trapezoid_weights(grid), len(moments.sigma2))
    values, functions = eigenpairs(moments.v_a, weights)
    tails = np.cumsum(values[::-1])[::-1]
    keep = tails > _NEGLIGIBLE * min(np.min(moments.sigma2), 0.1 * values.sum())
    factor = np.sqrt(values[keep, None]) * functions[keep]
    return replace(moments, v_a=factor.T @ factor)


def _standard_data(
    source: Source, summary: DataSummary, grid: Floats, predictors: Sequence[int]
) -> StandardData:
    mean, scale = summary.mean, summary.deviation
    standardise = partial(_standardise, grid, mean, scale, predictors)
    sample = standardise(summary.sample)
    if len(sample) == summary.n_subjects:
        return StandardData(sample, sample, len(sample))
    return StandardData(source.map(standardise), sample, summary.n_subjects)


def _standardise(
    grid: Floats, mean: Floats, scale: Floats, predictors: Sequence[int], block: Block
) -> Block:
    """Some of the block's predictors, in standard units."""

    def standard(curves: Curves, j: int) -> Curves:
        value = (curves.value - mean[j]) / scale[j]
        return replace(curves, time=to_unit(curves.time, grid), value=value)

    curves = tuple(standard(block.curves[j], j) for j in predictors)
    return replace(block, curves=curves)

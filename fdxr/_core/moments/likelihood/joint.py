"""Several predictors, or covariates: one likelihood in the marginal eigenbases.

The coefficients are the predictors' standardised principal scores, so ``T = I`` says
that the predictors are independent. Each pair has its own penalty for leaving that.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fdxr._core.arrays import Floats, Integers
from fdxr._core.curves import Block, Curves, rows_of
from fdxr._core.grid import eigenpairs, interpolate, trapezoid_weights
from fdxr._core.moments.likelihood.deviance import (
    Deviance,
    MeanEquations,
    SubjectDesigns,
)
from fdxr._core.moments.likelihood.diagonal import DiagonalModel
from fdxr._core.moments.likelihood.fit import (
    MixedModelSpec,
    fit_mixed_model,
    pilot_of,
    regressors_of,
)
from fdxr._core.moments.likelihood.objective import PenalisedDeviance
from fdxr._core.moments.standard import Moments, StandardData

_MOST_SCORES = 36  # unless there are more predictors: each has at least one
# A score is left independent if the data could not show even a perfect correlation.
_LEAST_INFORMATION = 1.0


def fit_joint(
    subjects: StandardData, grid: Floats, marginals: Sequence[Moments]
) -> Moments:
    """Joint moments of the predictors, given the covariates, from each one's own."""
    pilot, is_whole = pilot_of(subjects)
    scores = _MarginalScores.of(marginals, grid, pilot, subjects.n_subjects)
    size, regressors = len(scores.owner), regressors_of(pilot)
    rows = scores.rows(pilot)

    shapes = [np.tile((1.0 + scores.rank) ** -p, regressors.shape[1]) for p in (0, 3)]
    equations = MeanEquations.of(Deviance.of(rows, 1.0), regressors)
    mean = equations.solve(shapes)[0].reshape(-1, size)
    model = MixedModelSpec(
        scores.rows, np.eye(size), _groupings(scores.owner, scores.rank), shapes
    )
    start = PenalisedDeviance.start(rows.minus(mean, regressors), 1.0, 1.0)
    fit = fit_mixed_model(
        model, start, mean, pilot, None if is_whole else subjects.source
    )

    functions = np.concatenate(scores.functions)
    factor = functions @ fit.factor
    v_a = factor @ factor.T
    for j, (marginal, own) in enumerate(zip(marginals, scores.functions, strict=True)):
        block = slice(j * len(grid), (j + 1) * len(grid))
        v_a[block, block] += marginal.v_a - own @ own.T
    effects = fit.mean @ functions.T
    return Moments(
        mu=np.concatenate(scores.means) + effects[0],
        v_a=(v_a + v_a.T) / 2,
        sigma2=np.concatenate([marginal.sigma2 for marginal in marginals]),
        covariate_effect=effects[1:],
        tuning={
            "n_scores": size,
            "penalty": fit.penalty,
            "iterations": fit.iterations,
            "converged": int(fit.converged),
        },
    )


def _groupings(owner: Integers, rank: Integers) -> list[Integers]:
    """Correlations differ by pair of predictors, and often join like, leading ranks."""
    pair = np.maximum.outer(owner, owner) * len(owner) + np.minimum.outer(owner, owner)
    across = owner[:, None] != owner
    distance = np.minimum(np.abs(rank[:, None] - rank), 3)
    return [pair, across * (1 + distance), across * (1 + np.maximum.outer(rank, rank))]


@dataclass(frozen=True)
class _MarginalScores:
    """The scores to couple, best observed first, whatever the predictors' order."""

    grid: Floats
    owner: Integers  # the predictor of each score
    rank: Integers  # and its place among that predictor's scores
    means: list[Floats]
    functions: list[Floats]  # (grid, score), zero for the other predictors' scores
    noises: list[float]

    @classmethod
    def of(
        cls, marginals: Sequence[Moments], grid: Floats, pilot: Block, n_subjects: int
    ) -> "_MarginalScores":
        pairs = [eigenpairs(each.v_a, trapezoid_weights(grid)) for each in marginals]
        # A predictor without variance still needs a score, which loads on nothing.
        pairs = [
            pair if len(pair[0]) else (np.zeros(1), np.zeros((1, len(grid))))
            for pair in pairs
        ]
        noises = [
            _credible_noise(marginal, functions, grid, curves)
            for marginal, (_, functions), curves in zip(
                marginals, pairs, pilot.curves, strict=True
            )
        ]
        owner = np.repeat(np.arange(len(pairs)), [len(values) for values, _ in pairs])
        rank = np.concatenate([np.arange(len(values)) for values, _ in pairs])
        variance = np.concatenate([values for values, _ in pairs])
        counts = np.array([curves.counts.mean() for curves in pilot.curves])
        signal = variance * (counts / noises)[owner]

        order = np.lexsort((-signal, rank > 0))[: max(_MOST_SCORES, len(pairs))]
        seen = n_subjects * signal[order] > _LEAST_INFORMATION
        order = order[seen | (rank[order] == 0)]
        order = order[np.argsort(-signal[order], kind="stable")]
        loadings = np.concatenate([f for _, f in pairs]).T * np.sqrt(variance)
        left_out = np.bincount(owner, variance) - np.bincount(
            owner[order], variance[order]
        )
        return cls(
            grid,
            owner[order],
            rank[order],
            [marginal.mu for marginal in marginals],
            [loadings[:, order] * (owner[order] == j) for j in range(len(pairs))],
            list(noises + left_out),
        )

    def rows(self, block: Block) -> SubjectDesigns:
        """Each subject's rows of every predictor, scaled to unit noise."""
        start = np.sum([curves.start for curves in block.curves], axis=0)
        design, value = np.empty((start[-1], len(self.owner))), np.empty(start[-1])
        first = start[:-1]
        for curves, mean, functions, noise in zip(
            block.curves, self.means, self.functions, self.noises, strict=True
        ):
            here = rows_of(first, curves.counts)
            first = first + curves.counts
            design[here] = interpolate(
                self.grid, functions.T / noise**0.5, curves.time
            ).T
            value[here] = _residuals(curves, self.grid, mean) / noise**0.5
        return SubjectDesigns.of(start, design, value)


def _credible_noise(
    marginal: Moments, functions: Floats, grid: Floats, curves: Curves
) -> float:
    """The marginal's noise, unless the likelihood finds far more.

    A smoother of products can report none at all, and would drown the other predictors.
    """
    design = interpolate(grid, functions[:_MOST_SCORES], curves.time).T
    rows = SubjectDesigns.of(
        curves.start, design, _residuals(curves, grid, marginal.mu)
    )
    return max(float(marginal.sigma2[0]), DiagonalModel.start(rows).fitted().noise / 2)


def _residuals(curves: Curves, grid: Floats, mean: Floats) -> Floats:
    return curves.value - np.interp(curves.time, grid, mean)

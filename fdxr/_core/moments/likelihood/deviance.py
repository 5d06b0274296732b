"""The Gaussian deviance and its derivatives, for whitened random coefficients.

Subject ``i`` has the design ``Z``, residuals ``r`` and covariance ``V = Z Z' + noise
I``. Its deviance is ``log det V + r' V⁻¹ r``. Derivatives are with respect to a lower
triangle ``X``, packed by rows, that moves the coefficients' covariance from ``I`` to
``I + X + X'``, and last to the log of the noise variance. ``MeanEquations`` gives the
deviance as a function of the mean.
"""

import functools
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import logsumexp, softmax

from fdxr._core.arrays import Floats, Integers
from fdxr._core.curves import Additive
from fdxr._core.jit import kernel
from fdxr._core.linalg import positions, ridge_gains, triangle

_PRIOR_VARIANCES = np.logspace(-6, 2, 25)  # of the mean, in standard units


@dataclass(frozen=True)
class SubjectDesigns:
    """Design matrices and values. Subject ``i`` has rows ``start[i]:start[i + 1]``.

    A subject with more observations than columns is reduced to its QR triangle. The
    rest is pure noise: ``residual_df`` values, with sum of squares ``residual_ss``.
    """

    start: Integers
    design: Floats
    value: Floats
    residual_df: Integers
    residual_ss: Floats

    @classmethod
    def of(cls, start: Integers, design: Floats, value: Floats) -> Self:
        counts = np.diff(start)
        residual_df = np.maximum(counts - design.shape[1], 0)
        if not residual_df.any():
            return cls(start, design, value, residual_df, np.zeros(len(counts)))
        kept = np.r_[0, np.cumsum(counts - residual_df)]
        joined, residual_ss = _triangles(start, kept, np.column_stack([design, value]))
        return cls(kept, joined[:, :-1], joined[:, -1], residual_df, residual_ss)

    def __len__(self) -> int:
        return len(self.start) - 1

    @property
    def n_observations(self) -> int:
        return len(self.value) + int(self.residual_df.sum())

    def reparametrised(self, matrix: Floats) -> Self:
        """The designs for new coefficients, which ``matrix`` maps to the old."""
        designs = replace(self, design=self.design @ matrix)
        if matrix.shape[1] == len(matrix):
            return designs
        reduced = self.of(self.start, designs.design, self.value)
        return replace(
            reduced,
            residual_df=reduced.residual_df + self.residual_df,
            residual_ss=reduced.residual_ss + self.residual_ss,
        )

    def minus(self, mean: Floats, regressors: Floats | None = None) -> Self:
        """Residuals about the coefficients ``mean``, or ``regressors @ mean``."""
        fitted = self.design @ mean.T
        if regressors is not None:
            each = np.repeat(regressors, np.diff(self.start), axis=0)
            fitted = np.einsum("rq,rq->r", fitted, each)
        return replace(self, value=self.value - fitted)


@kernel
def _triangles(start: Integers, kept: Integers, rows: Floats) -> tuple[Floats, Floats]:
    """QR by Givens rotations, which skip the zeros in a row of B-splines."""
    width = rows.shape[1]
    out = np.zeros((kept[-1], width))
    residual_ss = np.zeros(len(start) - 1)
    row = np.zeros(width)
    for i in range(len(start) - 1):
        count = start[i + 1] - start[i]
        for r in range(count):
            if count < width:
                for j in range(width):
                    out[kept[i] + r, j] = rows[start[i] + r, j]
                continue
            for j in range(width):
                row[j] = rows[start[i] + r, j]
            for k in range(width - 1):
                pivot = out[kept[i] + k]
                if abs(row[k]) < 1e-100:
                    continue
                length = np.sqrt(pivot[k] * pivot[k] + row[k] * row[k])
                cos, sin = pivot[k] / length, row[k] / length
                for j in range(k, width):
                    above = pivot[j]
                    pivot[j] = cos * above + sin * row[j]
                    row[j] = cos * row[j] - sin * above
            residual_ss[i] += row[width - 1] * row[width - 1]
    return out, residual_ss


@dataclass(frozen=True)
class Deviance:
    """The deviance at one point, with the parts of its derivatives."""

    each: Floats  # subject by subject
    scores: Floats  # Z' V⁻¹ r: each subject's expected coefficients
    information: Floats  # Z' V⁻¹ Z of each subject, packed
    noise_gradient: float
    noise_scores: Floats  # noise Z' V⁻² r of each subject
    noise_information: Floats  # noise Z' V⁻² Z, summed over subjects
    noise_fisher: float
    noise_curvature: float

    @classmethod
    def of(cls, designs: SubjectDesigns, noise: float) -> "Deviance":
        size = designs.design.shape[1]
        each, sums, scores, noise_scores, information, solved = _subject_deviances(
            designs.start, np.column_stack([designs.design, designs.value]), noise
        )
        trace, trace_of_square, squares, weighted_squares = sums
        residual_df = designs.residual_df.sum()
        residual_ss = designs.residual_ss.sum() / noise
        gradient = noise * (trace - squares)
        fisher = noise**2 * trace_of_square
        return cls(
            each + designs.residual_df * np.log(noise) + designs.residual_ss / noise,
            scores,
            information,
            gradient + residual_df - residual_ss,
            noise * noise_scores,
            noise * (solved.T @ solved)[:size, :size],
            fisher + residual_df,
            2 * noise**2 * weighted_squares - fisher + gradient + residual_ss,
        )

    @property
    def value(self) -> float:
        return float(self.each.sum())

    @property
    def size(self) -> int:
        return self.scores.shape[1]

    @functools.cached_property
    def total_information(self) -> Floats:
        return self.information.sum(axis=0)[positions(self.size)]

    @functools.cached_property
    def covariance_gradient(self) -> Floats:
        """The derivative with respect to the covariance, as a symmetric matrix."""
        return self.total_information - self.scores.T @ self.scores

    def products(self) -> Floats:
        """What ``hessian_from`` needs for the expected Hessian."""
        return self.information.T @ self.information

    def fisher(self) -> Floats:
        """The expected Hessian."""
        return hessian_from(self.products(), self.noise_information, self.noise_fisher)

    def hessian(self) -> Floats:
        row, column = triangle(self.size)
        observed = 2 * self.scores[:, row] * self.scores[:, column] - self.information
        mixed = self.scores.T @ self.noise_scores
        mixed = mixed + mixed.T - self.noise_information
        return hessian_from(self.information.T @ observed, mixed, self.noise_curvature)


def hessian_from(products: Floats, mixed: Floats, corner: float) -> Floats:
    """A Hessian, from its parts for the triangle, for both, and for the noise."""
    size = len(mixed)
    matrix = _trace_form(products, positions(size))
    matrix[-1, :-1] = matrix[:-1, -1] = 2 * mixed[triangle(size)]
    matrix[-1, -1] = corner
    return matrix


@kernel
def _trace_form(products: Floats, position: Integers) -> Floats:
    """The matrix of ``sum trace(A D B D)`` in ``X``, where ``D = X + X'``.

    ``products`` sums the outer products of the packed ``A`` and ``B``. The last row and
    column are left for the noise.
    """
    out = np.zeros((len(products) + 1, len(products) + 1))
    for a in range(len(position)):
        for b in range(a + 1):
            p = position[a, b]
            for c in range(a + 1):
                ac, bc = position[a, c], position[b, c]
                for d in range(c + 1):
                    ad, bd, q = position[a, d], position[b, d], position[c, d]
                    total = products[ac, bd] + products[bd, ac]
                    total += products[ad, bc] + products[bc, ad]
                    out[p, q] = total
                    out[q, p] = total
    return out


@kernel
def _subject_deviances(
    start: Integers, rows: Floats, noise: float
) -> tuple[Floats, ...]:
    """From ``rows = [Z, r]``: the deviances, four sums, two scores and the information.

    The sums are of ``tr V⁻¹``, ``tr V⁻²``, ``r' V⁻² r`` and ``r' V⁻³ r``.
    Last comes ``V⁻¹ [Z, r]``, row by row.
    """
    n, size = len(start) - 1, rows.shape[1] - 1
    each, sums = np.zeros(n), np.zeros(4)
    scores, noise_scores = np.zeros((n, size)), np.zeros((n, size))
    information = np.zeros((n, size * (size + 1) // 2))
    solved = np.zeros(rows.shape)
    factor, inverse = np.zeros((size, size)), np.zeros((size, size))
    for i in range(n):
        first, count = start[i], start[i + 1] - start[i]
        # The Cholesky factor of V, and the transpose of its inverse.
        for a in range(count):
            for b in range(a + 1):
                total = 0.0
                for k in range(size):
                    total += rows[first + a, k] * rows[first + b, k]
                for k in range(b):
                    total -= factor[a, k] * factor[b, k]
                if b < a:
                    factor[a, b] = total * inverse[b, b]
                else:
                    pivot = max(total, 0.0) + noise
                    inverse[a, a] = 1 / np.sqrt(pivot)
                    each[i] += np.log(pivot)
            for b in range(a):
                total = 0.0
                for k in range(b, a):
                    total -= factor[a, k] * inverse[b, k]
                inverse[b, a] = total * inverse[a, a]
        # The inverse of V takes the factor's place.
        for a in range(count):
            for b in range(a + 1):
                total = 0.0
                for k in range(a, count):
                    total += inverse[a, k] * inverse[b, k]
                factor[a, b] = total
                factor[b, a] = total
        for a in range(count):
            for b in range(count):
                total = factor[a, b]
                sums[1] += total * total
                for k in range(size + 1):
                    solved[first + a, k] += total * rows[first + b, k]
        for a in range(count):
            weight, twice = solved[first + a, size], 0.0
            for b in range(count):
                twice += factor[a, b] * solved[first + b, size]
            each[i] += weight * rows[first + a, size]
            sums[0] += factor[a, a]
            sums[2] += weight * weight
            sums[3] += weight * twice
            for k in range(size):
                scores[i, k] += weight * rows[first + a, k]
                noise_scores[i, k] += twice * rows[first + a, k]
            p = 0
            for k in range(size):
                total = rows[first + a, k]
                packed = information[i, p : p + k + 1]
                for j in range(k + 1):
                    packed[j] += total * solved[first + a, j]
                p += k + 1
    return each, sums, scores, noise_scores, information, solved


@dataclass(frozen=True)
class MeanEquations(Additive):
    """The deviance of a mean ``m``: ``m' information m - 2 xty' m``, and a constant.

    ``m`` holds one vector of coefficients for each regressor, end to end.
    """

    information: Floats
    xty: Floats

    @classmethod
    def of(cls, deviance: Deviance, regressors: Floats) -> Self:
        n, width = regressors.shape
        pairs = (regressors[:, :, None] * regressors[:, None, :]).reshape(n, width**2)
        blocks = (pairs.T @ deviance.information)[:, positions(deviance.size)]
        blocks = blocks.reshape(width, width, deviance.size, deviance.size)
        xty = (regressors.T @ deviance.scores).ravel()
        return cls(blocks.swapaxes(1, 2).reshape(len(xty), len(xty)), xty)

    def unwhitened(self, factor: Floats, centre: Floats) -> Self:
        """The equations of ``centre + factor @ m``, regressor by regressor."""
        inverse = np.kron(np.eye(len(centre)), np.linalg.inv(factor))
        information = inverse.T @ self.information @ inverse
        xty = inverse.T @ self.xty + information @ centre.ravel()
        return type(self)(information, xty)

    def solve(self, shapes: Iterable[Floats]) -> tuple[Floats, float]:
        """The posterior mean, and the marginal deviance less the deviance there.

        The prior is a mixture of normals with independent coefficients, whose variances
        are each of ``shapes`` times each of ``_PRIOR_VARIANCES``.
        """
        means, log_marginals = [], []
        for shape in shapes:
            deviation = np.sqrt(shape)
            scaled = deviation[:, None] * self.information * deviation
            eigenvalues, vectors = np.linalg.eigh(scaled)
            xty = (deviation * self.xty) @ vectors
            gains, log_det = ridge_gains(eigenvalues, _PRIOR_VARIANCES)
            means.append((gains.T * xty) @ vectors.T * deviation)
            log_marginals.append((xty**2 @ gains - log_det) / 2)
        each = np.concatenate(log_marginals)
        mean = softmax(each) @ np.concatenate(means)
        explained = mean @ (2 * self.xty - self.information @ mean)
        return mean, explained - 2 * (logsumexp(each) - np.log(len(each)))

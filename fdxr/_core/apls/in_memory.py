"""The regression on curves that are held in memory.

Each fit is the whole sample less a few rows: those of its fold, and those that lack its
response. So no fit needs its own matrix, however many folds and responses there are.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fdxr._core.apls.components import Covariances, principal_components
from fdxr._core.apls.regression import Fits, Plan
from fdxr._core.arrays import Floats, Integers
from fdxr._core.regression.sums import MaskedResponse

# Folds are fitted together while they have about this many subjects in all,
_BATCH_ROWS = 128
# and their bases about this many numbers.
_BATCH_NUMBERS = 2**19


@dataclass(frozen=True)
class CurvesInMemory:
    """The curves' coordinates, in order of fold. The last fit leaves out no fold."""

    subject: Integers  # each row's position among the subjects
    fold: Integers
    rows: Floats  # (row, coordinate)
    n_folds: int
    grams: Floats  # each fit's sum of squares where folds are large, or just the last's

    @classmethod
    def of(cls, subject: Integers, fold: Integers, rows: Floats, n_folds: int) -> Self:
        if n_folds * max(rows.shape[1], _BATCH_ROWS) > 2 * len(rows):
            return cls(subject, fold, rows, n_folds, (rows.T @ rows)[None])
        edges = np.searchsorted(fold, np.arange(n_folds + 1))
        grams = np.empty((n_folds + 1, rows.shape[1], rows.shape[1]))
        for gram, part in zip(grams, np.split(rows, edges[1:-1]), strict=False):
            np.matmul(part.T, part, out=gram)
        grams[:-1].sum(axis=0, out=grams[-1])
        np.subtract(grams[-1], grams[:-1], out=grams[:-1])
        return cls(subject, fold, rows, n_folds, grams)

    @property
    def has_gram_for_each_fit(self) -> bool:
        return len(self.grams) > 1

    def take(self, keep: Integers) -> Self:
        return self.of(
            self.subject[keep], self.fold[keep], self.rows[keep], self.n_folds
        )


@dataclass(frozen=True)
class DowndatedRegression:
    plan: Plan
    n_subjects: int

    @property
    def passes(self) -> list[Callable[..., Any]]:
        return [self._fit]

    @property
    def finish(self) -> Callable[..., Any]:
        return dict

    @property
    def outputs(self) -> dict[str, Any]:
        return self.plan.outputs

    @property
    def workspace(self) -> int:
        plan, n = self.plan, self.n_subjects
        vectors = (plan.size + 1) * max(n, plan.frame.width, len(plan.frame.mu))
        if plan.basis is principal_components and not plan.same_subjects:
            return max(vectors, plan.frame.width * max(n, plan.frame.width))
        return vectors

    def _fit(self, curves: CurvesInMemory, y: Floats) -> dict[str, Any]:
        y = y[curves.subject]
        keep = np.flatnonzero(~np.isnan(y).all(axis=1))
        if 0 < len(keep) < len(y):
            curves, y = curves.take(keep), y[keep]
        sample = _Sample.of(curves, MaskedResponse.of(y))

        residuals = np.empty((*y.shape, self.plan.size + 1))
        step = self._folds_at_once(sample)
        for first in range(0, curves.n_folds + 1, step):
            folds = np.arange(first, min(first + step, curves.n_folds + 1))
            span = slice(*np.searchsorted(curves.fold, [first, first + step]))
            fits = sample.without(folds, span, self.plan)
            predicted = _paths(fits, curves.rows[span], curves.fold[span] - first)
            residuals[span] = sample.y.value[span, :, None] - predicted

        count = sample.y.observed.sum(axis=0)
        residuals *= sample.y.observed[..., None]
        cv_error = np.einsum("irp,irp->rp", residuals, residuals)
        cv_error /= np.where(count > 1, count, np.nan)[:, None]
        n_components = self.plan.choose(fits, cv_error, count)
        chosen = residuals[:, np.arange(y.shape[1]), n_components]
        chosen[np.isnan(y)] = np.nan
        square = np.vecdot(sample.y.value.T, sample.y.value.T) / np.maximum(count, 1)
        variance = square - fits.y_mean[-1] ** 2
        return self.plan.results(
            fits, sample.y.origin, count, variance, cv_error, chosen
        )

    def _folds_at_once(self, sample: "_Sample") -> int:
        curves, (n, width) = sample.curves, sample.curves.rows.shape
        if curves.has_gram_for_each_fit:
            return 1
        n_rows = len(sample.incomplete) + _BATCH_ROWS
        numbers = sample.y.value.shape[1] * max(self.plan.size * width, n_rows)
        if self.plan.basis is principal_components:
            numbers += sample.y.observed.shape[1] * width * max(width, n_rows)
        by_rows = _BATCH_ROWS * (curves.n_folds + 1) // n
        return max(min(_BATCH_NUMBERS // numbers, by_rows), 1)


@dataclass(frozen=True)
class _Sample:
    """Curves with responses, and their sums over all the subjects."""

    curves: CurvesInMemory
    y: MaskedResponse
    incomplete: Integers  # the rows that lack some response
    weights: Floats  # (column, row): the columns of y.seen, then those of y.value
    totals: Floats  # (column, 1 + coordinate): the sums of 1 and the rows, so weighted

    @classmethod
    def of(cls, curves: CurvesInMemory, y: MaskedResponse) -> Self:
        weights = np.vstack([y.observed.T, y.value.T])
        totals = np.c_[weights.sum(axis=1), weights @ curves.rows]
        return cls(curves, y, np.flatnonzero(~y.observed.all(axis=1)), weights, totals)

    def without(self, folds: Integers, span: slice, plan: Plan) -> Fits:
        """The fits that each leave out one of these folds, whose rows are ``span``."""
        curves, n_patterns = self.curves, self.y.observed.shape[1]
        inside = (curves.fold[span] == folds[:, None])[:, None] * self.weights[:, span]
        counts = self.totals[:, 0] - inside.sum(axis=-1)
        sums = self.totals[:, 1:] - np.tensordot(inside, curves.rows[span], 1)

        count = np.maximum(counts[:, :n_patterns], 1.0)
        mean = sums[:, :n_patterns] / count[..., None]
        y_mean = counts[:, n_patterns:] / count
        cross = sums[:, n_patterns:] / count[..., None] - y_mean[..., None] * mean
        covariances = self._covariances(folds, span, count, mean)
        return Fits(plan.basis(covariances, cross, plan.size), mean, y_mean, cross)

    def _covariances(
        self, folds: Integers, span: slice, count: Floats, mean: Floats
    ) -> Covariances:
        curves = self.curves
        if curves.has_gram_for_each_fit:
            (fold,) = folds
            gram = curves.grams[fold]
            out = self.incomplete[curves.fold[self.incomplete] != fold]
        else:
            (gram,) = curves.grams
            out = np.union1d(self.incomplete, np.arange(span.start, span.stop))
        scale = curves.grams[-1].diagonal()[None]
        shared = Covariances(gram[None, None], count, mean, scale)
        if not len(out):
            return shared
        in_fold = curves.fold[out] == folds[:, None]
        left_out = in_fold[:, None] | (self.y.observed[out].T == 0)
        return replace(shared, rows=curves.rows[out], left_out=left_out)


def _paths(fits: Fits, rows: Floats, fit: Integers) -> Floats:
    """Each row's predictions by its own fit, (row, response, n_terms)."""
    basis, coefficient = fits.components.basis, fits.components.coefficient
    scores = np.tensordot(rows, basis, (1, -1))[np.arange(len(rows)), fit]
    scores -= np.vecdot(basis, fits.mean[:, :, None])[fit]
    terms = np.concatenate([fits.y_mean[fit, :, None], scores * coefficient[fit]], -1)
    return np.cumsum(terms, axis=-1)

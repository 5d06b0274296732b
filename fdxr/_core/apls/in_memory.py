"""The regression on curves in memory.

Each split is the whole sample less a few rows: those of its fold, and those that lack
the response. So one Gram matrix, downdated, serves all the folds and responses.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fdxr._core.apls.components import Covariances, principal_components
from fdxr._core.apls.regression import DenseSpec, SplitFits
from fdxr._core.arrays import Floats, Integers
from fdxr._core.curves import batches
from fdxr._core.regression.calibration import calibrate
from fdxr._core.regression.sums import MaskedResponse

# A batch of folds has about this many subjects,
_BATCH_ROWS = 128
# and its bases have about this many numbers.
_BATCH_NUMBERS = 2**19


@dataclass(frozen=True)
class CurvesInMemory:
    """The curves' coordinates, in order of fold."""

    subject: Integers  # each row's position among the subjects
    fold: Integers
    rows: Floats  # (row, coordinate)
    n_folds: int
    grams: Floats  # each split's Gram matrix if folds are large, else only the last's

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
    def has_gram_for_each_split(self) -> bool:
        return len(self.grams) > 1

    def take(self, keep: Integers) -> Self:
        subject, fold = self.subject[keep], self.fold[keep]
        return self.of(subject, fold, self.rows[keep], self.n_folds)


@dataclass(frozen=True)
class DowndatedRegression:
    spec: DenseSpec
    n_subjects: int

    @property
    def passes(self) -> list[Callable[..., Any]]:
        return [self._fit]

    @property
    def finish(self) -> Callable[..., Any]:
        return dict

    @property
    def outputs(self) -> dict[str, Any]:
        return self.spec.outputs

    @property
    def workspace(self) -> int:
        spec, width = self.spec, self.spec.working.width
        longest = max(self.n_subjects, width)
        vectors = (spec.max_components + 1) * max(longest, len(spec.working.mu))
        if spec.basis is principal_components and not spec.same_subjects:
            return max(vectors, width * longest)
        return vectors

    def _fit(self, curves: CurvesInMemory, y: Floats) -> dict[str, Any]:
        y = y[curves.subject]
        keep = np.flatnonzero(~np.isnan(y).all(axis=1))
        if 0 < len(keep) < len(y):
            curves, y = curves.take(keep), y[keep]
        totals = _Totals.of(curves, MaskedResponse.of(y))

        residuals = np.empty((*y.shape, self.spec.max_components + 1))
        for batch in batches(curves.n_folds + 1, self._folds_at_once(totals)):
            folds = np.arange(batch.start, batch.stop)
            span = slice(*np.searchsorted(curves.fold, [batch.start, batch.stop]))
            fits = totals.without(folds, span, self.spec)
            predicted = _paths(fits, curves.rows[span], curves.fold[span] - batch.start)
            residuals[span] = totals.y.value[span, :, None] - predicted

        count = totals.y.observed.sum(axis=0)
        residuals *= totals.y.observed[..., None]
        cv_error = np.einsum("irp,irp->rp", residuals, residuals)
        cv_error /= np.where(count > 1, count, np.nan)[:, None]
        n_components = self.spec.choose(fits, cv_error, count)
        chosen = residuals[:, np.arange(y.shape[1]), n_components]
        chosen[np.isnan(y)] = np.nan
        square = np.vecdot(totals.y.value.T, totals.y.value.T) / np.maximum(count, 1)
        variance = square - fits.y_mean[-1] ** 2
        origin, calibration = totals.y.origin, calibrate(y, chosen)
        return self.spec.results(fits, origin, count, variance, cv_error, calibration)

    def _folds_at_once(self, totals: "_Totals") -> int:
        curves, (n, width) = totals.curves, totals.curves.rows.shape
        if curves.has_gram_for_each_split:
            return 1
        n_rows = len(totals.incomplete) + _BATCH_ROWS
        per_response = max(self.spec.max_components * width, n_rows)
        numbers = totals.y.value.shape[1] * per_response
        if self.spec.basis is principal_components:
            numbers += totals.y.observed.shape[1] * width * max(width, n_rows)
        by_rows = _BATCH_ROWS * (curves.n_folds + 1) // n
        return min(_BATCH_NUMBERS // numbers, by_rows)


@dataclass(frozen=True)
class _Totals:
    """Curves with responses, and their sums over all the subjects."""

    curves: CurvesInMemory
    y: MaskedResponse
    incomplete: Integers  # the rows that lack some response
    weights: Floats  # (column, row): columns of y.observed, then those of y.value
    sums: Floats  # (column, 1 + coordinate): the sums of 1 and the rows, so weighted

    @classmethod
    def of(cls, curves: CurvesInMemory, y: MaskedResponse) -> Self:
        weights = np.vstack([y.observed.T, y.value.T])
        sums = np.c_[weights.sum(axis=1), weights @ curves.rows]
        return cls(curves, y, np.flatnonzero(~y.observed.all(axis=1)), weights, sums)

    def without(self, folds: Integers, span: slice, spec: DenseSpec) -> SplitFits:
        """The fits that each leave out one of these folds, whose rows are ``span``."""
        curves, n_patterns = self.curves, self.y.observed.shape[1]
        inside = (curves.fold[span] == folds[:, None])[:, None] * self.weights[:, span]
        counts = self.sums[:, 0] - inside.sum(axis=-1)
        sums = self.sums[:, 1:] - np.tensordot(inside, curves.rows[span], 1)

        count = np.maximum(counts[:, :n_patterns], 1.0)
        mean = sums[:, :n_patterns] / count[..., None]
        y_mean = counts[:, n_patterns:] / count
        cross = sums[:, n_patterns:] / count[..., None] - y_mean[..., None] * mean
        covariances = self._covariances(folds, span, count, mean)
        components = spec.basis(covariances, cross, spec.max_components)
        return SplitFits(components, mean, y_mean, cross)

    def _covariances(
        self, folds: Integers, span: slice, count: Floats, mean: Floats
    ) -> Covariances:
        curves = self.curves
        if curves.has_gram_for_each_split:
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


def _paths(fits: SplitFits, rows: Floats, split: Integers) -> Floats:
    """Each row's predictions by its own split, (row, response, n_terms)."""
    basis, coefficient = fits.components.basis, fits.components.coefficient
    scores = np.tensordot(rows, basis, (1, -1))[np.arange(len(rows)), split]
    scores -= np.vecdot(basis, fits.mean[:, :, None])[split]
    terms = [fits.y_mean[split, :, None], scores * coefficient[split]]
    return np.cumsum(np.concatenate(terms, axis=-1), axis=-1)

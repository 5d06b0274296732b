"""Out-of-fold errors, and the number of components that they choose."""

from dataclasses import dataclass

import numpy as np

from fdxr._core.arrays import Booleans, Floats, Integers
from fdxr._core.regression.sums import FoldSums, Subsample

# Errors closer than this share of the largest tie, and the simpler fit wins. Otherwise
# rounding would choose among equal fits.
_TIE = 1e-10
# The last component "clearly" helps if it removes this share of the error, and more
# than chance would: the share times the subjects is about a chi-square.
_CLEAR_FALL, _CHI_SQUARE = 0.02, 7.0
# With fewer subjects, each fold's line interpolates its training data.
_MIN_TO_CHOOSE = 4


@dataclass(frozen=True)
class Selection:
    """Each response's chosen number of components, and the fit with that many."""

    cv_error: Floats  # (response, n_terms): mean squared error out of fold
    n_components: Integers
    coefficients: Floats  # (split, response, feature), with that many components

    def residuals(self, subsample: Subsample, origin: Floats) -> Floats:
        """The subsample's residuals out of fold, (subject, response)."""
        residuals = subsample.y - origin
        for fold, subjects in subsample.design.by_fold():
            features = subsample.design.features[subjects]
            residuals[subjects] -= features @ self.coefficients[fold].T
        return residuals


def partial_sums(basis: Floats, coefficient: Floats) -> Floats:
    """The slope with 0, 1, ... components, (..., n_terms, coordinate)."""
    *batch, size, width = np.broadcast_shapes(basis.shape, (*coefficient.shape, 1))
    path = np.zeros((*batch, size + 1, width))
    for j in range(size):  # Faster than cumsum along an inner axis.
        term = coefficient[..., j, None] * basis[..., j, :]
        np.add(path[..., j, :], term, out=path[..., j + 1, :])
    return path


def select(sums: FoldSums, path: Floats, n_components: Integers | None) -> Selection:
    """Choose from ``path``, (split, response, n_terms, feature), or take the given."""
    count = sums.count.sum(axis=0)[:, None]
    cv_error = sums.errors(path[:-1]).sum(axis=0) / np.where(count > 1, count, np.nan)
    if n_components is None:
        n_components = best_terms(cv_error, count[:, 0])
    chosen = path[:, np.arange(path.shape[1]), n_components]
    return Selection(cv_error, n_components, chosen)


def best_terms(cv_error: Floats, n_subjects: Floats) -> Integers:
    """Each response's best number of components, or 0 if it has too few subjects."""
    return first_minimum(cv_error) * (n_subjects >= _MIN_TO_CHOOSE)


def first_minimum(errors: Floats) -> Integers:
    """Where each row's least error is, the first of any that tie."""
    bound = errors.min(axis=-1) + _TIE * errors[..., 0]
    return np.argmax(errors <= bound[..., None], axis=-1)


def still_falling(
    cv_error: Floats, n_components: Integers, n_subjects: Integers
) -> Booleans:
    """Whether the last component allowed was chosen, and clearly lowered the error."""
    if cv_error.shape[-1] < 2:
        return np.zeros(np.shape(n_components), bool)
    fall = np.maximum(_CLEAR_FALL, -np.expm1(-_CHI_SQUARE / np.maximum(n_subjects, 1)))
    fell = cv_error[..., -1] < (1 - fall) * cv_error[..., :-1].min(axis=-1)
    return fell & (n_components == cv_error.shape[-1] - 1)

"""From the fits and their cross-validation to the model's variables."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fdxr._core.apls.components import (
    Basis,
    Components,
    partial_least_squares,
    principal_components,
)
from fdxr._core.apls.working_basis import WorkingBasis
from fdxr._core.arrays import Floats, Integers
from fdxr._core.grid import signs
from fdxr._core.regression.cross_validation import (
    CALIBRATION_OUTPUTS,
    best_terms,
    calibrate,
)
from fdxr._core.regression.path import slope_outputs, slope_results

BASES: dict[str, Basis] = {"pls": partial_least_squares, "pca": principal_components}
# A fit whose own error is below this share of its error out of fold has absorbed the
# noise, which can then no longer be told from the signal. For least squares the share
# is (1 - p / n)^2, so this is a fit that spends half of its degrees of freedom.
_MIN_FITTED_SHARE = 0.25


@dataclass(frozen=True)
class Fits:
    """Some fits, (split, response, ...), of which the last is to all the subjects."""

    components: Components
    mean: Floats  # of the curves
    y_mean: Floats  # less the origin
    cross: Floats  # the covariance of curve and response


@dataclass(frozen=True)
class Plan:
    """What to fit, however the curves are kept."""

    frame: WorkingBasis
    basis: Basis
    size: int
    n_components: int | None
    same_subjects: bool  # whether all the responses are known to have the same subjects

    @property
    def outputs(self) -> dict[str, tuple[tuple[int, ...], Any]]:
        return dict(slope_outputs(self.frame.mu.shape, self.size)) | {
            "v_c": (self.frame.mu.shape, float),
            "y_mean": ((), float),
            "intercept": ((), float),
            "n_subjects": ((), int),
            "cv_error": ((self.size + 1,), float),
            "signal_identified": ((), bool),
            "_own_mu": (self.frame.mu.shape, float),
            **CALIBRATION_OUTPUTS,
            "_signal_error": ((), float),
            "_coefficient_error": ((self.size,), float),
        }

    def wanted(self, fits: Fits) -> Integers | None:
        """The number of components asked for, or as many as there are."""
        if self.n_components is None:
            return None
        return np.minimum(self.n_components, fits.components.available)

    def choose(self, fits: Fits, cv_error: Floats, count: Floats) -> Integers:
        wanted = self.n_components
        return np.minimum(
            best_terms(cv_error, count) if wanted is None else wanted,
            fits.components.available,
        )

    def results(
        self,
        fits: Fits,
        origin: Floats,
        count: Floats,
        variance: Floats,
        cv_error: Floats,
        residuals: Floats,
    ) -> dict[str, Any]:
        """``variance`` is y's, and ``residuals`` are the choice's, out of fold."""
        basis, coefficient = fits.components.basis[-1], fits.components.coefficient[-1]
        functions = self.frame.functions(basis)
        mean_score = np.vecdot(basis, fits.mean[-1, :, None])
        if self.basis is principal_components:
            sign = signs(functions)
            functions *= sign[..., None]
            coefficient, mean_score = coefficient * sign, mean_score * sign

        chosen = self.choose(fits, cv_error, count)
        results = slope_results(functions, coefficient, chosen)
        y_mean = origin + fits.y_mean[-1]
        own_mu = self.frame.mu + self.frame.functions(fits.mean[-1])
        explained = np.cumsum(np.c_[np.zeros(len(chosen)), coefficient**2], axis=1)
        fitted_error = np.maximum(variance[:, None] - explained, 0.0)
        return results | {
            "v_c": self.frame.functions(fits.cross[-1]),
            "y_mean": y_mean,
            "intercept": y_mean - np.vecdot(results["coefficient"], mean_score),
            "n_subjects": np.broadcast_to(count, chosen.shape),
            "cv_error": cv_error,
            "_own_mu": np.broadcast_to(own_mu, results["beta"].shape),
            **calibrate(residuals),
            **_signal_errors(fitted_error, cv_error, chosen, np.maximum(count, 1)),
        }


def _signal_errors(
    fitted_error: Floats, cv_error: Floats, chosen: Integers, count: Floats
) -> dict[str, Any]:
    """The error of the fitted signal: a constant, and a factor for each squared score.

    Noise lowers the error in the sample by as much as it raises the error out of fold,
    so it lies halfway between them, for the best number of terms. Least squares gives
    each coefficient the variance noise / n. What else cross-validation finds, from
    estimating the basis and cutting it short, is shared by all subjects.
    """
    noise = ((fitted_error + cv_error) / 2).min(axis=1)
    fitted, error = (e[np.arange(len(e)), chosen] for e in (fitted_error, cv_error))
    each = noise / count
    in_use = np.arange(cv_error.shape[1] - 1) < chosen[:, None]
    return {
        "signal_identified": (chosen > 0) & (fitted >= _MIN_FITTED_SHARE * error),
        "_signal_error": np.maximum(error - noise - chosen * each, each),
        "_coefficient_error": each[:, None] * in_use,
    }

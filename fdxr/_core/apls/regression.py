"""From the fits and their cross-validation to the model's variables."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fdxr._core.apls.components import (
    Components,
    DenseBasis,
    partial_least_squares,
    principal_components,
)
from fdxr._core.apls.working_basis import WorkingBasis
from fdxr._core.arrays import Floats, Integers, Outputs, Results
from fdxr._core.grid import signs
from fdxr._core.linalg import n_available
from fdxr._core.regression.calibration import CALIBRATION_OUTPUTS
from fdxr._core.regression.cross_validation import best_terms
from fdxr._core.regression.path import slope_outputs, slope_results

BASES: dict[str, DenseBasis] = {
    "pls": partial_least_squares,
    "pca": principal_components,
}
# If the training error is below this fraction of the cross-validated error, the fit has
# absorbed the noise and the signal is not identified. For least squares the ratio is (1
# - p / n)^2, so the limit is p = n / 2.
_MIN_FITTED_SHARE = 0.25


@dataclass(frozen=True)
class SplitFits:
    """The fits of some splits, (split, response, ...). The last is to all subjects."""

    components: Components
    mean: Floats  # of the curves
    y_mean: Floats  # less the origin
    cross: Floats  # the covariance of curve and response


@dataclass(frozen=True)
class DenseSpec:
    """What to fit, whether the curves are in memory or streamed."""

    working: WorkingBasis
    basis: DenseBasis
    max_components: int
    n_components: int | None
    same_subjects: bool  # whether all the responses are known to have the same subjects

    @property
    def outputs(self) -> Outputs:
        return slope_outputs(self.working.mu.shape, self.max_components) | {
            "v_c": (self.working.mu.shape, float),
            "y_mean": ((), float),
            "intercept": ((), float),
            "n_subjects": ((), int),
            "cv_error": ((self.max_components + 1,), float),
            "signal_identified": ((), bool),
            "_own_mu": (self.working.mu.shape, float),
            **CALIBRATION_OUTPUTS,
            "_signal_error": ((), float),
            "_coefficient_error": ((self.max_components,), float),
        }

    def wanted(self, fits: SplitFits) -> Integers | None:
        """The number of components asked for, or as many as there are."""
        if self.n_components is None:
            return None
        return n_available(fits.components.basis[-1], self.n_components)

    def choose(self, fits: SplitFits, cv_error: Floats, count: Floats) -> Integers:
        wanted = self.wanted(fits)
        if wanted is None:
            return n_available(fits.components.basis[-1], best_terms(cv_error, count))
        return wanted

    def results(
        self,
        fits: SplitFits,
        origin: Floats,
        count: Floats,
        variance: Floats,
        cv_error: Floats,
        calibration: Results,
    ) -> dict[str, Any]:
        """The model's variables, given y's variance and the intervals' calibration."""
        basis, coefficient = fits.components.basis[-1], fits.components.coefficient[-1]
        functions = self.working.functions(basis)
        mean_score = np.vecdot(basis, fits.mean[-1, :, None])
        if self.basis is principal_components:
            sign = signs(functions)
            functions *= sign[..., None]
            coefficient, mean_score = coefficient * sign, mean_score * sign

        chosen = self.choose(fits, cv_error, count)
        results = slope_results(functions, coefficient, chosen)
        y_mean = origin + fits.y_mean[-1]
        own_mu = self.working.mu + self.working.functions(fits.mean[-1])
        explained = np.cumsum(np.c_[np.zeros(len(chosen)), coefficient**2], axis=1)
        fitted_error = np.maximum(variance[:, None] - explained, 0.0)
        return results | {
            "v_c": self.working.functions(fits.cross[-1]),
            "y_mean": y_mean,
            "intercept": y_mean - np.vecdot(results["coefficient"], mean_score),
            "n_subjects": np.broadcast_to(count, chosen.shape),
            "cv_error": cv_error,
            "_own_mu": np.broadcast_to(own_mu, results["beta"].shape),
            **calibration,
            **_signal_errors(fitted_error, cv_error, chosen, np.maximum(count, 1)),
        }


def _signal_errors(
    fitted_error: Floats, cv_error: Floats, chosen: Integers, count: Floats
) -> dict[str, Any]:
    """The variance of the fitted signal: a constant, and a term per squared score.

    The training error underestimates the noise variance by as much as the
    cross-validated error overestimates it, so we take their mean, at its minimum. Each
    coefficient has the least-squares variance, noise / n. The rest of the
    cross-validated error, from estimating and truncating the basis, is the constant.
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

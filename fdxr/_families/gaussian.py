"""Numeric responses: least squares, with intervals calibrated on the residuals."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from fdxr._core.arrays import Floats, Integers
from fdxr._core.regression.cross_validation import (
    CALIBRATION_OUTPUTS,
    calibrate,
    multiplier,
    normal_multiplier,
    select,
)
from fdxr._core.regression.path import GLMFit, SlopePath
from fdxr._core.regression.prediction import (
    ESTIMATION_ERRORS,
    LinearPredictor,
    with_interval,
)
from fdxr._core.regression.sums import SUBSAMPLE_SIZE
from fdxr._families.protocol import Family
from fdxr._schema import CALIBRATION


class Gaussian(Family):
    name = "gaussian"
    loss = "mean squared error"
    explained = "R²"
    predicts_probability = False
    subsample_size = SUBSAMPLE_SIZE
    variables = CALIBRATION
    outputs = CALIBRATION_OUTPUTS

    def read(self, y: xr.DataArray) -> tuple[xr.DataArray, dict[str, str]]:
        if y.dtype.kind not in "biuf":
            raise ValueError(
                f"The response {y.name!r} holds text or dates ({y.dtype}), not "
                "numbers. Convert it, for example with pandas.to_numeric; for two "
                "labels, pleass and pace take family='binomial'."
            )
        return y, {}

    def workspace(self, n_terms: int, n_unpenalised: int) -> int:
        return n_terms * n_unpenalised

    def fit(self, path: SlopePath, n_components: Integers | None) -> GLMFit:
        statistics, n_unpenalised = path.statistics, path.statistics.n_unpenalised
        candidates = path.sums.completed(path.slopes)
        # Least squares would centre the scores. The model's own centre, zero, is kept,
        # so that a subject with no observations is predicted by the mean response.
        total = statistics.feature_total
        candidates[..., 0] += path.slopes @ (total[n_unpenalised:] / total[0])

        choice = select(statistics.sums, candidates, n_components)
        unpenalised, slope = np.split(choice.coefficients[-1], [n_unpenalised], axis=1)
        residuals = choice.residuals(statistics.subsample, statistics.origin)
        _, conditional_variance = path.signal(slope, statistics.subsample)

        error = choice.cv_error[np.arange(len(slope)), choice.n_components]
        unpenalised[:, 0] += statistics.origin
        ones = np.ones(len(slope))
        return GLMFit(
            choice.cv_error,
            choice.n_components,
            unpenalised,
            error[:, None, None] * path.sums.unpenalised_inverse[-1],
            scale=ones,
            scale_variance=0 * ones,
            error_scale=ones,
            variables=calibrate(residuals, conditional_variance),
        )

    def needs(self, interval: str) -> tuple[str, ...]:
        needed = {"response": tuple(CALIBRATION), "signal": ESTIMATION_ERRORS}
        return needed.get(interval, ())

    def predict(
        self,
        linear: LinearPredictor,
        model: Mapping[str, Floats],
        interval: str,
        level: float,
    ) -> dict[str, Floats]:
        variance = linear.variance
        if interval == "response":
            error = np.sqrt(variance + model["_noise_variance"])
            quantile = multiplier(model["_residual_quantile"], level)
            return with_interval(linear.mean, error, quantile)
        if interval == "signal":
            variance = variance + linear.estimation_variance(of_whole_curve=True)
        return with_interval(linear.mean, np.sqrt(variance), normal_multiplier(level))

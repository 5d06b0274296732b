"""Predictions and scores, for a block of complete curves and a chunk of responses."""

from dataclasses import dataclass

import numpy as np

from fdxr._core.arrays import Floats
from fdxr._core.regression.cross_validation import multiplier, normal_multiplier
from fdxr._core.regression.prediction import with_interval

# The model's variables that each interval needs, beside those of the prediction.
INTERVALS = {
    "response": ("_noise_variance", "_residual_quantile"),
    "signal": ("basis", "_own_mu", "_signal_error", "_coefficient_error"),
}


@dataclass(frozen=True)
class Integrals:
    """The integrals of curves, less their mean, with a model's functions."""

    mu: Floats
    weights: Floats

    def predict(
        self, interval: str, level: float, curves: Floats, **model: Floats
    ) -> dict[str, Floats]:
        prediction = model["intercept"] + self._integrate(model["beta"], curves)
        factor: Floats | float
        if interval == "response":
            variance = np.broadcast_to(model["_noise_variance"], prediction.shape)
            factor = multiplier(model["_residual_quantile"], level)
        else:
            squares = self.scores(curves, **model)["score"] ** 2
            of_slope = np.vecdot(squares, model["_coefficient_error"])
            variance = model["_signal_error"] + of_slope
            factor = normal_multiplier(level)
        return with_interval(prediction, np.sqrt(variance), factor)

    def scores(self, curves: Floats, **model: Floats) -> dict[str, Floats]:
        """Each response's scores are centred on the subjects that have it."""
        shift = (model["_own_mu"] - self.mu) * self.weights
        centre = np.vecdot(model["basis"][:, :, 0], shift)
        return {"score": self._integrate(model["basis"], curves) - centre}

    def _integrate(self, functions: Floats, curves: Floats) -> Floats:
        """``functions`` is (..., predictor, time), with one predictor."""
        weighted = functions[..., 0, :] * self.weights
        return np.tensordot(curves - self.mu, weighted, (1, -1))

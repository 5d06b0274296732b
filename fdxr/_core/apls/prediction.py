"""Predictions and scores, for a block of complete curves and a chunk of responses."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fdxr._core.arrays import Floats

INTERVALS = ("response", "signal")
# The model's variables that ``DensePredictor.estimation_variance`` reads.
ESTIMATION_ERRORS = ("basis", "_own_mu", "_signal_error", "_coefficient_error")


@dataclass(frozen=True)
class Integrals:
    """The integrals of curves, less their mean, with a model's functions."""

    mu: Floats
    weights: Floats

    def linear(self, curves: Floats, model: Mapping[str, Floats]) -> "DensePredictor":
        mean = model["intercept"] + self._integrate(model["beta"], curves)
        return DensePredictor(mean, self, curves, model)

    def scores(self, curves: Floats, **model: Floats) -> dict[str, Floats]:
        """Each response's scores are centred on the subjects that have it."""
        shift = (model["_own_mu"] - self.mu) * self.weights
        centre = np.vecdot(model["basis"][:, :, 0], shift)
        return {"score": self._integrate(model["basis"], curves) - centre}

    def _integrate(self, functions: Floats, curves: Floats) -> Floats:
        """``functions`` is (..., predictor, time), with one predictor."""
        weighted = functions[..., 0, :] * self.weights
        return np.tensordot(curves - self.mu, weighted, (1, -1))


@dataclass(frozen=True)
class DensePredictor:
    """The linear predictor of complete curves, which leave nothing unseen."""

    mean: Floats  # (subject, response)
    _integrals: Integrals
    _curves: Floats
    _model: Mapping[str, Floats]

    @property
    def variance(self) -> Floats:
        return np.broadcast_to(0.0, self.mean.shape)

    def variance_of(self, combinations: Floats) -> Floats:
        return np.zeros((len(self.mean), len(combinations)))

    def estimation_variance(self, *, of_whole_curve: bool) -> Floats:
        model = self._model
        squares = self._integrals.scores(self._curves, **model)["score"] ** 2
        return model["_signal_error"] + np.vecdot(squares, model["_coefficient_error"])

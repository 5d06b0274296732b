"""The linear predictor, for a block of new subjects and a chunk of responses."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from fdxr._core.arrays import Floats
from fdxr._core.curves import Block
from fdxr._core.process.expansion import KarhunenLoeve

INTERVALS = ("response", "signal", "plugin")
# The model's variables that ``LinearPredictor.estimation_variance`` reads.
ESTIMATION_ERRORS = ("_slope_error", "_free_error")


@dataclass(frozen=True)
class LinearPredictor:
    """The intercept, the covariates' terms and the integral of beta (X - mu).

    ``mean`` and ``variance`` are given each subject's observations, and are (subject,
    response). They take the model as known.
    """

    mean: Floats
    variance: Floats
    _expansion: KarhunenLoeve
    _block: Block
    _model: Mapping[str, Floats]

    @classmethod
    def of(
        cls, expansion: KarhunenLoeve, block: Block, model: Mapping[str, Floats]
    ) -> Self:
        slopes = expansion.on_scores(model["beta"])
        mean, variance = expansion.signals(block, slopes)
        mean += model["intercept"]
        if "covariate_coefficient" in model:
            through_curves = slopes @ expansion.covariate_scores.T
            total = model["covariate_coefficient"] + through_curves
            mean += block.covariates @ total.T
        return cls(mean, variance, expansion, block, model)

    def estimation_variance(self, *, of_whole_curve: bool) -> Floats:
        """The variance due to the estimated coefficients.

        The slope's error multiplies the true scores if the target is the signal of the
        whole curve, and otherwise the expected scores that the prediction uses.
        """
        block, slope_error = self._block, self._model["_slope_error"]
        unpenalised = np.c_[np.ones(len(block)), block.covariates]
        products = np.einsum("ij,ik->ijk", unpenalised, unpenalised)
        variance = np.tensordot(products, self._model["_free_error"], ((1, 2), (1, 2)))
        if not of_whole_curve:
            return variance + self._expansion.scores(block) ** 2 @ slope_error.T
        for batch, posterior in self._expansion.posteriors(block):
            variance[batch] += posterior.second_moments() @ slope_error.T
        return variance


def with_interval(
    prediction: Floats, standard_error: Floats, multiplier: Floats | float
) -> dict[str, Floats]:
    margin = multiplier * standard_error
    return {
        "prediction": prediction,
        "lower": prediction - margin,
        "upper": np.add(prediction, margin, out=margin),
        "standard_error": standard_error,
    }


def project(expansion: KarhunenLoeve, block: Block, basis: Floats) -> dict[str, Floats]:
    """The expected integrals of X - mu with (response, component, ...) functions."""
    slopes = expansion.on_scores(basis)
    return {"score": np.tensordot(expansion.scores(block), slopes, (1, -1))}

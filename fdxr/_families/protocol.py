"""The protocol for a family of responses."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Protocol

import xarray as xr

from fdxr._core.arrays import Floats, Integers
from fdxr._core.regression.path import GLMFit, SlopePath
from fdxr._core.regression.prediction import LinearPredictor
from fdxr._schema import Variable


class Family(Protocol):
    """A kind of response: how it is read, fitted and predicted.

    The engine regresses the numbers from ``read`` on the curves by least squares, which
    gives the slopes for 0 to p components. The family chooses p, fits the intercept and
    the slope's scale under its link, and gives predictions with their intervals.
    """

    name: str  # the value of ``family=``
    loss: str  # what ``cv_error`` measures
    explained: str  # the name of the share of that loss which a model removes
    predicts_probability: bool
    subsample_size: int  # the most subjects whose own scores and y ``fit`` needs
    # The variables that it adds to a model, and their shapes for one response.
    variables: Mapping[str, Variable] = MappingProxyType({})
    outputs: Mapping[str, tuple[tuple[int, ...], type]] = MappingProxyType({})

    def read(self, y: xr.DataArray) -> tuple[xr.DataArray, dict[str, str]]:
        """The response as numbers, NaN where missing, and attributes to record."""
        ...

    def workspace(self, n_terms: int, n_unpenalised: int) -> int:
        """The size of ``fit``'s largest array, for one response."""
        ...

    def fit(self, path: SlopePath, n_components: Integers | None) -> GLMFit:
        """Fit the link, with these numbers of components or those that predict best."""
        ...

    def needs(self, interval: str) -> tuple[str, ...]:
        """The model's variables that this interval reads."""
        ...

    def predict(
        self,
        linear: LinearPredictor,
        model: Mapping[str, Floats],
        interval: str,
        level: float,
    ) -> dict[str, Floats]:
        """``prediction``, ``lower``, ``upper`` and ``standard_error``."""
        ...

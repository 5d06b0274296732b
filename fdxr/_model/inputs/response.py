"""The response, and the folds in which it is cross-validated."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from fdxr._blocks import is_lazy
from fdxr._messages import listing, require_choice
from fdxr._model.inputs.folds import Folds, deal
from fdxr.ragged._observations import Labelled, read_response


@dataclass(frozen=True)
class Response:
    values: xr.DataArray  # (subject, ...)
    event: str | None = None  # of a yes/no response: the label that counts as 1

    @classmethod
    def read(cls, observations: Labelled, y: Any, family: str = "gaussian") -> Self:
        require_choice("family", family, ("gaussian", "binomial"))
        if y is None:
            raise ValueError("A regression needs a response: give y.")
        values, event = read_response(observations, y), None
        if family == "binomial":
            values, event = _as_events(values)
        if values.dtype.kind not in "biuf":
            raise ValueError(
                f"The response {values.name!r} holds text or dates ({values.dtype}), "
                "not numbers. Convert it, for example with pandas.to_numeric; for two "
                "labels, pleass and pace take family='binomial'."
            )
        if 0 in values.shape[1:]:
            raise ValueError(f"The response is empty: {dict(values.sizes)}.")
        return cls(values, event)

    @property
    def is_lazy(self) -> bool:
        """Whether the model will be."""
        return is_lazy(self.values.data) and self.values.ndim > 1


@dataclass(frozen=True)
class Task:
    """What to predict, and how to judge it."""

    response: Response
    folds: Folds

    @classmethod
    def read(
        cls,
        observations: Labelled,
        y: Any,
        cv: Any,
        seed: int,
        family: str = "gaussian",
    ) -> Self:
        return cls(Response.read(observations, y, family), deal(observations, cv, seed))


def _as_events(y: xr.DataArray) -> tuple[xr.DataArray, str]:
    """The response as 0, 1 or NaN, and the label that became 1: the later of two."""
    if is_lazy(y.data) and y.ndim > 1:  # Its values are checked as they are computed.
        if y.dtype.kind not in "biuf":
            raise ValueError(
                "Lazy yes/no responses must be booleans, or 0 and 1. Compare them with "
                "the event's label first: y == event."
            )
        return y.drop_attrs(deep=False), "True" if y.dtype == bool else "1"

    is_categorical = isinstance(y.dtype, pd.CategoricalDtype)
    values = pd.Series(y.data if is_categorical else y.values.ravel())
    # netCDF keeps missing text as an empty string.
    codes, labels = pd.factorize(values.mask(values == ""), sort=True)
    if len(labels) == 1 and y.ndim > 1 and labels[0] in (0, 1):
        return y.drop_attrs(deep=False), "1"
    if len(labels) != 2:
        raise ValueError(
            f"family='binomial' needs a response with two values, but {y.name!r} has "
            f"{len(labels):,}: {listing(labels, 5)}. Make it yes or no, for example "
            "with y == event."
        )
    events = np.where(codes < 0, np.nan, codes).reshape(y.shape)
    event = "1" if labels[1] == 1 and y.dtype != bool else str(labels[1])
    return xr.DataArray(events, y.coords, y.dims, y.name), event

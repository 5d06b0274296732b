"""Linear regression on sparse curves. The methods differ only in their basis."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from fdxr._blocks import Array, BlockSequence
from fdxr._core.regression.sparse import (
    Basis,
    CrossCovariance,
    GivenRegression,
    SparseRegression,
)
from fdxr._messages import listing
from fdxr._model.fitting.curves import SmoothedCurves, bandwidth_advice
from fdxr._model.fitting.fitted import Fitted
from fdxr._model.fitting.responses import as_floats, fit_responses, max_responses
from fdxr._model.inputs.response import Response, Task


def fit_linear(
    curves: SmoothedCurves,
    task: Task,
    basis: Basis,
    n_components: int | None,
    cap: int | None,
) -> Fitted:
    """The regression of each response, on the basis that the method gives."""
    size = default_cap(curves) if cap is None else cap
    if curves.given_v_c is not None:
        return _fit_given(curves, curves.given_v_c, task, basis, n_components, size)

    cross = CrossCovariance(curves.latent, curves.cross_smoother, len(task.folds))
    cases = curves.blocks.map(cross.cases, task.folds.index)
    event = task.response.event
    regression = SparseRegression(cross, basis, size, n_components, event is not None)
    capped = ["components"] if size < curves.latent.rank else []
    with bandwidth_advice(curves.labels):
        fitted = fit_responses(task.response, cases, regression, n_components, capped)
    if curves.covariates.each:
        _require_estimable(curves, fitted.arrays["covariate_standard_error"])
        names = "covariate_coefficient", "covariate_standard_error"
        deviation = curves.covariates.deviation
        fitted |= Fitted({name: fitted.arrays[name] / deviation for name in names})
    if event is None:
        return fitted | Fitted(attrs={"family": "gaussian"})
    return fitted | Fitted(attrs={"family": "binomial", "event": event})


def fit_cross_covariance(curves: SmoothedCurves, response: Response) -> Fitted:
    """v_c alone."""
    cross = CrossCovariance(curves.latent, curves.cross_smoother)
    with bandwidth_advice(curves.labels):
        return fit_responses(response, curves.blocks.map(cross.cases), cross)


def default_cap(curves: SmoothedCurves) -> int:
    """Enough for 95% of the variance, and at least five where the rank allows."""
    return max(curves.latent.n_explaining(0.95), min(5, curves.latent.rank))


def _fit_given(
    curves: SmoothedCurves,
    given_v_c: xr.DataArray,
    task: Task,
    basis: Basis,
    n_components: int | None,
    size: int,
) -> Fitted:
    if n_components is None or curves.covariates.each or task.response.event:
        raise ValueError(
            "These moments hold v_c, so nothing can be cross-validated or refitted. "
            "Give n_components, and neither covariates nor family='binomial'; or have "
            "v_c estimated: moments.drop_vars('v_c')."
        )
    v_c = _matched(given_v_c, task.response.values)
    regression = GivenRegression(curves.latent, basis, size, n_components)

    # The points of v_c take the place of subjects, in a single block.
    by_point = np.moveaxis(v_c.reshape(*v_c.shape[:-2], -1), -1, 0)
    points = BlockSequence.of([None], [len(by_point)])
    finish = partial(_from_points, regression)
    limit = max_responses(points, size * len(by_point))
    arrays = points.fit(by_point, [_columns], finish, regression.outputs, limit)

    means = fit_responses(task.response, task.folds.index, _Mean())
    arrays |= {"v_c": v_c, "intercept": means.arrays["y_mean"]}
    arrays["signal_identified"] = np.zeros(v_c.shape[:-2], bool)
    return Fitted(arrays, {"v_c_source": "given"}) | means


def _require_estimable(curves: SmoothedCurves, standard_error: Array) -> None:
    if standard_error.ndim == 1 and np.isinf(standard_error).any():
        vague = np.array(curves.covariates.labels)[np.isinf(standard_error)]
        raise ValueError(
            f"Among the subjects with a response, {listing(vague)} is empty, constant "
            "or collinear, so it has no effect to estimate. Merge its levels or leave "
            "it out."
        )


def _matched(v_c: xr.DataArray, y: xr.DataArray) -> Array:
    """The data of v_c, with its responses in the order of y's."""
    dims = y.dims[1:]
    try:
        labelled = {d: y[d] for d in dims if d in y.indexes and d in v_c.indexes}
        matched = v_c.sel(labelled).transpose(*dims, *v_c.dims[-2:])
    except (KeyError, ValueError):
        matched = None
    if matched is None or matched.shape[:-2] != y.shape[1:]:
        raise ValueError(
            f"v_c in moments has the responses {dict(list(v_c.sizes.items())[:-2])}, "
            f"which do not match y's, {dict(list(y.sizes.items())[1:])}. Give the same "
            "y as for the moments, or drop v_c from them."
        )
    return matched.data


def _columns(_: None, v_c: np.ndarray) -> np.ndarray:
    return as_floats(v_c)


def _from_points(regression: GivenRegression, v_c: np.ndarray) -> dict[str, Any]:
    if np.isnan(v_c).any():
        raise ValueError("v_c in moments has missing values.")
    return regression.finish(v_c.T.reshape(-1, *regression.latent.mu.shape))


class _Mean:
    """The regression on nothing."""

    footprint = 2

    @property
    def passes(self) -> list[Any]:
        return [self._summarise]

    @property
    def outputs(self) -> dict[str, Any]:
        return {"y_mean": ((), float), "n_subjects": ((), int)}

    def finish(self, sums: np.ndarray) -> dict[str, Any]:
        total, count = sums
        return {"y_mean": total / np.where(count, count, np.nan), "n_subjects": count}

    def _summarise(self, _: Any, y: np.ndarray) -> np.ndarray:
        return np.array([np.nansum(y, axis=0), np.sum(~np.isnan(y), axis=0)])

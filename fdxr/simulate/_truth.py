"""A design's population quantities, on a grid."""

import numpy as np
import xarray as xr

from fdxr._messages import require_name
from fdxr.simulate._design import Design

# Fine enough for the trapezoid rule on every design. It holds the grids of 51 and 101.
_GRID_POINTS = 501


def population_truth(design: Design) -> xr.Dataset:
    """The variables that all subjects share. No model's name starts with ``true_``."""
    grid = np.linspace(*design.domain, _GRID_POINTS)
    predictors = design.predictors.values()
    functions = np.stack([each.eigenfunctions(grid).T for each in predictors])
    curve = ("true_predictor", "true_time")
    variables = {
        "true_mu": (curve, np.stack([each.mean(grid) for each in predictors])),
        "true_sigma2": ("true_predictor", [each.sigma2 for each in predictors]),
        "true_eigenvalue": ("true_component", design.eigenvalues),
        "true_eigenfunction": (
            ("true_predictor", "true_component", "true_time"),
            functions,
        ),
    }
    coords = {
        "true_time": grid,
        "true_predictor": list(design.predictors),
        "true_component": np.arange(len(design.eigenvalues)) + 1,
    }
    if (response := design.response) is not None:
        if response.directions is not None:
            dims = ("true_index", "true_time")
            variables["true_direction"] = (dims, response.directions(grid).T)
            coords["true_index"] = np.arange(len(response.slopes)) + 1
        else:
            variables["true_beta"] = (curve, response.slopes[0] @ functions)
        slope = response.slopes[0]
        if (covariate := response.covariate) is not None:
            variables["true_covariate_coefficient"] = ((), covariate.coefficient)
            slope = slope + covariate.coefficient * covariate.loadings
        if not response.links:
            variables["true_v_c"] = (curve, (design.eigenvalues * slope) @ functions)
    truth = xr.Dataset(variables, coords)
    return truth if len(predictors) > 1 else truth.isel(true_predictor=0, drop=True)


def true_moments(data: xr.Dataset, x: str = "x", *, v_c: bool = False) -> xr.Dataset:
    """The true moments of a simulated sample, in the form that ``moments=`` takes.

    The covariance is ``v_a(s, t) = sum_k lambda_k phi_k(s) phi_k(t)``.

    Parameters
    ----------
    data
        A sample from this module, with its truth.
    x
        The predictor, where the design has several.
    v_c
        Whether to add the covariance of the curve with a linear response. Without it a
        fit estimates that, and can cross-validate.

    Returns
    -------
    xarray.Dataset
        ``mu(time)``, ``v_a(time, time_2)``, ``sigma2`` and, if asked, ``v_c(time)``.

    Examples
    --------
    >>> import fdxr.simulate
    >>> moments = fdxr.simulate.true_moments(fdxr.simulate.pace())
    >>> moments.v_a.dims, float(moments.sigma2)
    (('time', 'time_2'), 0.25)
    """
    if "true_eigenfunction" not in data:
        raise ValueError(
            "This Dataset holds no truth. Draw it from fdxr.simulate with truth=True."
        )
    if "true_predictor" in data.dims:
        require_name(x, data["true_predictor"].values.tolist(), "predictor")
        data = data.sel(true_predictor=x)
    else:
        require_name(x, ["x"], "predictor")
    if v_c and "true_v_c" not in data:
        raise ValueError("Only designs with a linear response have v_c. Leave it out.")

    grid, functions = data["true_time"].values, data["true_eigenfunction"].values
    factor = functions.T * np.sqrt(data["true_eigenvalue"].values)
    moments = xr.Dataset(
        {
            "mu": ("time", data["true_mu"].values),
            "v_a": (("time", "time_2"), factor @ factor.T),
            "sigma2": float(data["true_sigma2"]),
        },
        {"time": grid, "time_2": grid},
    )
    return moments.assign(v_c=("time", data["true_v_c"].values)) if v_c else moments

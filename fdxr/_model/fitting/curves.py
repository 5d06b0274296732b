"""The first stage of every sparse fit: from observations to moments."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from operator import methodcaller
from typing import Any, Self

import numpy as np
import xarray as xr

from fdxr._blocks import Array, BlockSequence
from fdxr._core.curves import Block
from fdxr._core.latent import LatentCurves
from fdxr._core.regression.smoothed_cross import CrossSmoother
from fdxr._core.smoothers.estimate import BandwidthError
from fdxr._core.smoothers.moments import Moments, given_covariates, smooth
from fdxr._core.survey import Survey, longest_span
from fdxr._messages import listing, warn
from fdxr._model.fitting.fitted import Fitted
from fdxr._model.inputs.arguments import MAX_GRID, variable_names
from fdxr._model.inputs.covariates import Covariates
from fdxr._model.inputs.given import GivenMoments
from fdxr._model.inputs.response import Response
from fdxr._model.inputs.smoothing import Smoothing
from fdxr._model.labels import Labels, Quantity
from fdxr._model.storage import latent_variables, stamp
from fdxr._schema import variables_of
from fdxr.ragged._observations import Observations, observe, subject_hint

# The covariance is extrapolated if no subject spans this share of the domain.
_WELL_SPANNED = 0.7


def read_curves(
    ds: xr.Dataset, x: str | Sequence[str], y: Any, time: str | None
) -> Observations:
    """The predictors in order of name, so that the order given cannot matter."""
    if not (names := variable_names("x", x)):
        raise ValueError("x must name at least one predictor.")
    return observe(ds, sorted(names), time=time, subject=subject_hint(ds, y))


@dataclass(frozen=True)
class SmoothedCurves:
    """Observations, their moments, and what a model records of them."""

    observations: Observations
    blocks: BlockSequence[Block]  # within the domain, and with the covariates
    survey: Survey
    labels: Labels
    covariates: Covariates
    latent: LatentCurves
    cross_smoother: CrossSmoother | None
    given_v_c: xr.DataArray | None
    moments: Fitted

    @classmethod
    def of(
        cls,
        observations: Observations,
        smoothing: Smoothing,
        covariates: Covariates | None = None,
    ) -> Self:
        covariates = covariates or Covariates()
        axis, names = observations.axis, observations.predictors
        given, domain = None, smoothing.given_domain(axis)
        if smoothing.moments is not None:
            given = GivenMoments.read(smoothing.moments, axis, names)
            domain = given.grid[0], given.grid[-1]

        blocks = covariates.blocks(observations)
        survey = blocks.total(partial(Survey.of, domain=domain))
        _require_observations(survey, names, domain is not None)
        if domain is not None and survey.n_outside:
            blocks = blocks.map(methodcaller("within", *domain))
        if given is None or covariates.each:
            _require_variation(survey, names)
        if given is None:
            domain = domain or (survey.first_time.min(), survey.last_time.max())
            grid = smoothing.points(axis, domain)
        else:
            grid = given.grid
        quantities = [Quantity(n, observations.attrs[n].get("units")) for n in names]
        labels = Labels(
            axis,
            grid,
            tuple(quantities),
            subject=observations.subject,
            covariates=tuple(covariates.labels),
        )
        labels.require_distinct_names(["mu", "v_a", "sigma2"])

        width = grid[-1] - grid[0]
        if given is None:
            moments = _estimate(blocks, survey, labels, smoothing)
            attrs = _tuning(smoothing, moments, len(names), width)
        else:
            moments, attrs = given.moments, {"smoother": "given"}
            if covariates.each:
                moments = given_covariates(blocks, survey, grid, moments)
        warnings = _concerns(survey, moments, labels)
        for message in warnings:
            warn(message)
        latent = LatentCurves.from_moments(
            grid, moments.mu, moments.v_a, moments.sigma2, moments.covariate_effect
        )
        attrs |= covariates.to_attrs() | {
            "subject_count": observations.n_subjects,
            "observation_count": int(survey.count.sum()),
        }
        arrays = _variables(moments, covariates, attrs["smoother"])
        return cls(
            observations,
            blocks,
            survey,
            labels,
            covariates,
            latent,
            smoothing.of_products(axis, width),
            None if given is None else given.v_c,
            Fitted(arrays, attrs, warnings),
        )

    def dataset(
        self,
        x: str | Sequence[str],
        fitted: Fitted,
        response: Response | None,
        method: str | None = None,
    ) -> xr.Dataset:
        """The moments and what was fitted, with the predictors in x's order."""
        labels = replace(
            self.labels, schema=variables_of(method, len(self.labels.names))
        )
        if response is not None:
            labels = labels.for_response(response.values)
        dataset = (self.moments | fitted).dataset(labels)
        if len(labels.names) == 1:
            return dataset
        order = [labels.names.index(name) for name in variable_names("x", x)]
        for key, value in self.moments.attrs.items():
            if np.shape(value) == (len(order),):
                dataset.attrs[key] = value[order]
        return dataset.isel(predictor=order, predictor_2=order)

    def model(
        self,
        method: str,
        x: str | Sequence[str],
        fitted: Fitted,
        response: Response | None,
    ) -> xr.Dataset:
        fitted |= Fitted(latent_variables(self.latent))
        return stamp(self.dataset(x, fitted, response, method), method)


def _variables(
    moments: Moments, covariates: Covariates, smoother: str
) -> dict[str, Array]:
    arrays: dict[str, Array] = {
        "mu": moments.mu,
        "v_a": moments.v_a,
        "sigma2": moments.sigma2,
    }
    if smoother in ("local_linear", "face"):
        arrays["v_a_smoothed"] = moments.v_a_smoothed
    if covariates.each:
        deviation = covariates.deviation[:, None, None]
        arrays["covariate_effect"] = moments.covariate_effect / deviation
        arrays["covariate_mean"] = covariates.mean
    return arrays


def _require_observations(
    survey: Survey, names: Sequence[str], in_domain: bool
) -> None:
    if empty := [name for name, n in zip(names, survey.count, strict=True) if not n]:
        advice = (
            "inside the domain. Check that it is in the units of time"
            if in_domain and survey.n_outside
            else "with both a time and a value. Choose another variable"
        )
        raise ValueError(f"{listing(empty)} has no observation {advice}.")


def _require_variation(survey: Survey, names: Sequence[str]) -> None:
    if survey.n_subjects < 2:
        raise ValueError(
            "A covariance between subjects needs at least two subjects with "
            "observations, and there is one. Check which column names the subject."
        )
    for j, name in enumerate(names):
        if survey.first_time[j] == survey.last_time[j]:
            raise ValueError(
                f"Every observation of {name!r} is at the same time, so it is no "
                "curve. Check which column is the time, or use it as a covariate."
            )
        if not survey.squares[j] > 0:
            raise ValueError(
                f"{name!r} is constant, so it says nothing of its subjects. Choose "
                "another variable."
            )
        if not np.isfinite(survey.squares[j]):
            raise ValueError(f"The squares of {name!r} overflow. Rescale it.")


def _estimate(
    blocks: BlockSequence[Block], survey: Survey, labels: Labels, smoothing: Smoothing
) -> Moments:
    grid, n_predictors = labels.grid, len(labels.predictors)
    if n_predictors * len(grid) > 2 * MAX_GRID:
        raise ValueError(
            f"{n_predictors} predictors on {len(grid)} points exceed the limit of "
            f"{2 * MAX_GRID:,} points in all. Give a smaller grid."
        )
    smoother = smoothing.of_curves(labels.axis, grid[-1] - grid[0])
    with bandwidth_advice(labels):
        return smooth(blocks, survey, grid, smoother)


@contextmanager
def bandwidth_advice(labels: Labels) -> Iterator[None]:
    """Tell of a bandwidth that is too small in the user's units."""
    try:
        yield
    except BandwidthError as error:
        smallest = error.smallest * (labels.grid[-1] - labels.grid[0])
        step = 10.0 ** (np.floor(np.log10(smallest)) - 2)
        rounded_up = f"{np.ceil(smallest / step) * step:.3g} {labels.axis.unit or ''}"
        raise ValueError(
            f"The bandwidth for {error.moment} is too small for these data: some "
            "windows hold too few distinct times. The smallest that works is "
            f"{rounded_up.strip()}. Give at least that, or leave the choice to "
            "bandwidth='gcv'."
        ) from None


def _tuning(
    smoothing: Smoothing, moments: Moments, n_predictors: int, width: float
) -> dict[str, Any]:
    """How the smoother was tuned. Several predictors give arrays, in their order."""
    records = [
        {f"bandwidth_{name}": share * width for name, share in each.bandwidths.items()}
        | each.tuning
        for each in moments.estimates
    ]
    attrs: dict[str, Any] = {"smoother": smoothing.smoother}
    if smoothing.smoother == "local_linear":
        attrs["kernel"] = smoothing.kernel
    for key, first in records[0].items():
        values = [record.get(key, np.nan) for record in records[:n_predictors]]
        is_shared = n_predictors == 1 or isinstance(first, str)
        attrs[key] = first if is_shared else np.array(values)
    for joint in records[n_predictors:]:
        attrs |= {f"joint_{key}": value for key, value in joint.items()}
    return attrs


def _concerns(survey: Survey, moments: Moments, labels: Labels) -> list[str]:
    messages = [message for each in moments.estimates for message in each.warnings]
    if survey.n_outside:
        messages.append(
            f"{survey.n_outside:,} observations lie outside the domain, and the fit "
            "leaves them out."
        )
    if not moments.estimates:
        return messages
    for name, curves in zip(labels.names, survey.sample.curves, strict=True):
        share = longest_span(curves) / (labels.grid[-1] - labels.grid[0])
        if share < _WELL_SPANNED:
            messages.append(
                f"No subject's observations of {name!r} span more than {share:.0%} of "
                "the domain, so the covariance far from the diagonal rests on no data. "
                "Trust only nearby times, or narrow the domain."
            )
    return list(dict.fromkeys(messages))

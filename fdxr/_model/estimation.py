"""The first and last stages of a sparse fit: the moments, and assembling the model."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from operator import methodcaller
from typing import Any, Self

import numpy as np
import xarray as xr

from fdxr._blocks import BlockSequence
from fdxr._core.curves import Block
from fdxr._core.data_summary import DataSummary, longest_span
from fdxr._core.moments.estimate import given_covariates, smooth
from fdxr._core.moments.standard import BandwidthError, Moments
from fdxr._core.process.expansion import KarhunenLoeve
from fdxr._core.process.noise import NoiseModel
from fdxr._core.regression.smoothed_v_c import ProductSmoother
from fdxr._messages import as_attribute, listing, warn
from fdxr._model.arguments import MAX_GRID, Smoothing, variable_names
from fdxr._model.covariates import Covariates
from fdxr._model.given import GivenMoments, require_same_units
from fdxr._model.labels import Labels, ModelVariables, Quantity, variables_of
from fdxr._model.response import Response
from fdxr._model.storage import expansion_variables, stamp
from fdxr.exceptions import ConvergenceWarning, DomainWarning, FdxrWarning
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
class TrainingData:
    """The observations of a fit, after a first pass over them."""

    blocks: BlockSequence[Block]  # within the domain, and with the covariates
    summary: DataSummary
    n_subjects: int  # with or without observations
    labels: Labels
    covariates: Covariates
    given: GivenMoments | None

    @classmethod
    def of(
        cls, observations: Observations, smoothing: Smoothing, covariates: Covariates
    ) -> Self:
        axis, names = observations.axis, observations.predictors
        given, domain = None, smoothing.given_domain(axis)
        if smoothing.moments is not None:
            given = GivenMoments.read(smoothing.moments, axis, names)
            require_same_units(smoothing.moments, observations.units())
            domain = given.grid[0], given.grid[-1]

        blocks = covariates.blocks(observations)
        summary = blocks.total(partial(DataSummary.of, domain=domain))
        _require_observations(summary, names, domain is not None)
        if given is None or covariates.each:
            _require_variation(summary, names)
        if domain is None:
            domain = summary.first_time.min(), summary.last_time.max()
        elif summary.n_outside:
            blocks = blocks.map(methodcaller("within", *domain))
            warn(
                f"{summary.n_outside:,} observations lie outside the domain, and the "
                "fit leaves them out.",
                DomainWarning,
                about="left out",
            )
        labels = Labels(
            axis,
            smoothing.points(axis, domain) if given is None else given.grid,
            tuple(Quantity(n, observations.attrs[n].get("units")) for n in names),
            subject=observations.subject,
            covariates=tuple(covariates.labels),
            inputs=observations.units([each.name for each in covariates.each]),
        )
        labels.require_distinct_names(["mu", "v_a", "sigma2"])
        return cls(blocks, summary, observations.n_subjects, labels, covariates, given)


@dataclass(frozen=True)
class EstimatedMoments:
    """The moments as later stages use them, and as the model records them."""

    expansion: KarhunenLoeve
    product_smoother: ProductSmoother | None  # None where v_c comes from a regression
    variables: ModelVariables


def estimate_moments(data: TrainingData, smoothing: Smoothing) -> EstimatedMoments:
    """Smooth the observations, unless the user has given the moments.

    Either way they are values on the grid, from which the expansion is then taken. So a
    model's variables are all that its predictions depend on.
    """
    labels, covariates = data.labels, data.covariates
    if data.given is None:
        moments, record = _smooth(data, smoothing)
    else:
        moments = data.given.moments
        record = ModelVariables(attrs={"smoother": "given"})
        if covariates.each:
            moments = given_covariates(data.blocks, data.summary, labels.grid, moments)
    noise = NoiseModel(moments.sigma2)
    expansion = KarhunenLoeve.from_moments(
        labels.grid, moments.mu, moments.v_a, noise, moments.covariate_effect
    )

    arrays = {"mu": expansion.mu, "v_a": moments.v_a.reshape(expansion.mu.shape * 2)}
    arrays |= noise.to_variables()
    if covariates.each:
        deviation = covariates.deviation[:, None, None]
        arrays["covariate_effect"] = expansion.covariate_effect / deviation
        arrays["covariate_mean"] = covariates.mean
    attrs = covariates.to_attrs() | {
        "subject_count": data.n_subjects,
        "observation_count": int(data.summary.count.sum()),
    }
    product_smoother = smoothing.of_products(labels.axis, np.ptp(labels.grid))
    variables = ModelVariables(arrays) | record | ModelVariables(attrs=attrs)
    return EstimatedMoments(expansion, product_smoother, variables)


def assemble(
    method: str | None,
    x: str | Sequence[str],
    labels: Labels,
    response: Response | None,
    moments: EstimatedMoments,
    fitted: ModelVariables,
    warnings: Sequence[FdxrWarning],
) -> xr.Dataset:
    """A method's model, or the moments alone, with the predictors in x's order."""
    labels = replace(labels, schema=variables_of(method, len(labels.names)))
    if response is not None:
        labels = labels.for_response(response, response.family)
    if method is not None:
        fitted |= ModelVariables(expansion_variables(moments.expansion))
    variables = moments.variables | fitted
    dataset = variables.dataset(labels)
    dataset.attrs |= as_attribute(warnings)
    if len(labels.names) > 1:
        order = [labels.names.index(name) for name in variable_names("x", x)]
        for key, value in moments.variables.attrs.items():
            if np.shape(value) == (len(order),):
                dataset.attrs[key] = value[order]
        dataset = dataset.isel(predictor=order, predictor_2=order)
    return dataset if method is None else stamp(dataset, method, variables.features)


def _require_observations(
    summary: DataSummary, names: Sequence[str], in_domain: bool
) -> None:
    if empty := [name for name, n in zip(names, summary.count, strict=True) if not n]:
        advice = (
            "inside the domain. Check that it is in the units of time"
            if in_domain and summary.n_outside
            else "with both a time and a value. Choose another variable"
        )
        raise ValueError(f"{listing(empty)} has no observation {advice}.")


def _require_variation(summary: DataSummary, names: Sequence[str]) -> None:
    if summary.n_subjects < 2:
        raise ValueError(
            "A covariance between subjects needs at least two subjects with "
            "observations, and there is one. Check which column names the subject."
        )
    for j, name in enumerate(names):
        if summary.first_time[j] == summary.last_time[j]:
            raise ValueError(
                f"Every observation of {name!r} is at the same time, so it is no "
                "curve. Check which column is the time, or use it as a covariate."
            )
        if not summary.squares[j] > 0:
            raise ValueError(
                f"{name!r} is constant, so it says nothing of its subjects. Choose "
                "another variable."
            )
        if not np.isfinite(summary.squares[j]):
            raise ValueError(f"The squares of {name!r} overflow. Rescale it.")


def _smooth(data: TrainingData, smoothing: Smoothing) -> tuple[Moments, ModelVariables]:
    """The moments, and the record of how they were smoothed."""
    labels = data.labels
    grid, n_predictors = labels.grid, len(labels.predictors)
    if n_predictors * len(grid) > 2 * MAX_GRID:
        raise ValueError(
            f"{n_predictors} predictors on {len(grid)} points exceed the limit of "
            f"{2 * MAX_GRID:,} points in all. Give a smaller grid."
        )
    smoother = smoothing.of_curves(labels.axis, grid[-1] - grid[0])
    with bandwidth_advice(labels):
        joint, marginals = smooth(data.blocks, data.summary, grid, smoother)
    _warn_of(data, [*marginals, joint])
    arrays = {}
    if smoothing.smoother != "likelihood":
        arrays["v_a_smoothed"] = np.array([each.v_a for each in marginals])
    attrs = _tuning(smoothing, joint, marginals, np.ptp(grid))
    return joint, ModelVariables(arrays, attrs)


@contextmanager
def bandwidth_advice(labels: Labels) -> Iterator[None]:
    """Restate a ``BandwidthError`` in the user's units of time."""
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
    smoothing: Smoothing, joint: Moments, marginals: Sequence[Moments], width: float
) -> dict[str, Any]:
    """How the smoother was tuned. Several predictors give arrays, in their order."""
    records = [
        {f"bandwidth_{name}": share * width for name, share in each.bandwidths.items()}
        | each.tuning
        for each in marginals
    ]
    attrs: dict[str, Any] = {"smoother": smoothing.smoother}
    if smoothing.smoother == "local_linear":
        attrs["kernel"] = smoothing.kernel
    for key, first in records[0].items():
        values = [record.get(key, np.nan) for record in records]
        is_shared = len(records) == 1 or isinstance(first, str)
        attrs[key] = first if is_shared else np.array(values)
    return attrs | {f"joint_{key}": value for key, value in joint.tuning.items()}


def _warn_of(data: TrainingData, fits: Sequence[Moments]) -> None:
    for fit in fits:
        if not fit.tuning.get("converged", True):
            warn(
                f"The likelihood has not converged after {fit.tuning['iterations']} "
                "iterations, so the covariance may be inaccurate. Look for outlying "
                'values, or compare with smoother="local_linear".',
                ConvergenceWarning,
            )
    for name, curves in zip(data.labels.names, data.summary.sample.curves, strict=True):
        share = longest_span(curves) / np.ptp(data.labels.grid)
        if share < _WELL_SPANNED:
            warn(
                f"No subject's observations of {name!r} span more than {share:.0%} of "
                "the domain, so the covariance far from the diagonal rests on no data. "
                "Trust only nearby times, or narrow the domain.",
                DomainWarning,
                about=f"span of {name}",
            )

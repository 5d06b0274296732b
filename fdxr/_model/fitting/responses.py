"""The second stage of every fit: reducing over subjects, for chunks of responses."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any, Protocol

import numpy as np

from fdxr._blocks import BlockSequence, Outputs, is_lazy
from fdxr._core.arrays import Floats
from fdxr._core.regression.selection import still_falling
from fdxr._messages import warn
from fdxr._model.fitting.fitted import Fitted
from fdxr._model.inputs.response import Response

# A task takes about this many values of the responses. Its algebra passes over its own
# arrays many times, and is faster if they are smaller.
_TILE, _WORKSPACE = 2**22, 2**21


class Regression(Protocol):
    """A method's work on plain arrays: see ``BlockSequence.fit``.

    Its results include ``n_subjects``, the number that have each response.
    """

    @property
    def passes(self) -> Sequence[Callable[..., Any]]: ...

    @property
    def finish(self) -> Callable[..., Mapping[str, Any]]: ...

    @property
    def outputs(self) -> Outputs: ...

    @property
    def footprint(self) -> int:
        """The numbers in its largest array, for each response."""


def fit_responses(
    response: Response,
    items: BlockSequence[Any],
    regression: Regression,
    n_components: int | None = None,
    capped: Collection[str] = ("components",),
) -> Fitted:
    """Fit every response. A lazy fit warns as it is computed.

    ``n_components`` is the number that the user asked for, if any. ``capped`` names
    the counts whose cap the user could raise.
    """
    check = partial(_warn_of, n_components, capped)
    passes = [partial(_with_floats, summarise) for summarise in regression.passes]
    finish = partial(_finish, regression.finish, check if response.is_lazy else None)
    limit = max_responses(items, regression.footprint)
    data = (
        response.values.data
        if is_lazy(response.values.data)
        else response.values.values
    )
    results = items.fit(data, passes, finish, regression.outputs, limit)
    if response.is_lazy:
        return Fitted(results)
    if response.values.ndim == 1 and results["n_subjects"] < 2:
        raise ValueError(
            f"The response {response.values.name!r} has a value for "
            f"{results['n_subjects']} of the subjects. A fit needs at least two."
        )
    return Fitted(results, warnings=check(results))


def max_responses(items: BlockSequence[Any], footprint: int = 1) -> int:
    return max(min(_TILE // max(*items.sizes, 1), _WORKSPACE // max(footprint, 1)), 1)


def as_floats(y: np.ndarray) -> Floats:
    y = np.asarray(y, float)
    if np.isinf(y).any():
        raise ValueError(
            "The response has infinite values. Correct them, or mark them as missing: "
            "y.where(np.isfinite(y))."
        )
    return y


def _with_floats(
    summarise: Callable[..., Any], item: Any, y: np.ndarray, *earlier: Any
) -> Any:
    return summarise(item, as_floats(y), *earlier)


def _finish(
    finish: Callable[..., Mapping[str, Any]],
    check: Callable[[Mapping[str, Any]], Any] | None,
    *totals: Any,
) -> Mapping[str, Any]:
    results = finish(*totals)
    if check is not None:
        check(results)
    return results


def _warn_of(
    n_components: int | None, capped: Collection[str], results: Mapping[str, Any]
) -> list[str]:
    def among(flags: np.ndarray) -> str:
        return f" for {flags.sum():,} of {flags.size:,} responses" if flags.ndim else ""

    messages = []
    if (unfit := results["n_subjects"] < 2).any():
        messages.append(
            f"Fewer than two subjects have a value{among(unfit)}. Their predictions or "
            "intervals are NaN: see n_subjects."
        )
    if n_components is not None:
        capped = [what for what in capped if what != "components"]
        if (short := (results["n_components"] < n_components) & ~unfit).any():
            messages.append(
                f"The data support fewer than n_components={n_components}"
                f"{among(short)}. The model's n_components says how many are in use."
            )
    if "covariate_standard_error" in results:
        vague = np.isinf(results["covariate_standard_error"]).any(axis=-1) & ~unfit
        if vague.ndim and vague.any():  # For a single response, it is an error.
            messages.append(
                "The subjects with a value cannot tell some covariates "
                f"apart{among(vague)}. Their covariate_standard_error is infinite."
            )
    for what in capped if "cv_error" in results else ():
        error, first = _profile(results["cv_error"], unfit.ndim, what)
        if (cut := still_falling(error, results[f"n_{what}"] - first)).any():
            messages.append(
                "The cross-validated error is still falling at "
                f"{first + error.shape[-1] - 1} {what}{among(cut)}. Raise max_{what}."
            )
    for message in messages:
        warn(message)
    return messages


def _profile(cv_error: Floats, n_response_dims: int, what: str) -> tuple[Floats, int]:
    """The least error at each number of components or eigenfunctions, and the first."""
    table = cv_error.reshape(*cv_error.shape[: n_response_dims + 1], -1)
    return (table.min(axis=-1), 0) if what == "components" else (table.min(axis=-2), 1)

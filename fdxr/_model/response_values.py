"""A numeric response's transform, and the warnings of wild values and of skew."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from fdxr._blocks import is_lazy
from fdxr._core.arrays import Booleans, Floats
from fdxr._core.box_cox import BoxCox
from fdxr._families.observed import offenders
from fdxr._messages import listing, warn
from fdxr.exceptions import OutlierWarning, SkewWarning

# More responses than this are not looked at one by one.
_MAX_CHECKED = 20
_FEWEST_VALUES = 20
# A wild value is this many robust deviations from the median, and this many times as
# far as the next value. Even t with 3 degrees of freedom seldom leaves such a gap.
_WILD_DEVIATIONS, _WILD_GAP = 10.0, 4.0
_GAP_IN_TAIL = 8.0  # A long tail has true extremes.
_MAX_WILD_SHARE = 0.02
# Strong skew: the 95% point is this many times as far from the median as the 5% point.
# It is 4.3 for an exponential, and 5.2 for a log-normal whose log has deviation 1.
_TAIL_RATIO = 4.0


def transformed(y: xr.DataArray, transform: BoxCox) -> xr.DataArray:
    """Y on the transform's scale, with units that say so. A lazy y stays so."""
    subject = y.dims[0]
    labels = y[subject].variable.to_base_variable()
    forward = partial(_forward, transform, y.name, subject)
    result = xr.apply_ufunc(
        forward, y, labels, dask="parallelized", output_dtypes=[float], keep_attrs=False
    )
    units = y.attrs.get("units")
    return result.rename(y.name).assign_attrs(
        {"units": transform.label(units)} if units else {}
    )


def _forward(
    transform: BoxCox, name: object, subject: object, y: Any, labels: np.ndarray
) -> Floats:
    y = np.asarray(y, float)
    if not (is_admitted := transform.admits(y)).all():
        first = np.broadcast_to(labels, y.shape)[~is_admitted][:1]
        raise ValueError(
            f"y_transform={transform.name!r} needs values {transform.requirement}, "
            f"but {name!r} is {y[~is_admitted][0]:.4g} for {subject} "
            f"{listing(first)}. Correct such values, mark them as missing, or choose "
            "another transform."
        )
    return transform.forward(y)


def in_users_units(
    transform: BoxCox,
    predict: Callable[..., Mapping[str, Floats]],
    block: Any,
    **model: Floats,
) -> dict[str, Floats]:
    """Undo the transform. The prediction becomes a median, and the ends stay exact."""
    result = dict(predict(block, **model))
    centre, error = result["prediction"], result.pop("standard_error")
    with np.errstate(invalid="ignore"):  # A negative power can reach infinity.
        error = (
            transform.inverse(centre + error) - transform.inverse(centre - error)
        ) / 2
    return {n: transform.inverse(v) for n, v in result.items()} | {
        "standard_error": error
    }


def warn_of_values(y: xr.DataArray, transform: BoxCox | None) -> None:
    """Warn of wild values and of strong skew in y, which is as the user gave it."""
    is_many = y.ndim > 1 and (is_lazy(y.data) or y[:1].size > _MAX_CHECKED)
    if is_many:
        return
    y = y.compute()
    for index in np.ndindex(y.shape[1:]):
        column = y[:, *index]
        where = (
            f"{dim} {listing([column[dim].item()])}"
            if dim in y.coords
            else f"{dim} {k}"
            for dim, k in zip(y.dims[1:], index, strict=True)
        )
        _warn_of_one(column, ", ".join(where) or repr(y.name), transform)


def _warn_of_one(y: xr.DataArray, name: str, transform: BoxCox | None) -> None:
    values = np.asarray(y, float)
    values = values if transform is None else transform.forward(values)
    known = values[np.isfinite(values)]
    if len(known) < _FEWEST_VALUES:
        return
    low, first, median, third, high = np.quantile(known, [0.05, 0.25, 0.5, 0.75, 0.95])
    if first == third:  # Mostly one value, as for a yes/no response.
        return
    # Few values must show more, since their quantiles are the less certain.
    ratio = _TAIL_RATIO * (1 + 30 / len(known))
    is_skewed = high - median > ratio * (median - low) > 0 and known.min() >= 0
    if is_skewed and transform is None:
        advised = BoxCox(0.0) if known.min() > 0 else BoxCox(0.5, is_plain=True)
        warn(
            f"The response {name} is strongly skewed: its median is {median:.3g}, and "
            f"5% of its values exceed {high:.3g}. Those will rule the fit. Consider "
            f"y_transform={advised.name!r}.",
            SkewWarning,
            about=f"response {name}",
        )
    has_tail = high - median > 1.5 * (median - low) or median - low > 1.5 * (
        high - median
    )
    if (is_wild := _wild(values, _GAP_IN_TAIL if has_tail else _WILD_GAP)).any():
        warn(
            f"The response {name} is wildly out of line for {offenders(y, is_wild)}, "
            "and one such value can spoil the fit. Correct it, or mark it as missing.",
            OutlierWarning,
            about=f"response {name}",
        )


def _wild(values: Floats, gap: float) -> Booleans:
    """The few values that a wide gap parts from all the others."""
    is_known = np.isfinite(values)
    distance = np.abs(values - np.median(values[is_known]))
    known = distance[is_known]
    n = max(int(_MAX_WILD_SHARE * len(known)), 2)
    farthest = np.sort(np.partition(known, -n - 1)[-n - 1 :])
    is_apart = farthest[1:] > gap * farthest[:-1]
    is_apart &= farthest[1:] > _WILD_DEVIATIONS * 1.4826 * np.median(known)
    return is_known & (distance >= farthest[1:][is_apart].min(initial=np.inf))

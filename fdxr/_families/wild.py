"""Responses that are wildly out of line, as when a decimal point has slipped."""

import numpy as np
import xarray as xr

from fdxr._core.arrays import Booleans, Floats
from fdxr._families.observed import offenders
from fdxr._messages import warn
from fdxr.exceptions import OutlierWarning

FEWEST_VALUES = 20
# A wild value is this many robust deviations from the median, and this many times as
# far as the next value. Even t with 3 degrees of freedom seldom leaves such a gap.
_WILD_DEVIATIONS, _WILD_GAP = 10.0, 4.0
_GAP_IN_TAIL = 8.0  # A long tail has true extremes.
_MAX_WILD_SHARE = 0.02


def middle_and_tails(ordered: Floats) -> Floats:
    """The 5%, 50% and 95% points. Sorting is several times faster than np.quantile."""
    place = np.array([0.05, 0.5, 0.95]) * (len(ordered) - 1)
    below, above = ordered[place.astype(int)], ordered[np.ceil(place).astype(int)]
    return below + place % 1 * (above - below)


def is_wild(values: Floats) -> Booleans:
    """The few values that a wide gap parts from all the others."""
    known = np.sort(values[np.isfinite(values)])
    if len(known) < FEWEST_VALUES:
        return np.zeros(len(values), bool)
    low, median, high = middle_and_tails(known)
    shorter, longer = sorted([median - low, high - median])
    gap = _GAP_IN_TAIL if longer > 1.5 * shorter else _WILD_GAP
    n = max(int(_MAX_WILD_SHARE * len(known)), 2)
    ends = np.r_[known[: n + 1], known[-n - 1 :]]
    farthest = np.sort(np.abs(ends - median))[-n - 1 :]
    if not (farthest[1:] > gap * farthest[:-1]).any():
        return np.zeros(len(values), bool)
    # Where most values are equal, as for a yes/no response, nothing is wild.
    deviation = 1.4826 * np.median(np.abs(known - median)) or np.inf
    bound = np.maximum(gap * farthest[:-1], _WILD_DEVIATIONS * deviation)
    nearest = farthest[1:][farthest[1:] > bound].min(initial=np.inf)
    return np.isfinite(values) & (np.abs(values - median) >= nearest)


def warn_of_wild(y: xr.DataArray, name: str, flags: Booleans) -> None:
    if flags.any():
        warn(
            f"The response {name} is wildly out of line for {offenders(y, flags)}, "
            "and one such value can spoil the fit. Correct it, or mark it as missing.",
            OutlierWarning,
            about=f"response {name}",
        )

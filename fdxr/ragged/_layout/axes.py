"""Which dimension holds the subjects, and which variable is time."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from fdxr._blocks import in_memory
from fdxr._messages import listing, require_name
from fdxr.ragged._layout.bookkeeping import BOOKKEEPING, OBS

_SUBJECT_NAMES = ("subject", "id", "sample", "station", "profile", "trajectory")
_VERTICAL_NAMES = ("z", "depth", "altitude", "height", "air_pressure", "pressure")

Clue = Callable[[Hashable], bool]


@dataclass(frozen=True)
class Hints:
    """What the caller knows. Only ``time`` is binding."""

    time: Hashable | None = None
    subject: Hashable | None = None
    likely_time: Hashable | None = None


def find_time(
    ds: xr.Dataset,
    candidates: Sequence[Hashable],
    hints: Hints,
    recorded: Hashable | None = None,
    fallback: Hashable | None = None,
) -> Hashable:
    """The variable that is time, among those that lie along the observations."""
    candidates = [name for name in candidates if name not in BOOKKEEPING]
    if hints.time is not None:
        require_name(hints.time, candidates, "time variable")
        return hints.time
    for name in (hints.likely_time, recorded):
        if name in candidates:
            return name
    # A variable derived from time inherits its attributes, so coordinates come first.
    coordinates = [name for name in candidates if name in ds.coords]
    clues = _time_clues(ds)
    fitting = [name for name in candidates if any(clue(name) for clue in clues)]
    fitting = _narrowed(fitting, [*clues[:-1], coordinates.__contains__])
    others = [name for name in coordinates if name not in ds.dims]
    if len(fitting) == 1:
        return fitting[0]
    if not fitting and len(others) == 1:
        return others[0]
    if not fitting and fallback is not None:
        return fallback
    raise ValueError(
        "Cannot tell which variable is time. Name it with time=, among "
        f"{listing(candidates, 20)}."
    )


def find_shared_time(
    ds: xr.Dataset, subject: Hashable, obs: Hashable, hints: Hints
) -> Hashable:
    """The time of arrays of subjects by slots. The dimension stands for positions."""
    if hints.time == obs or (hints.time is None and hints.likely_time == obs):
        return obs
    shapes = ({obs}, {subject, obs})
    along = [name for name, v in ds.variables.items() if set(v.dims) in shapes]
    recorded = obs if obs in ds.variables and not _is_counter(ds[obs]) else None
    return find_time(ds, along, hints, recorded, None if obs == OBS else obs)


def find_dimensions(
    ds: xr.Dataset, hints: Hints, names: Sequence[Hashable]
) -> tuple[Hashable, Hashable]:
    """The subjects' dimension and the other, of the arrays that hold the curves."""
    if hints.time is not None:
        require_name(hints.time, [*dict.fromkeys([*ds.dims, *ds.variables])], "time")
    arrays = [n for n in names if ds.variables[n].ndim == 2] or [
        n for n, v in ds.data_vars.items() if v.ndim == 2 and n not in bounds_of(ds)
    ]
    pairs = [(a, b) for n in arrays for a, b in _both_ways(ds.variables[n].dims)]
    if not pairs:
        raise ValueError(
            "The Dataset holds no curves: it has neither counts with the attribute "
            "'sample_dimension' nor a (subject, time) variable. Make one with "
            "fdxr.from_dataframe, fdxr.from_wide or fdxr.from_lists."
        )

    def has(clue: Clue) -> Clue:
        """Whether some variable along just this dimension shows the clue."""
        return lambda dim: any(
            v.dims == (dim,) and clue(name) for name, v in ds.variables.items()
        )

    def is_named(name: Hashable | None) -> Clue:
        return lambda dim: dim == name or has(lambda other: other == name)(dim)

    def own(clue: Clue) -> Clue:
        return lambda dim: dim in ds.variables and clue(dim)

    subject, time = 0, 1
    clues: list[tuple[int, Clue]] = [
        (time, is_named(hints.time)),
        (subject, lambda dim: dim == hints.subject),
        (subject, has(lambda name: "cf_role" in ds.variables[name].attrs)),
        (time, is_named(hints.likely_time)),
        *((time, own(clue)) for clue in _time_clues(ds)),
        (time, lambda dim: str(dim).lower() in ("time", OBS)),
        (subject, lambda dim: str(dim).lower() in _SUBJECT_NAMES),
        (subject, own(lambda name: ds.variables[name].dtype.kind in "USO")),
        (subject, has(ds.data_vars.__contains__)),
        (subject, lambda dim: sum(dim == pair[0] for pair in set(pairs)) > 1),
        (time, own(lambda name: ds.variables[name].dtype.kind == "f")),
    ]
    pairs = list(dict.fromkeys(pairs))
    for side, clue in clues:
        pairs = [pair for pair in pairs if clue(pair[side])] or pairs
    if len({pair[subject] for pair in pairs}) > 1:
        raise ValueError(
            f"Cannot tell which of the dimensions {listing(pairs[0])} is time. Name it "
            "with time=, or give its coordinate the attribute axis='T'."
        )
    return pairs[0]


def bounds_of(ds: xr.Dataset) -> dict[Hashable, Hashable]:
    """Each variable of cell bounds, and the coordinate that it bounds."""
    return {
        bounds: name
        for name, variable in ds.variables.items()
        for key in ("bounds", "climatology")
        if (bounds := variable.attrs.get(key, variable.encoding.get(key))) is not None
        and bounds in ds.variables
    }


def _both_ways(dims: Sequence[Hashable]) -> list[tuple[Hashable, Hashable]]:
    return [(dims[0], dims[1]), (dims[1], dims[0])]


def _is_counter(coordinate: xr.DataArray) -> bool:
    """Whether a coordinate says no more than 0, 1, 2, ... or 1, 2, 3, ..."""
    if coordinate.ndim != 1 or coordinate.dtype.kind not in "iu":
        return False
    if {"axis", "units", "standard_name"} & set(coordinate.attrs):
        return False
    offset = in_memory(coordinate.data) - np.arange(coordinate.size)
    return bool(np.all(offset == 0) or np.all(offset == 1))


def _time_clues(ds: xr.Dataset) -> list[Clue]:
    """Signs that a variable is the ordered axis, strongest first (CF chapter 4)."""

    def attribute(key: str, *values: str) -> Clue:
        return lambda name: str(ds.variables[name].attrs.get(key)).lower() in values

    def is_dated(name: Hashable) -> bool:
        variable = ds.variables[name]
        units = variable.attrs.get("units", variable.encoding.get("units"))
        return variable.dtype.kind in "Mm" or " since " in str(units)

    vertical = [
        attribute("axis", "z"),
        attribute("positive", "up", "down"),
        attribute("standard_name", *_VERTICAL_NAMES),
        lambda name: str(name).lower() in _VERTICAL_NAMES,
    ]
    temporal = [
        attribute("axis", "t"),
        attribute("standard_name", "time"),
        lambda name: str(name).lower() == "time",
        is_dated,
    ]
    is_profile = str(ds.attrs.get("featureType")).lower() == "profile" or any(
        map(attribute("cf_role", "profile_id"), ds.variables)
    )
    return [*vertical, *temporal] if is_profile else temporal


def _narrowed(names: list[Hashable], clues: Sequence[Clue]) -> list[Hashable]:
    for clue in clues:
        names = list(filter(clue, names)) or names
    return names

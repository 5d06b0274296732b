"""Files with more than one level of structure, brought down to one.

Profiles may be grouped by station or trajectory (CF appendices H.5 and H.6), and the
World Ocean Database gives each variable a sample dimension of its own.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fdxr._blocks import in_memory
from fdxr._core.curves import rows_of
from fdxr._messages import counted, listing, warn
from fdxr.ragged._layout.axes import Hints, bounds_of, find_time, is_declared_time
from fdxr.ragged._layout.bookkeeping import read_counts, require_total
from fdxr.ragged._layout.decode import (
    default_fill,
    is_known,
    missing_outside,
    with_variables,
)
from fdxr.ragged._layout.labels import ID_ROLES, joined_labels

NESTED = ("timeseriesprofile", "trajectoryprofile")
# Marks, in its encoding, the variable that names each profile's station or trajectory.
PLATFORM = "fdxr_platform"
_PROFILE = "profile"


def has_role(ds: xr.Dataset, *roles: str) -> list[Hashable]:
    return [n for n, v in ds.variables.items() if v.attrs.get("cf_role") in roles]


def by_profile(ds: xr.Dataset, index: Hashable | None, hints: Hints) -> xr.Dataset:
    """A collection of profiles, each with the variables of its platform."""
    ds = ds.copy()
    platforms = has_role(ds, "timeseries_id", "trajectory_id")
    if index is not None:
        ds = _platforms_looked_up(ds, index)
    elif not any("sample_dimension" in v.attrs for v in ds.variables.values()):
        ds = _stacked(ds, hints)
    for name in platforms:
        del ds.variables[name].attrs["cf_role"]  # It no longer identifies a feature.
        ds.variables[name].encoding[PLATFORM] = True
    return ds.assign_attrs(featureType=_PROFILE)


def with_platform(ds: xr.Dataset, subject: Hashable) -> xr.Dataset:
    """Give each profile the label of a lone platform, and one of its own."""
    lone = {
        name: variable.squeeze().set_dims({subject: ds.sizes[subject]})
        for name, variable in ds.variables.items()
        if PLATFORM in variable.encoding and subject not in variable.dims
        if variable.size == 1
    }
    for name, variable in lone.items():
        variable.encoding = {PLATFORM: True}
        lone[name] = variable.copy()
    return with_distinct_labels(with_variables(ds, lone), subject)


def with_distinct_labels(
    ds: xr.Dataset, subject: Hashable, always: bool = False
) -> xr.Dataset:
    """Where platforms number their profiles alike, label those by both."""
    along = {n: v for n, v in ds.variables.items() if v.dims == (subject,)}
    platforms = [name for name, v in along.items() if PLATFORM in v.encoding]
    numbers = [n for n in (*has_role(ds, *ID_ROLES), subject) if n in along]
    if not numbers:
        return ds
    if not always and pd.Index(in_memory(along[numbers[0]].data)).is_unique:
        return ds
    number = along[numbers[0]].to_base_variable()
    number.attrs.pop("cf_role", None)
    name = f"{subject}_number" if numbers[0] == subject else numbers[0]
    ds = ds.drop_vars([subject], errors="ignore").assign_coords({name: number})
    parts = [in_memory(ds.variables[n].data) for n in (*platforms[:1], name)]
    if not platforms or not all(is_known(part).all() for part in parts):
        return ds
    labels = xr.Variable((subject,), joined_labels(parts), {"cf_role": "profile_id"})
    return ds.assign_coords({subject: labels})


def _platforms_looked_up(ds: xr.Dataset, index: Hashable) -> xr.Dataset:
    """The ragged form, in which an index gives each profile's platform."""
    variable = ds.variables[index]
    dim, (profile,) = variable.attrs["instance_dimension"], variable.dims
    positions = in_memory(variable.data)
    written = ~(pd.isna(positions) | (positions == default_fill(positions.dtype)))
    positions = np.where(written, positions, 0).astype(np.intp)
    if dim not in ds.dims:  # No variable describes the platforms.
        del variable.attrs["instance_dimension"]
        return ds
    if np.any((positions < 0) | (positions >= ds.sizes[dim])):
        raise ValueError(
            f"The index {index!r} is out of range: it must hold whole numbers from 0 "
            f"to {ds.sizes[dim] - 1}, the positions along {dim!r}. Mend the file."
        )
    moved = _moved(ds, dim, profile, positions, written)
    return with_variables(ds, moved).drop_vars([index])


def _moved(
    ds: xr.Dataset, old: Hashable, new: Hashable, positions: Any, found: np.ndarray
) -> dict[Hashable, xr.Variable]:
    """The variables along ``old``, taken at these positions along ``new``."""
    moved = {}
    for name, variable in ds.variables.items():
        if old in variable.dims:
            taken = variable.to_base_variable()
            taken = (taken if taken.chunks else taken.compute()).isel({old: positions})
            dims = [new if dim == old else dim for dim in taken.dims]
            taken = xr.Variable(dims, taken.data, taken.attrs, taken.encoding)
            if not found.all():
                taken = missing_outside(taken, xr.Variable((new,), found))
            moved[name] = taken
    return moved


def _stacked(ds: xr.Dataset, hints: Hints) -> xr.Dataset:
    """The multidimensional form, with one dimension for the profiles of all."""
    arrays = {
        name: variable
        for name, variable in ds.variables.items()
        if variable.dtype.kind in "iuf" and name not in bounds_of(ds)
    }
    widest = max(arrays.values(), key=lambda v: (v.ndim, v.size), default=None)
    if widest is None or widest.ndim < 3:
        return ds
    levels = _level_dimension(ds, widest.dims, hints)
    if levels is None:
        return ds
    # The platforms come first, so that the profiles of each stay together.
    first = [d for n in has_role(ds, *ID_ROLES[::2]) for d in ds.variables[n].dims]
    outer = sorted(set(widest.dims) - {levels}, key=[*first, *widest.dims].index)
    sizes = {dim: ds.sizes[dim] for dim in outer}
    stacked = {}
    for name, variable in ds.variables.items():
        if sizes.keys() & set(variable.dims):
            whole = variable.to_base_variable().set_dims(sizes | dict(variable.sizes))
            data = whole.data.reshape(-1, *whole.shape[len(sizes) :])
            dims = (_PROFILE, *whole.dims[len(sizes) :])
            stacked[name] = xr.Variable(dims, data, variable.attrs, variable.encoding)
    ds = with_variables(ds, stacked)
    return ds.isel({_PROFILE: _written_profiles(ds, levels)})


def _level_dimension(
    ds: xr.Dataset, dims: Sequence[Hashable], hints: Hints
) -> Hashable | None:
    """Of an array's dimensions, the one along which a profile runs."""
    along = [n for n, v in ds.variables.items() if v.dims and set(v.dims) <= set(dims)]
    # A station's altitude is vertical too, but lies along what describes stations.
    marks = [
        set(variable.dims)
        for name, variable in ds.variables.items()
        if variable.ndim < len(dims) and name != hints.time
        if "cf_role" in variable.attrs
        or is_declared_time(variable)
        or str(variable.attrs.get("units")).lower().startswith("degrees_")
        or variable.attrs.get("standard_name") in ("latitude", "longitude")
    ]
    free = set(dims).difference(*marks)
    along = [name for name in along if free & set(ds.variables[name].dims)]
    if hints.time in ds.variables and hints.time not in along:
        return None
    vertical = ds.variables[find_time(ds, along, hints)]
    return [dim for dim in vertical.dims if dim in free][-1]


def _written_profiles(ds: xr.Dataset, levels: Hashable) -> np.ndarray | slice:
    """All but the slots that pad a platform, which have neither date nor value."""
    dates = [
        variable
        for variable in ds.variables.values()
        if variable.dims == (_PROFILE,) and is_declared_time(variable)
    ]
    if not dates or (written := is_known(in_memory(dates[0].data))).all():
        return slice(None)
    undated = np.flatnonzero(~written)
    for array in ds.data_vars.values():
        if array.dims == (_PROFILE, levels) and array.dtype.kind == "f":
            written[undated] |= in_memory(array[undated].notnull().any([levels]).data)
    return np.flatnonzero(written)


def on_shared_rows(
    ds: xr.Dataset, counts: Sequence[Hashable], hints: Hints
) -> xr.Dataset:
    """Put the variables of several sample dimensions on that of the time.

    A subject has either a value for each of its times, or none.
    """
    dims = {ds.variables[name].attrs["sample_dimension"]: name for name in counts}
    along = [n for n, v in ds.variables.items() if v.ndim == 1 and v.dims[0] in dims]
    (obs,) = ds.variables[find_time(ds, along, hints)].dims
    main = dims.pop(obs)
    ours = read_counts(ds.variables[main], main)
    for dim, name in dims.items():
        if dim not in ds.dims:  # It counts nothing that is here.
            ds = ds.drop_vars([name])
            continue
        theirs = read_counts(ds.variables[name], name)
        require_total(theirs, name, ds.sizes[dim])
        ds = ds.drop_vars([name])
        n_differing = len(ours)
        if theirs.shape == ours.shape:
            n_differing = int(np.sum((theirs != ours) & (theirs > 0)))
        if n_differing or not theirs.any():
            ds = _without(ds, dim, obs, n_differing)
        else:
            ds = with_variables(ds, _spread(ds, dim, obs, ours, theirs))
    return ds


def _spread(
    ds: xr.Dataset, dim: Hashable, obs: Hashable, ours: np.ndarray, theirs: np.ndarray
) -> Mapping[Hashable, xr.Variable]:
    found = np.zeros(ds.sizes[obs], bool)
    found[rows_of(np.cumsum(ours) - ours, theirs)] = True
    positions = slice(None) if found.all() else np.maximum(np.cumsum(found) - 1, 0)
    return _moved(ds, dim, obs, positions, found)


def _without(
    ds: xr.Dataset, dim: Hashable, obs: Hashable, n_differing: int
) -> xr.Dataset:
    if n_differing:
        names = [name for name, v in ds.variables.items() if dim in v.dims]
        warn(
            f"Left out {listing(names)}: for {counted(n_differing, 'subject')}, the "
            f"rows along {dim!r} are not as many as those along {obs!r}, so their "
            "times are unknown. If they have a time of their own, name it with time=."
        )
    return ds.drop_dims([dim])

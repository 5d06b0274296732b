"""Put a contiguous ragged Dataset together."""

import re
import zlib
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from fdxr.ragged._layout.axes import VERTICAL_NAMES, Hints, bounds_of
from fdxr.ragged._layout.bookkeeping import (
    COUNT,
    FIRST_ROW,
    OBS,
    OWNER,
    ROWS,
    bookkeeping,
    refuse_reserved,
    whole_counts,
)
from fdxr.ragged._layout.decode import is_known
from fdxr.ragged._layout.kinds import Layout, Ragged
from fdxr.ragged._layout.labels import ID_ROLES, hash_labels, labels_of
from fdxr.ragged._layout.partition import (
    MAX_SUBJECTS,
    Partition,
    PerBlock,
    chunks_of,
    rechunked,
)
from fdxr.ragged._layout.recognise import recognise

# The part of an encoding that describes values, and not the old file's shape.
_VALUE_ENCODING = (
    *("dtype", "units", "calendar", "scale_factor", "add_offset", "_Unsigned"),
    *("_FillValue", "missing_value", "bounds", "zlib", "complevel", "shuffle"),
    "coordinates",
)
_CF_VERSION = "CF-1.11"


def to_ragged(ds: xr.Dataset, *, time: str | None = None) -> xr.Dataset:
    """The Dataset as a contiguous ragged array, from any layout.

    Of ``(subject, time)`` arrays, the slots in which no variable has a value are left
    out. Lazy data stay lazy, but those arrays are read once to count the slots.

    Parameters
    ----------
    time : str, optional
        The time variable or dimension, where that is ambiguous.

    Examples
    --------
    >>> import fdxr, numpy as np, xarray as xr
    >>> x = [[1.0, np.nan], [3.0, 4.0]]
    >>> ds = xr.Dataset({"x": (("id", "time"), x)}, {"time": [0, 10]})
    >>> ragged = ds.fdxr.to_ragged()
    >>> ragged.rowsize.values, ragged.time.values, ragged.x.values
    (array([1, 2]), array([ 0,  0, 10]), array([1., 3., 4.]))
    """
    return as_ragged(recognise(ds, Hints(time))).dataset


def as_ragged(layout: Layout) -> Ragged:
    """The layout that our constructors give, with its names and guards."""
    if not isinstance(layout, Ragged):
        partition = layout.partition(list(layout.observed.values()))
        return keep_rows(layout, partition, _filled_slots(layout, partition))
    variables = [
        layout.dataset.variables.get(n) for n in (FIRST_ROW, OWNER, layout.time)
    ]
    if not all(variable is not None and variable.chunks for variable in variables):
        layout.verify()  # Lazy guards are kept, and are checked when they are read.
    return rebuilt(layout, layout.dataset, layout.counts, keep_guards=True)


def keep_rows(layout: Layout, partition: Partition, keep: PerBlock) -> Ragged:
    """All the subjects, with the rows or slots that each block's ``keep`` marks."""
    kept = partition.collect(
        partition.map(_count_kept, layout.block_counts(partition), keep)
    )
    lengths = [int(counts.sum()) for counts in kept]
    is_ragged = isinstance(layout, Ragged)
    obs = layout.obs if is_ragged else OBS
    if not is_ragged:
        names = {*layout.dataset.variables, *layout.dataset.dims} - {layout.obs}
        refuse_reserved(names, "ds.rename({})")
    variables = {}
    for name, variable in layout.observed.items():
        row_dims = (layout.obs,) if is_ragged else (layout.subject, layout.obs)
        further = {dim: n for dim, n in variable.sizes.items() if dim not in row_dims}
        pieces = partition.map(_kept, layout.pieces(variable, partition), keep)
        data = partition.join(pieces, variable.dtype, lengths, tuple(further.values()))
        variables[name] = ((obs, *further), data, variable.attrs, variable.encoding)
    ds = layout.dataset.drop_dims([layout.obs]).assign(variables)
    ds = ds.set_coords([name for name in variables if name in layout.dataset.coords])
    return rebuilt(layout, ds, np.concatenate(kept), recounted=True)


def rebuilt(
    layout: Layout,
    ds: xr.Dataset,
    counts: np.ndarray,
    *,
    keep_guards: bool = False,
    recounted: bool = False,
) -> Ragged:
    """``ds``, which was made from the layout's Dataset, with these counts and guards.

    Unless it was ``recounted``, a lazy count variable is kept in place of ``counts``.
    """
    subject, time = layout.subject, layout.time
    (obs,) = ds.variables[time].dims
    stored = None
    if isinstance(layout, Ragged):
        stored = None if recounted else ds.variables[layout.count]
        ds = ds.drop_vars([layout.count])
    if FIRST_ROW not in ds.variables:
        ds, obs = _made_ours(ds, subject, obs), OBS
    guards = {n: ds.variables[n] for n in (FIRST_ROW, OWNER) if n in ds.variables}
    ds = assemble(ds.drop_vars(guards), counts, subject, obs, time, stored)
    if keep_guards and stored is not None and ROWS in stored.attrs:
        ds = _stamped(ds, obs, stored.attrs[ROWS])  # The labels may have changed since.
    for name, guard in guards.items():
        if keep_guards and guard.chunks and ds[name].chunks:
            ds = ds.assign_coords({name: guard.chunk(dict(ds[name].chunksizes))})
    return Ragged(ds, subject, obs, time, COUNT, counts)


def assemble(
    ds: xr.Dataset,
    counts: np.ndarray,
    subject: Hashable,
    obs: Hashable,
    time: Hashable,
    stored: xr.Variable | None = None,
) -> xr.Dataset:
    """Give counts and guards to a Dataset whose rows are grouped by subject.

    Lazy rows are cut at subject boundaries, and get lazy guards. If ``stored`` holds
    the counts lazily it takes their place, which keeps them out of the graph.
    """
    chunks = chunks_of(list(ds.variables.values()), obs)
    by_subject = () if stored is None else chunks_of([stored], subject)
    partition = Partition.following(counts, chunks, by_subject)
    data = counts
    if chunks:
        ds = rechunked(ds, {subject: partition.sizes, obs: partition.rows})
        source = stored.data if stored is not None and stored.chunks else counts
        pieces = partition.stream(partition.of_subjects(source)).map(whole_counts)
        data = partition.join(pieces, counts.dtype)
    ds = ds.assign_coords(bookkeeping(data, partition, subject, obs, time))
    ds = _stamped(ds.set_coords([time]), obs, _stamp(ds, counts, subject))
    _list_coordinates(ds, subject, obs)
    return with_true_conventions(ds, subject, time)


def _stamp(ds: xr.Dataset, counts: np.ndarray, subject: Hashable) -> str:
    """A checksum of the subjects, in their order, and of their counts."""
    checksum, labels = 0, labels_of(ds, subject)
    for start in range(0, len(counts), MAX_SUBJECTS):
        part = slice(start, start + MAX_SUBJECTS)
        checksum = zlib.crc32(counts[part].astype("<i8").data, checksum)
        if labels is not None:
            keys = hash_labels(labels[part].to_numpy())
            checksum = zlib.crc32(keys.astype("<u8").data, checksum)
    return f"{checksum:08x}"


def _stamped(ds: xr.Dataset, obs: Hashable, stamp: str) -> xr.Dataset:
    ds = ds.copy()
    for name, variable in ds.variables.items():
        if name == COUNT or (obs in variable.dims and name not in ds.coords):
            variable.attrs[ROWS] = stamp
        else:
            variable.attrs.pop(ROWS, None)
    return ds


def with_true_conventions(
    ds: xr.Dataset, subject: Hashable, time: Hashable
) -> xr.Dataset:
    """The Dataset, claiming CF only if its source did and that still holds.

    Other conventions, such as Argo's, fix a layout that it no longer has.
    """
    claimed = ds.attrs.get("Conventions")
    if claimed is None:
        return ds
    # A coordinate variable must be numeric and monotonic, and time needs an origin.
    labels, attrs = ds.indexes.get(subject), ds.variables[time].attrs
    are_ordered = labels is None or (
        labels.dtype.kind in "iufM"
        and (labels.is_monotonic_increasing or labels.is_monotonic_decreasing)
    )
    is_dated = ds.variables[time].dtype.kind in "MO" or " since " in str(
        attrs.get("units")
    )
    holds = are_ordered and (is_dated or attrs.get("axis") != "T")
    is_cf = holds and re.search(r"CF-(\d+)\.(\d+)", str(claimed))
    ds = ds.copy()
    del ds.attrs["Conventions"]
    if is_cf:  # The guards are 64-bit integers, which early versions do not allow.
        is_later = (int(is_cf[1]), int(is_cf[2])) > (1, 11)
        ds.attrs["Conventions"] = is_cf[0] if is_later else _CF_VERSION
    if ds.attrs.get("Conventions") != claimed:
        ds.attrs.setdefault("source_conventions", claimed)
    return ds


def _made_ours(ds: xr.Dataset, subject: Hashable, obs: Hashable) -> xr.Dataset:
    """A Dataset from elsewhere with our name for the rows, and fit to be written."""
    names = {*ds.variables, *ds.dims} - {obs}
    refuse_reserved(names, "ds.rename({})")
    ds = ds.copy() if obs == OBS else ds.swap_dims({obs: OBS}).copy()
    for variable in ds.variables.values():
        if OBS in variable.dims:
            old = variable.encoding
            variable.encoding = {key: old[key] for key in _VALUE_ENCODING if key in old}
    ds.encoding = {}
    variables = ds.variables.items()
    return ds.set_coords(
        [n for n, v in variables if v.dims == (subject,) and _locates(v)]
    )


def _list_coordinates(ds: xr.Dataset, subject: Hashable, obs: Hashable) -> None:
    """Have each variable along the rows name its subject's position too, in place.

    xarray would write only the coordinates that lie along a variable's own dimensions.
    """
    auxiliary = {name: ds.variables[name] for name in ds.coords if name not in ds.dims}
    places = [n for n, v in auxiliary.items() if v.dims == (subject,) and _locates(v)]
    along = [name for name, v in auxiliary.items() if v.dims == (obs,)]
    not_data = {*ds.coords, *bounds_of(ds)}
    for name, variable in ds.variables.items():
        old = str(variable.encoding.pop("coordinates", "")).split()
        listed = [*(n for n in old if n in auxiliary and n not in along), *places]
        is_data = obs in variable.dims and name not in not_data
        if is_data and listed and "coordinates" not in variable.attrs:
            names = dict.fromkeys(map(str, [*listed, *along]))
            variable.encoding["coordinates"] = " ".join(names)


def _locates(variable: xr.Variable) -> bool:
    """Whether a variable says which feature this is, or where or when (CF 9.5)."""
    attrs = variable.attrs
    return (
        attrs.get("cf_role") in ID_ROLES
        or attrs.get("axis") in ("X", "Y", "T")
        or attrs.get("standard_name") in ("latitude", "longitude", "time")
    )


def _filled_slots(layout: Layout, partition: Partition) -> PerBlock:
    """Where some variable, other than time and its kin, has a value."""
    ds = layout.dataset
    arrays = {
        name: variable
        for name, variable in layout.observed.items()
        if layout.subject in variable.dims and name not in bounds_of(ds)
    }
    values = [v for n, v in arrays.items() if n not in ds.coords and n != layout.time]
    variables = [ds.variables[layout.time], *(values or arrays.values())]
    return partition.map(_filled, *(layout.pieces(v, partition) for v in variables))


def _filled(time: np.ndarray, *arrays: np.ndarray) -> np.ndarray:
    filled = np.zeros(arrays[0].shape[:2], bool)
    for array in arrays:
        known = is_known(array).any(axis=tuple(range(2, array.ndim)))
        # Where there is no time, whole numbers and flags are padding.
        filled |= known & ~pd.isna(time) if array.dtype.kind in "iubU" else known
    return filled


def _count_kept(counts: np.ndarray, keep: np.ndarray) -> np.ndarray:
    before = np.concatenate([[0], np.cumsum(keep)])
    return np.diff(before[np.cumsum(counts)], prepend=0)


def _kept(values: np.ndarray, keep: np.ndarray) -> np.ndarray:
    return np.broadcast_to(values, keep.shape + values.shape[keep.ndim :])[keep]


def mark_time_series(ds: xr.Dataset, subject: str, time: str) -> None:
    """Give a new Dataset the marks by which CF readers know its layout, in place.

    It does not claim the conventions, which also ask for positions and dates.
    """
    is_profile = time.lower() in VERTICAL_NAMES
    ds.attrs["featureType"] = "profile" if is_profile else "timeSeries"
    role = "profile_id" if is_profile else "timeseries_id"
    ds.variables[subject].attrs["cf_role"] = role
    if ds.variables[time].dtype.kind == "M" or time.lower() == "time":
        ds.variables[time].attrs["axis"] = "T"

"""Put a contiguous ragged Dataset together."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from fdxr.ragged._layout.axes import Hints, bounds_of
from fdxr.ragged._layout.bookkeeping import (
    COUNT,
    FIRST_ROW,
    OBS,
    OWNER,
    bookkeeping,
    refuse_reserved,
    whole_counts,
)
from fdxr.ragged._layout.decode import is_known
from fdxr.ragged._layout.kinds import Layout, Ragged
from fdxr.ragged._layout.partition import Partition, PerBlock, chunks_of, rechunked
from fdxr.ragged._layout.recognise import recognise

# The part of an encoding that describes values, and not the old file's shape.
_VALUE_ENCODING = (
    *("dtype", "units", "calendar", "scale_factor", "add_offset", "_Unsigned"),
    *("_FillValue", "missing_value", "bounds", "zlib", "complevel", "shuffle"),
)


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
        ds, obs = _made_ours(ds, obs), OBS
    guards = {n: ds.variables[n] for n in (FIRST_ROW, OWNER) if n in ds.variables}
    ds = assemble(ds.drop_vars(guards), counts, subject, obs, time, stored)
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
    return ds.set_coords([time])


def _made_ours(ds: xr.Dataset, obs: Hashable) -> xr.Dataset:
    """A Dataset from elsewhere with our name for the rows, and fit to be written."""
    names = {*ds.variables, *ds.dims} - {obs}
    refuse_reserved(names, "ds.rename({})")
    ds = ds.copy() if obs == OBS else ds.swap_dims({obs: OBS}).copy()
    for variable in ds.variables.values():
        if OBS in variable.dims:
            old = variable.encoding
            variable.encoding = {key: old[key] for key in _VALUE_ENCODING if key in old}
    ds.encoding = {}
    return ds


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
        # Whole numbers cannot be missing: where there is no time, they are padding.
        filled |= known & ~pd.isna(time) if array.dtype.kind in "iub" else known
    return filled


def _count_kept(counts: np.ndarray, keep: np.ndarray) -> np.ndarray:
    before = np.concatenate([[0], np.cumsum(keep)])
    return np.diff(before[np.cumsum(counts)], prepend=0)


def _kept(values: np.ndarray, keep: np.ndarray) -> np.ndarray:
    return np.broadcast_to(values, keep.shape + values.shape[keep.ndim :])[keep]


def mark_time_series(ds: xr.Dataset, subject: str, time: str) -> None:
    """Declare a new Dataset a collection of time series, in place."""
    ds.attrs.update(Conventions="CF-1.11", featureType="timeSeries")
    ds.variables[subject].attrs["cf_role"] = "timeseries_id"
    ds.variables[time].attrs["axis"] = "T"

"""Files in any CF layout as one ragged Dataset, in memory or lazily."""

import dataclasses
import functools
import numbers
import uuid
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from fdxr._blocks import in_memory
from fdxr._messages import require_name
from fdxr.ragged._files.one_file import Paths, expand, open_file, unreadable
from fdxr.ragged._layout.assemble import as_ragged, assemble
from fdxr.ragged._layout.axes import Hints
from fdxr.ragged._layout.bookkeeping import BOOKKEEPING, COUNT, OBS
from fdxr.ragged._layout.kinds import Ragged
from fdxr.ragged._layout.labels import (
    labels_of,
    lazy_labels,
    require_distinct,
    with_labels,
)
from fdxr.ragged._layout.partition import MAX_ROWS, MAX_SUBJECTS, Partition
from fdxr.ragged._layout.recognise import locate, recognise, with_attribute

Chunks = int | str | Mapping[str, Any] | None


def open_dataset(
    path: Paths, chunks: Chunks = None, time: str | None = None
) -> xr.Dataset:
    """Open netCDF or Zarr, in any of the four CF layouts, as a ragged Dataset.

    Parameters
    ----------
    path : path, pattern such as ``"data/*.nc"``, or list of them
        Several files open as one. Each holds its own subjects.
    chunks : int, dict or "auto", optional
        Without it the data are read into memory. With it they stay lazy, in chunks
        that end at subject boundaries: of about this many observations or, with
        ``{dimension: size}``, of that size along the subjects, the observations or any
        further dimension. No chunk passes 300,000 observations or 65,536 subjects,
        unless one subject does.
    time : str, optional
        The time variable. By default it is found from the CF attributes: time for
        time series and trajectories, and the vertical coordinate for profiles.

    Returns
    -------
    Dataset
        A contiguous ragged array, with the subjects and rows in the file's order.

    Examples
    --------
    >>> import fdxr, pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "curves.nc")
    ...     fdxr.from_lists([[0, 2], [1]], x=[[5, 7], [1]]).to_netcdf(path)
    ...     fdxr.open_dataset(path).rowsize.values
    array([2, 1])
    """
    sizes = _chunk_sizes(chunks)
    files: list[xr.Dataset] = []
    try:
        parts, names = [], expand(path)
        for name in names:
            files.append(open_file(name))
            parts.append(_read(files[-1], name, sizes, Hints(time)))
        ds = parts[0].dataset if len(parts) == 1 else _joined(parts, names)
    except BaseException:
        _close(files)
        raise
    # Lazy data keep their files open. Closing and reopening one that xarray also has
    # open can crash the netCDF library.
    if sizes is None:
        _close(files)
    ds.set_close(functools.partial(_close, files))
    return ds


def _close(files: Sequence[xr.Dataset]) -> None:
    for file in files:
        file.close()


def _chunk_sizes(chunks: Chunks) -> dict[str, int] | None:
    """The chunk sizes that the user chose, by dimension. Negative means whole."""
    if chunks is None:
        return None
    given: Mapping[str, Any] = chunks if isinstance(chunks, Mapping) else {OBS: chunks}
    sizes = {dim: size for dim, size in given.items() if size not in ("auto", None)}
    for size in sizes.values():
        if not isinstance(size, numbers.Integral) or size == 0 or size < -1:
            raise ValueError(
                "chunks must be a positive number of observations, 'auto', or a dict "
                f"of such sizes by dimension; got {chunks!r}."
            )
    return sizes


def _read(
    ds: xr.Dataset, name: str, sizes: Mapping[str, int] | None, hints: Hints
) -> Ragged:
    if sizes is not None:
        ds = _chunked(ds, sizes, hints)
    else:
        try:
            ds = ds.compute()
        except (OSError, RuntimeError) as error:
            raise unreadable(name, error) from error
    layout = as_ragged(recognise(ds, hints))
    ds = layout.dataset
    indexes = {
        dim: (dim, in_memory(variable.data), variable.attrs, variable.encoding)
        for dim, variable in ds.variables.items()
        if variable.dims == (dim,) and dim not in (*ds.xindexes, layout.obs)
    }
    return dataclasses.replace(layout, dataset=ds.assign_coords(indexes))


def _chunked(ds: xr.Dataset, sizes: Mapping[str, int], hints: Hints) -> xr.Dataset:
    """The file as dask arrays, each chunk of which is one read for one block."""
    for dim in sizes:
        require_name(dim, [*dict.fromkeys([*ds.dims, OBS])], "dimension")
    token = uuid.uuid4().hex  # A file that is written again must not look the same.
    along: dict[Hashable, Any]
    index = with_attribute(ds, "instance_dimension")
    if index is not None and ds.variables[index].ndim == 1:
        (obs,) = ds.variables[index].dims
        subject = ds.variables[index].attrs["instance_dimension"]
        along = {obs: sizes.get(str(obs), sizes.get(OBS, MAX_ROWS))}
        along[subject] = MAX_SUBJECTS
    else:
        layout = locate(ds.chunk(token=token), hints)
        subject, obs, is_ragged = layout.subject, layout.obs, isinstance(layout, Ragged)
        rows = sizes.get(str(obs) if is_ragged and obs in sizes else OBS)
        partition = Partition.between(
            layout.counts,
            _evenly(int(layout.counts.sum()), rows),
            _evenly(layout.n_subjects, sizes.get(str(subject))),
        )
        spare = ds.sizes[obs] - sum(partition.rows)
        rows_and_spare = (*partition.rows, spare) if spare else partition.rows
        along = {subject: partition.sizes, obs: rows_and_spare if is_ragged else -1}
    objects = {d for v in ds.variables.values() if v.dtype == object for d in v.dims}
    default = {dim: -1 if dim in objects else "auto" for dim in ds.dims}
    chunks = {dim: along.get(dim, sizes.get(str(dim), default[dim])) for dim in ds.dims}
    return ds.chunk(chunks, token=token)


def _evenly(total: int, size: int | None) -> list[int]:
    return [] if size is None or size < 0 else [size] * (total // size)


def _joined(parts: Sequence[Ragged], names: Sequence[str]) -> xr.Dataset:
    """The subjects of all the files, one file after another."""
    first = parts[0]
    subject, obs = first.subject, first.obs
    for part, name in zip(parts, names, strict=True):
        part.verify()
        if difference := _difference(first, part):
            raise ValueError(
                f"{names[0]!r} and {name!r} cannot open as one: they differ in "
                f"{difference}. Open them one by one, and make them agree."
            )
    datasets = [_without_index(part) for part in parts]
    options: dict[str, Any] = {
        "data_vars": "minimal",
        "coords": "minimal",
        "compat": "equals",
        "join": "exact",
    }
    try:
        subjects = xr.concat(
            [ds.drop_dims([obs]) for ds in datasets], subject, **options
        )
        rows = xr.concat([ds.drop_dims([subject]) for ds in datasets], obs, **options)
    except ValueError as error:
        raise ValueError(f"The files cannot open as one: {error}") from error
    # The first file's packing need not suit the values of the others.
    ds = subjects.merge(rows, compat="override").drop_encoding()
    ds = with_labels(ds, subject)
    require_distinct(labels_of(ds, subject), f"Across the files, {subject!r}")
    counts = np.concatenate([part.counts for part in parts])
    stored = ds.variables[COUNT]
    return assemble(ds.drop_vars(BOOKKEEPING), counts, subject, obs, first.time, stored)


def _without_index(part: Ragged) -> xr.Dataset:
    """A file's Dataset with its labels as they are stored, so that they stay lazy."""
    ds, subject = part.dataset, part.subject
    if subject not in ds.xindexes:
        return ds
    labels, lazy = ds.variables[subject], lazy_labels(ds, subject)
    variable = ((subject,), labels.values if lazy is None else lazy, labels.attrs)
    return ds.drop_vars([subject]).assign_coords(
        xr.Coordinates({subject: variable}, {})
    )


def _difference(first: Ragged, other: Ragged) -> str | None:
    """What keeps two files from being joined, if anything."""
    ours, theirs = ((p.subject, p.obs, p.time) for p in (first, other))
    if ours != theirs:
        return f"their names for subject, rows and time, {ours} and {theirs}"
    if (first.axis.kind, first.axis.calendar) != (other.axis.kind, other.axis.calendar):
        return f"their kind of time or calendar in {first.time!r}"
    for name, variable in first.dataset.variables.items():
        if name in other.dataset.variables:
            units = [v.attrs.get("units") for v in (variable, other.dataset[name])]
            if units[0] != units[1]:
                return f"the units of {name!r}, {units[0]!r} and {units[1]!r}"
    return None

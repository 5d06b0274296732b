"""The subjects of several files, one file after another."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from fdxr._blocks import in_memory
from fdxr._messages import listing, warn
from fdxr.ragged._layout.assemble import assemble
from fdxr.ragged._layout.axes import bounds_of, is_declared_time
from fdxr.ragged._layout.bookkeeping import BOOKKEEPING, COUNT
from fdxr.ragged._layout.kinds import Ragged
from fdxr.ragged._layout.labels import (
    labels_of,
    lazy_labels,
    require_distinct,
    with_labels,
)
from fdxr.ragged._layout.nested import PLATFORM, has_role, with_distinct_labels
from fdxr.ragged._units import RANGES, in_units

# Each file's variable of one name. None where the file lacks it.
Pieces = list[xr.Variable | None]


def joined(parts: Sequence[Ragged], files: Sequence[str]) -> xr.Dataset:
    """One Dataset, in the first file's units. What a file lacks is missing."""
    first = parts[0]
    subject, obs = first.subject, first.obs
    for part, file in zip(parts, files, strict=True):
        part.verify()
        if difference := _difference(first, part):
            raise _disagreement(files[0], file, difference)
    datasets = [_without_index(part).drop_vars(BOOKKEEPING[1:]) for part in parts]
    datasets = _labelled_alike(datasets, subject)
    variables, lost = {}, []
    for name in dict.fromkeys(name for ds in datasets for name in ds.variables):
        pieces = _in_one_unit(datasets, files, name)
        given = [piece for piece in pieces if piece is not None]
        dims = given[0].dims
        if obs in dims or subject in dims:
            dim = obs if obs in dims else subject
        elif all(piece.equals(given[0]) for piece in given):
            variables[name] = given[0]
            continue
        elif dims == (name,):
            raise _disagreement(files[0], "the others", f"the values of {name!r}")
        elif dims:
            lost.append(name)
            continue
        else:  # Such as a station's position: it describes each of the file's subjects.
            dim = subject
        variables[name] = _concatenated(pieces, dim, [ds.sizes[dim] for ds in datasets])
    if lost:
        warn(
            f"Left out {listing(lost)}, for differing between the files without "
            "belonging to subjects. Open a file by itself to have them."
        )
    names = {name for ds in datasets for name in ds.coords}
    coords = {name: variables.pop(name) for name in list(variables) if name in names}
    ds = xr.Dataset(variables, xr.Coordinates(coords, {}), first.dataset.attrs)
    if len(set(files)) == len(files) and subject in ds.variables:
        ds = _relabelled(ds, subject)
    (subject,) = ds.variables[COUNT].dims
    ds = with_labels(ds, subject)
    require_distinct(labels_of(ds, subject), f"Across the files, {subject!r}")
    indexes = {n: ds.variables[n] for n in ds.dims if n in ds.coords and n != subject}
    ds = ds.assign_coords({n: v.compute() for n, v in indexes.items() if n != obs})
    counts = np.concatenate([part.counts for part in parts])
    stored = ds.variables[COUNT]
    return assemble(ds.drop_vars([COUNT]), counts, subject, obs, first.time, stored)


def _disagreement(one: str, other: str, difference: str) -> ValueError:
    return ValueError(
        f"{one!r} and {other!r} cannot open as one: they differ in {difference}. Open "
        "them one by one, and make them agree."
    )


def _difference(first: Ragged, other: Ragged) -> str | None:
    """What keeps two files from being joined, if anything."""
    ours, theirs = ((p.subject, p.obs, p.time) for p in (first, other))
    if ours != theirs:
        return f"their names for subject, rows and time, {ours} and {theirs}"
    if (first.axis.kind, first.axis.calendar) != (other.axis.kind, other.axis.calendar):
        return f"their kind of time or calendar in {first.time!r}"
    if len({each.subject in each.dataset.coords for each in (first, other)}) > 1:
        return "whether their subjects have labels"
    return None


def _without_index(part: Ragged) -> xr.Dataset:
    """A file's Dataset with its labels as they are stored, so that they stay lazy."""
    ds, subject = part.dataset, part.subject
    if subject not in ds.xindexes:
        return ds
    labels, lazy = ds.variables[subject], lazy_labels(ds, subject)
    variable = ((subject,), labels.values if lazy is None else lazy, labels.attrs)
    unindexed = xr.Coordinates({subject: variable}, {})
    return ds.drop_vars([subject]).assign_coords(unindexed)


def _in_one_unit(
    datasets: Sequence[xr.Dataset], files: Sequence[str], name: Hashable
) -> Pieces:
    """Each file's variable, in the units and direction of the first that has it."""
    pieces: Pieces = []
    first, target, origin = None, {}, ""
    for ds, file in zip(datasets, files, strict=True):
        if name not in ds.variables:
            pieces.append(None)
            continue
        piece = ds.variables[name].to_base_variable()
        attrs = ds.variables[bounds_of(ds).get(name, name)].attrs
        if first is None:
            first, target, origin = piece, attrs, file
        if set(piece.dims) != set(first.dims) or _kind(piece) != _kind(first):
            raise _disagreement(origin, file, f"the dimensions or the type of {name!r}")
        units = target.get("units"), attrs.get("units")
        difference = f"the units of {name!r}, {units[0]!r} and {units[1]!r}"
        if units.count(None) == 1 and _kind(piece) == "number":
            raise _disagreement(origin, file, difference)
        own, piece.attrs = piece.attrs, attrs
        try:
            converted = in_units(piece, name, target, "the first file's")
        except ValueError:
            raise _disagreement(origin, file, difference) from None
        piece.attrs = own
        pieces.append(converted)
    return pieces


def _kind(variable: xr.Variable) -> str:
    kind = variable.dtype.kind
    return "number" if kind in "iufb" else "text" if kind in "OUT" else kind


def _concatenated(pieces: Pieces, dim: Hashable, lengths: Sequence[int]) -> xr.Variable:
    """The pieces end to end, padded along their further dimensions."""
    given = [piece for piece in pieces if piece is not None]
    first = given[0]
    further = {d: max(p.sizes[d] for p in given) for d in first.dims if d != dim}
    whole = []
    for piece, length in zip(pieces, lengths, strict=True):
        sizes = {dim: length, **further}
        if piece is None or piece.size == 0:
            piece = _all_missing(first, sizes)
        for short, size in further.items():
            if gap := size - piece.sizes[short]:
                padding = _all_missing(piece, {**piece.sizes, short: gap})
                piece = xr.Variable.concat([piece, padding], short)
        whole.append(piece.set_dims(sizes))
    result = xr.Variable.concat(whole, dim, combine_attrs="drop")
    result.attrs = {
        key: value
        for key, value in first.attrs.items()
        if key not in RANGES
        or all(np.array_equal(value, piece.attrs.get(key, ())) for piece in given)
    }
    # The first file's packing need not suit the values of the others.
    kept = ("coordinates", "bounds", PLATFORM)
    result.encoding = {k: v for k, v in first.encoding.items() if k in kept}
    return result


def _all_missing(like: xr.Variable, sizes: Mapping[Hashable, int]) -> xr.Variable:
    dtype, kind = like.dtype, _kind(like)
    if kind == "number":
        dtype = np.result_type(dtype, np.float32)
    fill = np.array({"number": np.nan, "text": ""}.get(kind, "NaT"), dtype)
    missing = xr.Variable((), fill)
    missing = missing if like.chunks is None else missing.chunk()
    return missing.set_dims(dict(sizes))


def _has_platform(ds: xr.Dataset) -> bool:
    return any(PLATFORM in variable.encoding for variable in ds.variables.values())


def _labelled_alike(datasets: list[xr.Dataset], subject: Hashable) -> list[xr.Dataset]:
    """If some files' profiles are labelled by their platform too, label all so."""
    if not all(_has_platform(ds) and subject in ds.variables for ds in datasets):
        return datasets
    are_text = [_kind(ds.variables[subject]) == "text" for ds in datasets]
    return [
        with_distinct_labels(ds, subject, always=any(are_text) and not is_text)
        for ds, is_text in zip(datasets, are_text, strict=True)
    ]


def _relabelled(ds: xr.Dataset, subject: Hashable) -> xr.Dataset:
    """Tell apart the profiles that different platforms have labelled alike."""
    if pd.Index(in_memory(ds.variables[subject].data)).is_unique:
        return ds
    if _has_platform(ds) and is_declared_time(ds.variables[subject]):
        return ds.rename_dims({subject: "profile"})  # Stations may share their dates.
    if _has_platform(ds):
        return with_distinct_labels(ds, subject)
    # A glider may write each dive to a file, with the same label in all of them.
    dives = ds.variables.get("profile_id")
    if (
        dives is not None
        and dives.dims == (subject,)
        and subject in has_role(ds, "trajectory_id")
    ):
        platform = ds.variables[subject].copy(deep=False)
        platform.attrs, platform.encoding = {}, {PLATFORM: True}
        ds = ds.drop_vars([subject]).assign({f"{subject}_name": platform})
        ds = ds.assign_coords({subject: dives.compute()})
        return with_distinct_labels(ds, subject)
    return ds

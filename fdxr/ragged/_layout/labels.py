"""Subjects' labels: where they are, that they differ, and their hashes."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fdxr._blocks import Array, in_memory
from fdxr._core.arrays import Keys
from fdxr._core.curves import scramble
from fdxr._messages import listing
from fdxr.ragged._layout.decode import default_fill, is_known
from fdxr.ragged._layout.partition import Partition, PerBlock

ID_ROLES = ("timeseries_id", "profile_id", "trajectory_id")
_SOURCE = "fdxr_labels"


@dataclass(frozen=True)
class LabelSource:
    """Where an index was read from, kept in its encoding.

    xarray holds an index in memory. Workers read the labels from here instead, so that
    they need not travel in every graph.
    """

    labels: pd.Index
    lazy: Array

    def __deepcopy__(self, memo: object) -> "LabelSource":
        return self


def with_labels(ds: xr.Dataset, subject: Hashable) -> xr.Dataset:
    """The Dataset with an index of labels, from the CF identifier if it has none."""
    if subject in ds.xindexes:
        return ds
    names = [
        name
        for name, v in ds.variables.items()
        if v.dims == (subject,)
        and (name == subject or v.attrs.get("cf_role") in ID_ROLES)
    ]
    if not names:
        return ds
    name = subject if subject in names else names[0]
    variable = ds.variables[name]
    values = in_memory(variable.data)
    if name == subject:
        labels = xr.Variable((subject,), values, variable.attrs, variable.encoding)
    elif not is_known(values).all() or np.any(values == default_fill(values.dtype)):
        return ds  # The file keeps room for subjects to come: go by position.
    else:
        labels, ds = xr.Variable((subject,), values), ds.set_coords([name])
    ds = ds.assign_coords({subject: labels})
    if variable.chunks:
        source = LabelSource(ds.indexes[subject], variable.data)
        ds.variables[subject].encoding[_SOURCE] = source
    return ds


def lazy_labels(ds: xr.Dataset, subject: Hashable) -> Array | None:
    """The labels as they can be read from their file, unless they have changed."""
    source = ds.variables[subject].encoding.get(_SOURCE)
    if source is None or not source.labels.equals(labels_of(ds, subject)):
        return None
    return source.lazy


def labels_of(ds: xr.Dataset | xr.DataArray, subject: Hashable) -> pd.Index | None:
    """The labels along the subject dimension, if it has any."""
    if subject in ds.xindexes:
        return ds.xindexes[subject].to_pandas_index()
    if subject in ds.coords:
        return pd.Index(in_memory(ds.coords[subject].data))
    return None


def joined_labels(parts: Sequence[np.ndarray]) -> np.ndarray:
    """One label from several, such as "5900865_12" from a float and a cycle."""
    columns = [pd.Series(part).convert_dtypes().astype(str) for part in parts]
    n_distinct = len(pd.concat(columns, axis=1).drop_duplicates())
    separator = "_"
    while True:  # ("a_b", "c") and ("a", "b_c") must stay apart.
        labels = columns[0].str.cat(columns[1:], sep=separator)
        if labels.nunique() == n_distinct:
            return labels.to_numpy(object)
        separator = "|" if separator == "_" else f"<{separator}>"


def require_distinct(labels: pd.Index | None, what: str) -> None:
    if labels is None:
        return
    if labels.dtype.kind in "iu" and not labels.is_monotonic_increasing:
        ordered = np.sort(labels.to_numpy())  # in a quarter of a hash table's memory
        repeated = pd.unique(ordered[1:][ordered[1:] == ordered[:-1]])
    elif labels.is_unique:
        return
    else:
        repeated = labels[labels.duplicated()].unique()
    if len(repeated):
        raise ValueError(
            f"{what} has duplicate labels: {listing(repeated)}. Give each subject a "
            "label of its own, for example with assign_coords."
        )


def labels_by_block(
    ds: xr.Dataset, subject: Hashable, partition: Partition, lazy: bool
) -> PerBlock:
    """Each block's labels or, if there are none, its positions."""
    labels = labels_of(ds, subject)
    pieces: PerBlock
    if labels is None:
        pieces = partition.subject_ranges()
    elif lazy and (stored := lazy_labels(ds, subject)) is not None:
        pieces = partition.of_subjects(stored)
    else:
        values = labels.to_numpy()
        pieces = [values[span.start : span.stop] for span in partition.subject_ranges()]
        pieces = list(map(_compact, pieces)) if lazy else pieces
    return partition.stream(pieces) if lazy else pieces


def _compact(labels: np.ndarray) -> np.ndarray | range:
    """Evenly spaced integers as a range, which takes no room in a graph."""
    if labels.dtype.kind == "i" and len(labels) > 1:
        step = int(labels[1]) - int(labels[0])
        if np.all(np.diff(labels) == step):
            return range(labels[0], int(labels[-1]) + step, step)
    return labels


def hash_labels(labels: Any) -> Keys:
    """A hash that depends on a label's value alone, not on its dtype or process."""
    if isinstance(labels, range):
        labels = np.arange(labels.start, labels.stop, labels.step)
    if labels.dtype == object:
        labels = (
            pd.Index(labels, object, tupleize_cols=False).infer_objects().to_numpy()
        )
    kind = labels.dtype.kind
    if kind in "iub":
        bits = labels.astype(np.int64)
    elif kind == "f":
        labels = labels.astype(np.float64)
        whole = (labels == np.floor(labels)) & (np.abs(labels) < 2**63)
        as_integer = np.where(whole, labels, 0).astype(np.int64)
        bits = np.where(whole, as_integer, labels.view(np.int64))
    elif kind in "Mm":
        bits = labels.astype(f"{kind}8[us]").view(np.int64)
    else:
        if pd.api.types.infer_dtype(labels, skipna=False) != "string":
            labels = pd.Index(labels, tupleize_cols=False).map(str).to_numpy()
        bits = pd.util.hash_array(labels.astype(object), categorize=False)
    return scramble(bits.view(np.uint64))

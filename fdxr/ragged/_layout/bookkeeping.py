"""The counts of a ragged Dataset, and the two coordinates that guard them.

xarray does not know that ``rowsize`` ties subjects to rows, so it can move one without
the other. ``rowstart`` moves with the subjects and ``rowowner`` with the rows: after
either has moved, they no longer agree with the counts.
"""

import functools
from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
import xarray as xr

from fdxr._blocks import Array, in_memory
from fdxr._messages import counted, require_name
from fdxr.ragged._layout.decode import default_fill
from fdxr.ragged._layout.partition import Partition, PerBlock

OBS = "obs"
COUNT = "rowsize"
FIRST_ROW = "rowstart"
OWNER = "rowowner"
BOOKKEEPING = (COUNT, FIRST_ROW, OWNER)
RESERVED = (OBS, *BOOKKEEPING)
# The attribute of the counts that names the time coordinate.
TIME_NAME = "fdxr_time"
# The attribute, of the counts and of each variable along the rows, that says which
# subjects' rows these are. xarray hands it on to whatever is computed from them.
ROWS = "fdxr_rows"

REMEDY = (
    "Plain isel, sel, sortby, where, dropna, concat and merge move subjects without "
    "their observations, or the reverse. Go back to the Dataset as it was, and use "
    "ds.fdxr.isel or ds.fdxr.sel to choose or order subjects and ds.fdxr.where to "
    "choose observations."
)

CROSSED = (
    "xarray pairs every subject with every observation when the two meet. To give each "
    "observation its own subject's value, use ds.fdxr.broadcast; to choose subjects or "
    "observations, ds.fdxr.isel or ds.fdxr.where."
)


def require_variable(ds: xr.Dataset, name: Hashable) -> None:
    """Refuse a name that is not that of one of the user's variables."""
    require_name(name, [n for n in ds.variables if n not in BOOKKEEPING], "variable")


def refuse_reserved(
    names: Collection[Hashable], how: str, also: Collection[str] = ()
) -> None:
    """Refuse a user's name that is one of ours. ``how`` has ``{}`` for the mapping."""
    if taken := [name for name in (*also, *RESERVED) if name in names]:
        mapping = {name: f"{name}_" for name in taken}
        raise ValueError(
            f"A ragged Dataset needs the name {taken[0]!r} for itself. Rename yours "
            f"first: {how.format(mapping)}."
        )


def bookkeeping(
    counts: Array,
    partition: Partition,
    subject: Hashable,
    obs: Hashable,
    time: Hashable,
) -> dict[str, xr.Variable]:
    """The counts and their guards, lazy if the counts are."""
    pieces = partition.of_subjects(counts)
    first_rows = partition.map(_first_rows, pieces, partition.row_ranges())
    owners = partition.map(_owners, pieces, partition.subject_ranges())
    return {
        COUNT: xr.Variable(
            (subject,),
            counts,
            {
                "long_name": "number of observations",
                "sample_dimension": str(obs),
                TIME_NAME: str(time),
            },
        ),
        FIRST_ROW: xr.Variable(
            (subject,),
            partition.join(first_rows, np.int64),
            {"long_name": "position of the first observation"},
        ),
        OWNER: xr.Variable(
            (obs,),
            partition.join(
                owners, _position_type(sum(partition.sizes)), partition.rows
            ),
            {"long_name": "position of the subject observed"},
        ),
    }


def read_counts(variable: xr.Variable, name: Hashable) -> np.ndarray:
    """The counts in memory, once they are known to be counts."""
    counts = whole_counts(in_memory(variable.data))
    if counts.dtype.kind != "i" or counts.min(initial=0) < 0:
        raise ValueError(
            f"The counts {name!r} must be whole numbers, none of them negative. If "
            f"they were: {REMEDY}"
        )
    return counts


def require_total(counts: np.ndarray, name: Hashable, n_rows: int) -> None:
    if counts.max(initial=0) > n_rows or counts.sum() != n_rows:
        raise ValueError(
            f"The counts {name!r} add up to {counts.sum(dtype=float):.0f}, but there "
            f"{'is' if n_rows == 1 else 'are'} {counted(n_rows, 'observation')}. "
            + REMEDY
        )


def require_same_rows(ds: xr.Dataset, count: Hashable) -> None:
    """Refuse a variable that was computed from the rows of another Dataset."""
    counts = ds.variables[count]
    ours = counts.attrs.get(ROWS)
    for name, variable in ds.variables.items() if ours else ():
        is_per_subject = counts.dims[0] in variable.dims  # xarray matches their labels.
        if (
            variable.ndim
            and not is_per_subject
            and variable.attrs.get(ROWS, ours) != ours
        ):
            raise ValueError(
                f"{name!r} was computed from a Dataset with other subjects, or in "
                "another order, and xarray assigned its rows by position. Compute it "
                "from this Dataset. If its rows do match, assign its .values instead."
            )


def whole_counts(counts: np.ndarray) -> np.ndarray:
    """Signed integers where possible. A count that is missing means no rows."""
    if counts.dtype.kind == "f":
        counts = np.where(np.isnan(counts), 0, counts)
        if not np.all((counts == np.floor(counts)) & (np.abs(counts) < 2**53)):
            return counts
    elif counts.dtype.kind == "i" and counts.min(initial=0) < 0:
        return np.where(counts == default_fill(counts.dtype), 0, counts)
    return counts.astype(np.int64) if counts.dtype.kind in "fu" else counts


def guarded(counts: PerBlock, partition: Partition, ds: xr.Dataset) -> PerBlock:
    """Each block's counts, once they agree with the guards that the Dataset has."""
    checks: list[tuple[str, Any, Any, list[range]]] = [
        (FIRST_ROW, _first_rows, partition.of_subjects, partition.row_ranges()),
        (OWNER, _owners, partition.of_rows, partition.subject_ranges()),
    ]
    for name, expect, cut, ranges in checks:
        if name in ds.variables:
            check = functools.partial(_check, expect)
            counts = partition.map_in_threads(
                check, counts, ranges, cut(ds.variables[name].data)
            )
    return counts


def _check(expect: Any, counts: np.ndarray, span: range, found: Any) -> np.ndarray:
    if not np.array_equal(expect(counts, span), found):
        raise ValueError(
            f"The subjects and their observations are no longer in step. {REMEDY}"
        )
    return counts


def _first_rows(counts: np.ndarray, rows: range) -> np.ndarray:
    return np.cumsum(counts, dtype=np.int64) - counts + rows.start


def _owners(counts: np.ndarray, subjects: range) -> np.ndarray:
    dtype = _position_type(subjects.stop)
    return np.repeat(np.arange(subjects.start, subjects.stop, dtype=dtype), counts)


def _position_type(n_subjects: int) -> type:
    return np.int32 if n_subjects < 2**31 else np.int64

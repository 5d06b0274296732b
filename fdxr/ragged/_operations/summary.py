"""A Dataset in a few plain lines."""

import functools
import textwrap
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from fdxr._messages import Text, counted, listing
from fdxr.ragged._layout.assemble import as_ragged
from fdxr.ragged._layout.axes import Hints
from fdxr.ragged._layout.bookkeeping import BOOKKEEPING
from fdxr.ragged._layout.decode import is_known
from fdxr.ragged._layout.kinds import RawBlock
from fdxr.ragged._layout.recognise import recognise
from fdxr.ragged._time import TimeAxis

_MAX_VARIABLES = 20


@dataclass(frozen=True)
class _ColumnTotals:
    """The missing values and the range of the time, and then of each variable."""

    n_missing: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    n_ties: int

    @classmethod
    def of(cls, rows: RawBlock) -> Self:
        columns = (rows.time, *rows.columns)
        numbers: list[Any] = [
            c.astype(float) if c.dtype.kind in "iufb" else [] for c in columns
        ]
        visits = pd.DataFrame({"owner": rows.owner, "time": rows.time}).dropna()
        return cls(
            np.array([np.sum(~is_known(column)) for column in columns]),
            np.array([np.fmin.reduce(each, initial=np.nan) for each in numbers]),
            np.array([np.fmax.reduce(each, initial=np.nan) for each in numbers]),
            int(visits.duplicated().sum()),
        )

    def __add__(self, other: Self) -> Self:
        return type(self)(
            self.n_missing + other.n_missing,
            np.fmin(self.lowest, other.lowest),
            np.fmax(self.highest, other.highest),
            self.n_ties + other.n_ties,
        )


def summary(ds: xr.Dataset, *, time: str | None = None) -> str:
    """The subjects, visits, span, missing values, ties and extremes, in a few lines.

    A tie is an observation at a time that its subject already has. Lazy data are read,
    a block at a time.

    Parameters
    ----------
    time : str, optional
        The time variable or dimension, where that is ambiguous.

    Examples
    --------
    >>> import fdxr
    >>> ds = fdxr.from_lists([[0, 2, 2], [1]], x=[[0.5, None, 7], [0.1]], y=[1, 2])
    >>> ds.fdxr.summary()
    Subjects:    2 along 'subject'
    Visits:      4 in all; 1 to 3 a subject, median 2
    Time:        'time' from 0 to 2; 1 tie
    Observed:    x  0.1 to 7, 1 missing (25%)
    Per subject: y
    """
    layout = as_ragged(recognise(ds, Hints(time)))
    ds, counts = layout.dataset, layout.counts
    observed = {
        name: variable
        for name, variable in layout.observed.items()
        if variable.ndim == 1 and name != layout.time
    }
    # Measurements come before flags and labels.
    names = sorted(observed, key=lambda name: observed[name].dtype.kind not in "iufb")
    shown = names[:_MAX_VARIABLES]
    partition, rows = layout.rows([observed[name] for name in shown], layout.axis)
    by_block = partition.collect(partition.map(_ColumnTotals.of, rows))
    totals = functools.reduce(_ColumnTotals.__add__, by_block)
    width = max(map(len, map(str, shown)), default=0)
    variables = [
        f"{name!s:{width}}  {_values(observed[name], totals, position)}"
        for position, name in enumerate(shown, 1)
    ]
    if len(names) > len(shown):
        variables.append(f"and {listing(names[len(shown) :], 4)}")
    per_subject = [
        str(name)
        for name, variable in ds.variables.items()
        if variable.dims == (layout.subject,)
        and name not in (layout.subject, *BOOKKEEPING)
    ]
    topics = {
        "Subjects": [_subjects(counts, layout.subject)],
        "Visits": [_visits(counts)],
        "Time": [_time(layout.axis, totals)] if counts.any() else [],
        "Observed": variables,
        "Per subject": textwrap.wrap(", ".join(per_subject), 75, max_lines=3),
    }
    lines = (
        f"{'' if i else topic + ':':13}{line}"
        for topic, texts in topics.items()
        for i, line in enumerate(texts)
    )
    return Text("\n".join(lines))


def _subjects(counts: np.ndarray, subject: Hashable) -> str:
    n_empty = int(np.sum(counts == 0))
    empty = f", {n_empty:,} of them without observations" if n_empty else ""
    return f"{len(counts):,} along {subject!r}{empty}"


def _visits(counts: np.ndarray) -> str:
    if not counts.any():
        return "none"
    each = f"{counts.min():,} a subject"
    if counts.min() < counts.max():
        median = np.median(counts)
        each = f"{counts.min():,} to {counts.max():,} a subject, median {median:,g}"
    return f"{counts.sum():,} in all; {each}"


def _time(axis: TimeAxis, totals: _ColumnTotals) -> str:
    ends = [totals.lowest[0], totals.highest[0]]
    notes = [counted(totals.n_ties, "tie") if totals.n_ties else "no ties"]
    if totals.n_missing[0]:
        notes.append(f"{totals.n_missing[0]:,} missing")
    if not np.isfinite(ends).all():
        span = "has no finite span"
    elif axis.kind in ("number", "duration"):
        span = f"from {_span(ends)} {axis.units or axis.unit or ''}".strip()
    else:
        dates = (
            str(date)[:19].replace("T", " ") for date in axis.coordinate(ends).values
        )
        span = "from " + " to ".join(date.removesuffix(" 00:00:00") for date in dates)
    return f"{axis.name!r} {span}; {', '.join(notes)}"


def _values(variable: xr.Variable, totals: _ColumnTotals, position: int) -> str:
    n_missing = totals.n_missing[position]
    if n_missing == variable.size:
        return "all missing"
    text = {"M": "dates", "m": "durations"}.get(variable.dtype.kind, "text")
    if variable.dtype.kind in "iufb":
        ends = [totals.lowest[position], totals.highest[position]]
        text = f"{_span(ends)} {variable.attrs.get('units', '')}".strip()
    if not n_missing:
        return text
    percent = 100 * n_missing / variable.size
    share = "under 1%" if percent < 1 else f"{min(percent, 99):.0f}%"
    return f"{text}, {n_missing:,} missing ({share})"


def _span(ends: Sequence[float]) -> str:
    """Two numbers, with enough digits to tell them apart."""
    whole = max((len(f"{abs(end):.0f}") for end in ends if abs(end) < 1e15), default=0)
    for digits in range(max(4, whole), 18):
        low, high = (f"{end:.{digits}g}" for end in ends)
        if low != high or ends[0] == ends[1]:
            break
    return f"{low} to {high}"

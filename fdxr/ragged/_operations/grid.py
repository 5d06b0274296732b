"""Observations as (subject, time) arrays, on the times that occur in them."""

import functools
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from fdxr._blocks import in_memory
from fdxr._core.arrays import Floats
from fdxr._messages import listing, warn
from fdxr.ragged._layout.axes import Hints, bounds_of
from fdxr.ragged._layout.bookkeeping import FIRST_ROW, ROWS
from fdxr.ragged._layout.decode import is_known
from fdxr.ragged._layout.kinds import Layout, Ragged, RawBlock
from fdxr.ragged._layout.partition import Partition, PerBlock, array_of
from fdxr.ragged._layout.recognise import recognise
from fdxr.ragged._operations.reduce import combined, nullable
from fdxr.ragged._time import TimeAxis

# 2 GB of floats. A grid may be larger only if a quarter of it is filled.
MAX_CELLS = 250_000_000
# Matrix products gain nothing from blocks, so this many values in memory make just one.
_ONE_BLOCK = 2**23


def to_grid(ds: xr.Dataset, *, time: str | None = None) -> xr.Dataset:
    """The Dataset as ``(subject, time)`` arrays, with NaN for unobserved.

    The grid is the distinct times, in order; nothing is interpolated. Numbers that tie
    in time are averaged, and of tied text or dates the lowest is taken. More than 250
    million cells over all variables are refused, unless a quarter would be filled.
    Lazy data stay lazy, but their times are read once.

    Parameters
    ----------
    time : str, optional
        The time variable or dimension, where that is ambiguous.

    Examples
    --------
    >>> import fdxr
    >>> ds = fdxr.from_lists([[0, 1], [1, 1]], x=[[1.0, 2.0], [3.0, 4.0]])
    >>> ds.fdxr.to_grid().x.values
    array([[1. , 2. ],
           [nan, 3.5]])
    """
    layout = recognise(ds, Hints(time))
    ds, subject, name = layout.dataset, layout.subject, layout.time
    if name == layout.obs and _shared_grid(layout, layout.axis) is not None:
        return ds.transpose(subject, name, ...)
    variables = tabular(layout)
    coordinate = variables.pop(name)
    times, grid = _distinct_times(layout, layout.axis, len(variables))
    attrs = {k: v for k, v in coordinate.attrs.items() if k != "bounds"}
    counts = [layout.count, FIRST_ROW] if isinstance(layout, Ragged) else []
    result = ds.drop_dims([layout.obs]).drop_vars(counts, errors="ignore")
    result = result.assign_coords({name: ((name,), times, attrs)})
    for each, variable in variables.items():
        dtype = nullable(variable)
        partition, matrices = _scattered(layout, variable, layout.axis, grid, dtype)
        data = partition.join(matrices, dtype, further=grid.shape)
        attrs = {key: value for key, value in variable.attrs.items() if key != ROWS}
        result[each] = ((subject, name), data, attrs)
    return result.set_coords([each for each in variables if each in ds.coords])


def dense_blocks(
    layout: Layout, name: str, axis: TimeAxis
) -> tuple[Floats, Partition, PerBlock]:
    """The grid on ``axis``, and each block's matrix of one variable."""
    variable = layout.dataset.variables[name]
    grid = _shared_grid(layout, axis)
    if grid is not None and variable.ndim == 2:
        partition = layout.partition([variable])
        if variable.chunks is None and variable.size <= _ONE_BLOCK:
            partition = Partition((layout.n_subjects,), (variable.size,))
        return grid, partition, layout.pieces(variable, partition)
    _, grid = _distinct_times(layout, axis, 1)
    return grid, *_scattered(layout, variable, axis, grid, np.dtype(float))


def tabular(layout: Layout) -> dict[Hashable, xr.Variable]:
    """The variables with one value for each observation. Warn of those with more."""
    variables = layout.observed.items()
    flat = {name: v for name, v in variables if layout.is_observed(v.dims)}
    deeper = layout.observed.keys() - flat.keys() - bounds_of(layout.dataset).keys()
    if deeper:
        warn(
            f"Left out {listing(sorted(map(str, deeper)))}, for having more dimensions."
        )
    return flat


def _shared_grid(layout: Layout, axis: TimeAxis) -> Floats | None:
    """The times, if all subjects share them and they increase."""
    if not layout.shares_times:
        return None
    times = in_memory(array_of(layout.dataset.variables[layout.time]))
    grid = axis.to_numbers(times, layout.axis)
    return grid if np.isfinite(grid).all() and np.all(np.diff(grid) > 0) else None


def _distinct_times(
    layout: Layout, axis: TimeAxis, n_variables: int
) -> tuple[np.ndarray, Floats]:
    """The times that occur, in order: as they are held, and as numbers on ``axis``."""
    time = layout.dataset.variables[layout.time]
    n_rows = time.size * (layout.n_subjects if layout.shares_times else 1)
    cells = max(MAX_CELLS // max(n_variables, 1), 4 * n_rows)
    distinct = functools.partial(_distinct, cells // max(layout.n_subjects, 1))
    partition = layout.partition([time])
    parts = partition.collect(partition.map(distinct, layout.pieces(time, partition)))
    times = distinct(np.concatenate(parts))
    grid, first = np.unique(axis.to_numbers(times, layout.axis), return_index=True)
    if np.isinf(grid).any():
        raise ValueError(f"{layout.time!r} has infinite values. Remove those rows.")
    return times[first], grid


def _distinct(limit: int, times: np.ndarray) -> np.ndarray:
    distinct = pd.unique(times[~pd.isna(times)])
    if len(distinct) > limit:
        raise ValueError(
            f"The subjects have {len(distinct):,} distinct times or more, so a common "
            f"grid would be mostly empty and pass the limit of {MAX_CELLS:,} cells. "
            "Round the times, take fewer subjects or variables, or keep them ragged, "
            "as pleass and pace take them."
        )
    return distinct


def _scattered(
    layout: Layout, variable: xr.Variable, axis: TimeAxis, grid: Floats, dtype: np.dtype
) -> tuple[Partition, PerBlock]:
    partition, rows = layout.rows([variable], axis)
    return partition, partition.map(functools.partial(_matrix, grid, dtype), rows)


def _matrix(grid: Floats, dtype: np.dtype, rows: RawBlock) -> np.ndarray:
    (values,), shape = rows.columns, (len(rows.counts), len(grid))
    known = is_known(values) & ~np.isnan(rows.time)
    cell = rows.owner[known] * len(grid) + np.searchsorted(grid, rows.time[known])
    return combined(cell, shape[0] * shape[1], values[known], dtype).reshape(shape)

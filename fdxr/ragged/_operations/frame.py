"""Observations as a long table."""

import numpy as np
import pandas as pd
import xarray as xr

from fdxr._blocks import compute, is_lazy
from fdxr.ragged._layout.assemble import as_ragged
from fdxr.ragged._layout.axes import Hints
from fdxr.ragged._layout.bookkeeping import BOOKKEEPING
from fdxr.ragged._layout.partition import array_of
from fdxr.ragged._layout.recognise import recognise
from fdxr.ragged._operations.grid import tabular


def to_dataframe(ds: xr.Dataset, *, time: str | None = None) -> pd.DataFrame:
    """A long table with one row for each observation, as `from_dataframe` takes it.

    Its columns are the subject, the time, and the variables along the observations or
    the subjects; the latter repeat on each of a subject's rows. A subject without
    observations has no row. Lazy data are computed.

    Parameters
    ----------
    time : str, optional
        The time variable or dimension, where that is ambiguous.

    Examples
    --------
    >>> import fdxr
    >>> ds = fdxr.from_lists([[0, 2], [1]], x=[[0.5, 0.7], [0.1]], y=[1, 2])
    >>> ds.fdxr.to_dataframe()
       subject  time    x  y
    0        0     0  0.5  1
    1        0     2  0.7  1
    2        1     1  0.1  2
    """
    layout = as_ragged(recognise(ds, Hints(time)))
    layout.verify()
    ds, subject = layout.dataset, layout.subject
    observed = tabular(layout)
    variables = {subject: ds[subject].variable, layout.time: observed[layout.time]} | {
        name: variable
        for name, variable in ds.variables.items()
        if name in observed or (variable.dims == (subject,) and name not in BOOKKEEPING)
    }
    arrays = list(map(array_of, variables.values()))
    if any(map(is_lazy, arrays)):
        arrays = list(compute(*arrays))
    return pd.DataFrame(
        {
            name: values if name in observed else np.repeat(values, layout.counts)
            for name, values in zip(variables, arrays, strict=True)
        }
    )

"""Observations in and out: layouts, constructors, readers and subsets.

From the bottom up: `_time` says what the times mean, `_layout` recognises and checks a
Dataset, `_operations` is ``ds.fdxr``, and `_tables` and `_files` make Datasets. The
methods read their data through `_observations`.
"""

from fdxr.ragged._files.dataset import open_dataset as open_dataset
from fdxr.ragged._layout.assemble import to_ragged as to_ragged
from fdxr.ragged._operations.align import align_time as align_time
from fdxr.ragged._operations.broadcast import broadcast as broadcast
from fdxr.ragged._operations.frame import to_dataframe as to_dataframe
from fdxr.ragged._operations.grid import to_grid as to_grid
from fdxr.ragged._operations.reduce import count as count
from fdxr.ragged._operations.reduce import first as first
from fdxr.ragged._operations.reduce import last as last
from fdxr.ragged._operations.reduce import mean as mean
from fdxr.ragged._operations.subset import isel as isel
from fdxr.ragged._operations.subset import sel as sel
from fdxr.ragged._operations.subset import where as where
from fdxr.ragged._operations.summary import summary as summary
from fdxr.ragged._tables.long import from_dataframe as from_dataframe
from fdxr.ragged._tables.long import from_lists as from_lists
from fdxr.ragged._tables.read import read_csv as read_csv
from fdxr.ragged._tables.read import read_table as read_table
from fdxr.ragged._tables.wide import from_wide as from_wide

"""Names for the array types of the numerics."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Booleans = NDArray[np.bool_]
Keys = NDArray[np.uint64]
# Unsigned, which spares a kernel its checks for negative indices.
Indices = NDArray[np.uint32]

# Arrays by name, and for each name the shape of one element and its dtype.
Results = dict[str, Any]
Outputs = dict[str, tuple[tuple[int, ...], Any]]

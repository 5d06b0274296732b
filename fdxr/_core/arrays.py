"""Names for the array types of the numerics."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Booleans = NDArray[np.bool_]
Keys = NDArray[np.uint64]

# Arrays by name, and for each name the shape of one element and its dtype.
Results = dict[str, Any]
Outputs = dict[str, tuple[tuple[int, ...], Any]]

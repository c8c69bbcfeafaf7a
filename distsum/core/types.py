"""Type aliases shared by every layer."""

from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, Any]
Matrix: TypeAlias = Any  # a C-ordered float64 array, or a scipy.sparse.csr_array

TINY = 1e-300  # takes the place of a size of zero, so that one can divide by it

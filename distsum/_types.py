"""Type aliases shared by every layer."""

from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, Any]
Matrix: TypeAlias = Any  # a C-ordered float64 array, or a scipy.sparse.csr_array

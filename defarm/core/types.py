"""Names for what kernels pass around: aliases for annotations, numba types for signatures."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from defarm.compiler import types
from defarm.compiler.structs import Data as Data

Vector: TypeAlias = NDArray[np.float64]
Matrix: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.int64]
Stream: TypeAlias = NDArray[np.uint64]

# These exist only in compiled code, where numba checks their types.
Lanes: TypeAlias = Any
LanesArray: TypeAlias = Any
Number: TypeAlias = Any  # a float or Lanes
Run: TypeAlias = Any

VECTOR = types.float64[::1]
MATRIX = types.float64[:, ::1]
INDICES = types.int64[::1]
STREAM = types.uint64[::1]

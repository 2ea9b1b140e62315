"""A study's trials and traces, arranged for analysis, and the types that all of analysis shares.

`study.py` is the place to start. A run's *score* is its error, or its value if the optimum is
unknown. Its *loss* is that score as tests take it: lower is better, and solved runs tie at 0.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Counts = NDArray[np.int64] | Floats  # of evaluations; floats where they may be infinite

# pandas has no types for the rows of a frame.
FrameRow = Any  # as `itertuples` or `iloc` gives it, with an attribute for each column
RowDict = dict[str, Any]  # by column, as `to_dict("records")` gives it and `DataFrame` takes it

"""A column of numbers, and the bounds within which one is of use."""

import numpy as np
from numpy.typing import NDArray

Series = NDArray[np.float64]
Rows = NDArray[np.intp]

FEWEST_ROWS = 8
#: Within these magnitudes, no square or ratio in a fit overflows.
LARGEST, SMALLEST = 1e30, 1e-30

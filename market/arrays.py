"""The one array type of the package."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
"""Floats; where time is an axis, it is the last."""

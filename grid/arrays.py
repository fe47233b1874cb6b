"""The array types that only a power flow needs."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Complex = NDArray[np.complex128]
Index = NDArray[np.intp]
Mask = NDArray[np.bool_]
if TYPE_CHECKING:
    Matrix = sparse.csr_array[np.complex128, tuple[int, int]]
else:
    Matrix = sparse.csr_array


def conj_current(admittance: Matrix, voltage: Complex) -> Complex:
    """The conjugate of the current, which gives power when a voltage multiplies it."""
    return np.asarray(admittance @ voltage, np.complex128).conj()

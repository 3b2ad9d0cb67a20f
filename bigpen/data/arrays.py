"""The types of arrays that may be on the host or on a GPU.

The libraries share no base class, but CuPy follows the interfaces of NumPy and SciPy. So their
types stand for both, and these names say that an array may not be on the host.
"""

from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

Array: TypeAlias = np.ndarray
SparseArray: TypeAlias = sp.csr_array

# What stands for a missing value in int8, which has no NaN.
MISSING_INT8 = -128

"""What a reduction of sparse chunks gives. It is apart because pydata sparse is slow to import."""

import numpy as np
import sparse


class Totals(sparse.COO):
    """It is small, so unlike the matrix it becomes dense on request, as for ``.values``."""

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.todense(), dtype)

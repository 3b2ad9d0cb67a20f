"""What a reduction of sparse chunks gives. It is apart because pydata sparse is slow to import."""

from typing import Any

import numpy as np
import sparse


class Totals(sparse.COO):
    """It is small, so unlike the matrix it becomes dense on request, as for ``.values``."""

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.todense(), dtype)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        """A test of totals, such as ``totals >= 20``, is as small as they are."""
        result = super().__array_ufunc__(ufunc, method, *inputs, **keywords)
        is_small = type(result) is sparse.COO and result.size <= self.size
        return Totals(result) if is_small else result

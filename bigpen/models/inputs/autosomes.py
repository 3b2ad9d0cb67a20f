"""Which variants every person has two copies of."""

import numpy as np
import pandas as pd

from bigpen.data.inputs.spellings import usual_name, without_prefix
from bigpen.data.labelled import Labelled
from bigpen.data.sample_table import as_text

# PLINK writes a human's X, Y, XY and MT as 23 to 26.
_LAST_HUMAN_CODE = 26
# The ends of X and Y are inherited as autosomes are.
_PSEUDOAUTOSOMAL = "25", "XY", "PAR1", "PAR2"


def is_autosomal(matrix: Labelled) -> np.ndarray:
    """Per feature: whether it is not known to be on X, Y or MT.

    If the chromosomes' numbers go beyond PLINK's human codes, as in cattle, all are autosomes.
    """
    if "chromosome" not in matrix.features.columns:
        return np.ones(matrix.features.size, bool)
    codes, labels = pd.factorize(matrix.features.columns["chromosome"], use_na_sentinel=False)
    names = [without_prefix(label) for label in as_text(labels)]
    has_more = any(name.isdecimal() and int(name) > _LAST_HUMAN_CODE for name in names)
    is_paired = [
        (has_more and name.isdecimal())
        or name.upper() in _PSEUDOAUTOSOMAL
        or usual_name(name) not in ("X", "Y", "MT")
        for name in names
    ]
    return np.array(is_paired)[codes]

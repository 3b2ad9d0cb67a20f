"""Leaving out rare and badly called variants, as PLINK's ``--maf`` and ``--geno`` do."""

from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd

from bigpen.data.errors import InputError, check_integer, check_number, counted, examples
from bigpen.data.inputs.decisions import decide
from bigpen.engine.passes.allele_counts import Counts

# A share that equals its limit passes, whatever the rounding.
_ROUNDING = 1e-12


@dataclass
class Filters:
    min_maf: float | None = None
    max_missing: float | None = None
    min_carriers: int | None = None

    def __post_init__(self) -> None:
        if self.min_maf is not None:
            self.min_maf = check_number("min_maf", self.min_maf, 0, 0.5, closed=True)
        if self.max_missing is not None:
            self.max_missing = check_number("max_missing", self.max_missing, 0, 1, closed=True)
        if self.min_carriers is not None:
            self.min_carriers = check_integer("min_carriers", self.min_carriers, 0)

    def __bool__(self) -> bool:
        return any(limit is not None for limit in asdict(self).values())

    def passed(self, counts: Counts, n: int, features: pd.Index) -> np.ndarray:
        """The features that pass among n samples. Each other counts for the first that it fails."""
        frequency = counts.frequency(n)
        failures = {}
        if self.max_missing is not None:
            reason = f"missing in over {100 * self.max_missing:g}% of the samples"
            failures[reason] = counts.missing / n > self.max_missing + _ROUNDING
        if self.min_maf is not None:
            if not counts.are_alleles:
                raise InputError(
                    "min_maf is for counts of alleles, from 0 to 2, but X has other values in "
                    f"{examples(features[counts.out_of_range > 0], 3)}. Use min_carriers instead."
                )
            reason = f"with a minor allele frequency below {self.min_maf:g}"
            failures[reason] = np.minimum(frequency, 1 - frequency) < self.min_maf - _ROUNDING
        if self.min_carriers is not None:
            reason = f"with fewer than {counted(self.min_carriers, 'carrier')}"
            failures[reason] = counts.carriers(n) < self.min_carriers
        is_kept, sentences = np.ones(len(features), bool), []
        for reason, fails in failures.items():
            sentences.append(f"{counted(int(np.sum(fails & is_kept)), 'feature')} {reason}")
            decide("Left out", sentences[-1])
            is_kept &= ~fails
        if not is_kept.any():
            raise InputError(f"The filters leave no feature. There are {', and '.join(sentences)}.")
        return is_kept

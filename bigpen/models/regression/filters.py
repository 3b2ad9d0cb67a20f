"""Leaving out rare, badly called and badly imputed variants, as PLINK's filters do."""

from dataclasses import asdict, dataclass

import numpy as np

from bigpen.data.errors import InputError, check_integer, check_number, counted, examples, warn
from bigpen.data.inputs.decisions import decide
from bigpen.data.labelled import Labelled
from bigpen.engine.passes.allele_counts import Counts
from bigpen.models.inputs.autosomes import is_autosomal
from bigpen.models.regression.hardy_weinberg import exact_p_values

# A share that equals its limit passes, whatever the rounding.
_ROUNDING = 1e-12


@dataclass
class Filters:
    min_maf: float | None = None
    max_missing: float | None = None
    min_carriers: int | None = None
    min_info: float | None = None
    min_hwe: float | None = None

    def __post_init__(self) -> None:
        if self.min_maf is not None:
            self.min_maf = check_number("min_maf", self.min_maf, 0, 0.5, closed=True)
        if self.max_missing is not None:
            self.max_missing = check_number("max_missing", self.max_missing, 0, 1, closed=True)
        if self.min_carriers is not None:
            self.min_carriers = check_integer("min_carriers", self.min_carriers, 0)
        if self.min_info is not None:
            self.min_info = check_number("min_info", self.min_info, 0, 1, closed=True)
        if self.min_hwe is not None:
            self.min_hwe = check_number("min_hwe", self.min_hwe, 0, 1, closed=True)

    def __bool__(self) -> bool:
        return any(limit is not None for limit in asdict(self).values())

    def passed(self, counts: Counts, n: int, matrix: Labelled) -> np.ndarray:
        """The features that pass among n samples. Each other counts for the first that it fails."""
        frequency, features = counts.frequency(n), matrix.feature_ids
        for name in "min_maf", "min_info", "min_hwe":
            if getattr(self, name) is not None and not counts.are_alleles:
                raise InputError(
                    f"{name} is for counts of alleles, from 0 to 2, but X has other values in "
                    f"{examples(features[counts.out_of_range > 0], 3)}."
                    + (" Use min_carriers instead." if name == "min_maf" else "")
                )
        failures = {}
        if self.max_missing is not None:
            reason = f"missing in over {100 * self.max_missing:g}% of the samples"
            failures[reason] = counts.missing / n > self.max_missing + _ROUNDING
        if self.min_maf is not None:
            reason = f"with a minor allele frequency below {self.min_maf:g}"
            failures[reason] = np.minimum(frequency, 1 - frequency) < self.min_maf - _ROUNDING
        if self.min_carriers is not None:
            reason = f"with fewer than {counted(self.min_carriers, 'carrier')}"
            failures[reason] = counts.carriers(n) < self.min_carriers
        if self.min_info is not None:
            if counts.are_calls(n).all():
                warn(
                    "X holds only hard calls, which do not show how well they were imputed, so "
                    "min_info can tell little. Read the dosages instead."
                )
            reason = f"with an imputation quality below {self.min_info:g}"
            failures[reason] = counts.info(n) < self.min_info - _ROUNDING
        if self.min_hwe is not None:
            is_tested = is_autosomal(matrix)
            reason = f"with a Hardy–Weinberg p-value below {self.min_hwe:g}"
            if others := int(np.sum(~is_tested)):
                reason += f" ({others:,} on X, Y or MT not tested)"
            failures[reason] = is_tested & (exact_p_values(counts.genotypes(n)) < self.min_hwe)
        is_kept, sentences = np.ones(len(features), bool), []
        for reason, fails in failures.items():
            sentences.append(f"{counted(int(np.sum(fails & is_kept)), 'feature')} {reason}")
            decide("Left out", sentences[-1])
            is_kept &= ~fails
        if not is_kept.any():
            raise InputError(f"The filters leave no feature. There are {', and '.join(sentences)}.")
        return is_kept

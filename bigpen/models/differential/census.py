"""The first pass: which genes can be tested, and whether one is the tested column itself."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bigpen.data.errors import InputError, counted, examples, warn
from bigpen.data.inputs.decisions import decide
from bigpen.engine.block_matrix import Matrix
from bigpen.engine.passes.differential import Census
from bigpen.engine.passes.moments import Moments
from bigpen.engine.transforms import Log
from bigpen.models.differential.design import Design
from bigpen.models.inputs.cell_checks import warn_of_empty_samples
from bigpen.models.inputs.matrix_checks import checked_moments
from bigpen.models.inputs.scales import check_log_scale
from bigpen.solvers.differential.depths import Tally

_SAME_CORRELATION = 1 - 1e-9  # allows for a copy that was rounded to six digits
# Low counts spell out two groups by chance, with at most this probability for each sample.
_CHANCE_PER_SAMPLE, _TOLERATED_CHANCE, _LOW_MEAN = 0.43, 0.005, 5


@dataclass(frozen=True)
class FirstPass:
    moments: Moments
    genes: np.ndarray  # those that can be tested
    tally: Tally
    profile: np.ndarray  # per sample, the mean of its logs
    totals: np.ndarray  # per sample, the sum of its counts


def first_pass(matrix: Matrix, design: Design, min_count: float, smallest: float) -> FirstPass:
    """`smallest` is the size of the smallest group."""
    (n, p), log, ids = matrix.shape, matrix.transform, design.matrix.feature_ids
    level = -np.inf
    if log and min_count:
        level = float(np.log(min_count + log.pseudocount)) - log.constant - 1e-9
    names, forms = _forms(design.variables, log)
    samples = design.matrix.sample_ids[design.used]
    census = Census(log, level, forms)
    moments = checked_moments(matrix, np.full(n, 1 / n), samples, ids, None, census)
    warn_of_empty_samples(matrix, moments, samples)
    by_gene, by_sample = moments.extra
    reached, zeros, totals = by_gene[:, :3].T
    seen = totals[totals != 0]
    are_whole = 2 * np.sum(abs(seen - seen.round()) < 1e-3) >= len(seen)
    if not (log and are_whole):  # counts are no logs, and checking would read one gene again
        check_log_scale(matrix, moments)

    is_copy = abs(by_gene[:, 3:]) > _SAME_CORRELATION * np.sqrt(n) * moments.sd[:, None]
    is_copy &= ((moments.sd > 0) & (moments.missing == 0))[:, None]
    is_low = abs(totals) < _LOW_MEAN * n
    if is_low.sum() * _CHANCE_PER_SAMPLE**n > _TOLERATED_CHANCE:
        is_copy[is_low] = False
    for name in dict.fromkeys(names):
        if (copies := is_copy[:, np.array(names, object) == name].any(axis=1)).any():
            warn(
                f"The feature {examples(ids[copies])} is the tested column {name!r} itself, or a "
                "recoding of it, and no gene. Drop it from X, or give its name as the test."
            )

    if log and (is_empty := by_sample[1] == 0).any() and not is_empty.all():
        warn(
            f"There is no count at all in {counted(is_empty.sum(), 'sample')} "
            f"({examples(samples[is_empty], 3)}). Such samples only add noise: leave them out."
        )
    genes = _testable(moments, reached, smallest, ids, min_count)
    tally = Tally(zeros[genes] / n, totals[genes] / n, bool(are_whole), n)
    return FirstPass(moments, genes, tally, by_sample[0] / p, by_sample[1].round(6))


def _forms(variables: dict[str, pd.Series], log: Log | None) -> tuple[list[str], np.ndarray]:
    """How a table may hold each tested column, as centred columns of unit norm, and their names."""
    names, forms = [], []
    for name, column in variables.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            codes = column.cat.codes.to_numpy(float)
            written = pd.to_numeric(column.astype(object), errors="coerce").to_numpy(float)
            own = [codes, codes + 1, written]
        else:
            own = [column.to_numpy()]
        if log:
            own += [np.log(v + log.pseudocount) for v in own if v.min() + log.pseudocount > 0]
        for form in own:
            if np.isfinite(form).all() and np.ptp(form) > 0:
                names.append(name)
                forms.append((form - form.mean()) / np.linalg.norm(form - form.mean()))
    return names, np.column_stack(forms)


def _testable(
    moments: Moments, reached: np.ndarray, smallest: float, ids: pd.Index, min_count: float
) -> np.ndarray:
    size = smallest + 1e-6
    least = int(min(size, 10 + 0.7 * (size - 10)))  # as in edgeR, most of a large group will do
    if (incomplete := moments.missing > 0).any():
        decide("Left out", f"{counted(incomplete.sum(), 'gene')} with missing cells")
        warn(
            f"Not tested: {counted(incomplete.sum(), 'gene')} with missing cells "
            f"({examples(ids[incomplete], 3)})."
        )
    if (low := (reached < least) & ~incomplete).any():
        decide("Left out", f"{counted(low.sum(), 'gene')} with low counts")
        warn(
            f"Not tested: {low.sum():,} of {counted(len(ids), 'gene')}, which lack a count of "
            f"{min_count:g} in {counted(least, 'sample')}. Set min_count=0 to keep them."
        )
    genes = np.flatnonzero(~low & ~incomplete)
    if len(genes) < 3:
        raise InputError(
            f"Only {counted(len(genes), 'gene')} can be tested, too few to normalize by. Lower "
            "min_count, or pass log=False if the values are logged."
        )
    return genes

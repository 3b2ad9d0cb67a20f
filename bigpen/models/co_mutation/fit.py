"""`co_mutation`: the patients who have both genes of a pair mutated, against chance."""

import uuid
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
import scipy.sparse as sp
import xarray as xr
from scipy.stats import false_discovery_control

from bigpen.data.errors import (
    InputError,
    check_choice,
    check_integer,
    counted,
    examples,
    recorded_warnings,
    warn,
)
from bigpen.data.inputs.decisions import decide, recorded_decisions
from bigpen.data.inputs.input_types import ColumnLike, MatrixLike
from bigpen.data.inputs.sample_columns import labels, refuse, warn_if_spelled_twice
from bigpen.data.labelled import Labelled
from bigpen.data.progress import Progress
from bigpen.engine.block_matrix import Matrix
from bigpen.engine.blocks.bits import unpack_bits, words_for
from bigpen.engine.budget import Needs
from bigpen.engine.passes.mutated import GeneBits, GeneTile, MutatedGenes
from bigpen.models.co_mutation.burdens import adjusted_test
from bigpen.models.co_mutation.genes import PairsLike, genes_in, locate_pairs, named_pairs
from bigpen.models.co_mutation.result import CoMutation
from bigpen.models.inputs.matrix_checks import checked_moments
from bigpen.models.inputs.named_columns import matrix_to_fit
from bigpen.models.results.base import provenance

# If the pool has more pairs than this, so many are drawn. A p of 0.0001 is then within 9%.
_RANDOM_PAIRS, _DRAWN_AT_ONCE = 5_000_000, 250_000
# Otherwise all are counted, about this many at a time.
_LISTED_AT_ONCE = 50_000
_UNPACKED_CELLS = 1_000_000  # bits become bytes this many at a time
# Each feature's moments, and each gene's counts.
_FEATURE_BYTES = 100


def co_mutation(
    X: MatrixLike,
    pairs: PairsLike,
    *,
    strata: ColumnLike | None = None,
    alternative: str = "greater",
    pool: str = "pairs",
    seed: int = 0,
) -> CoMutation:
    """Count the patients who have a mutation in both genes of each pair, and test that count.

    ``p_random_pairs`` is that of Ko et al. (2021): the share of random pairs of genes with a higher
    count. It is small for any two genes that are often mutated. ``p_adjusted`` allows for each
    gene's rate and each tumour's burden: it is the exact probability of so many shared patients or
    more, if each gene's mutations were shuffled among tumours of the same burden, within 15%.

    Parameters
    ----------
    X : matrix
        Patients × genes or their segments, where a value above 0 is a mutation. The features that
        share a ``gene`` count as one. Give all genes, since they show each tumour's burden.
        It is read once.
    pairs : path, list of pairs, DataFrame or mapping
        A file of edges, pairs of names, a table of two columns, or the result of `read_groups`.
    strata : str or array_like, optional
        A sample coordinate, such as the type of cancer, or a label for each patient. Tumours are
        then compared only within its levels. ``p_random_pairs`` takes no notice of it.
    alternative : {"greater", "less", "two-sided"}
        Whether ``p_adjusted`` tests for more shared patients than chance would give, for fewer,
        which is mutual exclusivity, or for either.
    pool : {"pairs", "matrix"}
        Whether random pairs are of the genes in `pairs`, as in the paper, or of all genes of `X`.
    seed : int
        Draws five million random pairs, if the pool has more. Otherwise all of them are counted.

    Returns
    -------
    CoMutation

    Examples
    --------
    >>> import pandas as pd, bigpen as bp
    >>> X = pd.DataFrame({"NPM1": [1, 1, 0, 0], "FLT3": [2, 1, 1, 0], "TP53": [0, 0, 1, 1]})
    >>> table = bp.co_mutation(X, [("NPM1", "FLT3"), ("NPM1", "TP53")]).table()
    >>> table[["gene_a", "gene_b", "both"]].values.tolist()
    [['NPM1', 'FLT3', 2], ['NPM1', 'TP53', 0]]
    """
    check_choice("alternative", alternative, ("greater", "less", "two-sided"))
    check_choice("pool", pool, ("pairs", "matrix"))
    seed = check_integer("seed", seed, 0)
    with recorded_warnings() as notes, recorded_decisions() as decisions:
        matrix = matrix_to_fit(X, strata)
        levels = _strata(matrix, strata)
        names = named_pairs(pairs)
        measured, marks = genes_in(matrix, pd.Index(pd.unique(names.ravel())))
        ends, genes = locate_pairs(names, measured, matrix.kind)
        marks.resize((marks.shape[0], len(genes)))
        tiles, blocks = _mutated_genes(matrix, marks)

    n = matrix.samples.size
    bits_of = partial(GeneBits, tiles, n=n, most_bytes=blocks.budget.working_set)
    paired, places = np.unique(ends, return_inverse=True)
    places = places.reshape(ends.shape)
    both = bits_of(paired).shared(places)
    burden, counts = np.zeros(n, int), []
    for bits in _pieces(bits_of(np.arange(len(genes))), n):
        burden += unpack_bits(bits, n).sum(axis=0)
        counts.append(np.bitwise_count(bits).sum(axis=1, dtype=int))
    expected, p = adjusted_test(bits_of(paired), places, burden, levels, alternative)
    # A pair with a gene that is never mutated is no test, and would only dilute the others.
    mutated, fdr = np.concatenate(counts), np.ones(len(p))
    if (is_tested := mutated[ends].all(axis=1)).any():
        fdr[is_tested] = false_discovery_control(p[is_tested])
    members = paired if pool == "pairs" else np.arange(len(genes))
    random_pairs = _random_pairs(bits_of(members), len(members), n, seed)
    higher = random_pairs.sum() - random_pairs.cumsum()
    variables = {
        "gene": ("gene_position", genes.to_numpy()),
        "mutated": ("gene_position", mutated),
        "ends": (("pair", "side"), ends),
        "both": ("pair", both),
        "expected": ("pair", expected),
        "p_random_pairs": ("pair", higher[both] / random_pairs.sum()),
        "p_adjusted": ("pair", p),
        "fdr": ("pair", fdr),
        "burden": ("sample", burden),
        "random_pairs": ("count", random_pairs),
    }
    settings = {"alternative": alternative, "pool": pool, "seed": seed}
    attrs = provenance(blocks.passes, settings, notes)
    attrs |= {"decisions": decisions, "pool_size": len(members), "strata": int(levels.max()) + 1}
    return CoMutation(xr.Dataset(variables, {"sample": ("sample", matrix.sample_ids)}, attrs))


def _strata(matrix: Labelled, strata: ColumnLike | None) -> np.ndarray:
    """A number from 0 for each patient."""
    if strata is None:
        return np.zeros(matrix.samples.size, int)
    column = matrix.sample_values(strata, "strata")
    text = labels(column)
    advice = "Leave those patients out of X, or give them a level of their own."
    refuse(text == "", column, matrix.sample_ids, "missing", advice)
    warn_if_spelled_twice(column)
    levels = pd.factorize(text)[0]
    if 2 * (alone := int(np.sum(np.bincount(levels) == 1))) > len(levels):
        raise InputError(
            f"strata has a level of their own for {alone:,} of {counted(len(levels), 'patient')}, "
            "who can be compared with nobody. Give categories, such as the type of cancer."
        )
    return levels


def _mutated_genes(matrix: Labelled, marks: sp.csr_array) -> tuple[list[GeneTile], Matrix]:
    """Each gene's patients, and the blocks that they were read from."""
    n, ids = matrix.samples.size, matrix.feature_ids
    blocks = Matrix(matrix.values, None, Needs(_FEATURE_BYTES * len(ids)), keep=False)
    may_outgrow = marks.nnz * 8 * words_for(n) > blocks.budget.working_set
    genes = MutatedGenes(n, marks, uuid.uuid4().hex if may_outgrow else None)
    moments = checked_moments(blocks, np.ones(n), matrix.sample_ids, ids, None, genes)
    tiles, negative = moments.extra
    if len(negative):
        raise InputError(
            f"X must count mutations, but {examples(ids[negative], 3)} have negative values. For "
            "copy numbers, pass X != 0."
        )
    if missing := int(moments.missing.sum()):
        cells = counted(missing, "missing cell")
        decide("Filled in", f"{cells}, each as no mutation")
        warn(
            f"X has {cells} ({examples(ids[moments.missing > 0], 3)}). Each counts as no mutation."
        )
    return tiles, blocks


def _pieces(genes: GeneBits, n: int) -> Iterator[np.ndarray]:
    step = max(1, _UNPACKED_CELLS // n)
    for slab in genes.slabs():
        yield from (slab[start : start + step] for start in range(0, len(slab), step))


def _random_pairs(pool: GeneBits, size: int, n: int, seed: int) -> np.ndarray:
    """How many pairs of different genes of the pool share 0, 1, ... n patients."""
    total, tally = size * (size - 1) // 2, np.zeros(n + 1, int)
    if total <= _RANDOM_PAIRS:
        step = max(1, _LISTED_AT_ONCE // size)
        batches = (_pairs_from(first, min(first + step, size)) for first in range(1, size, step))
    else:
        total, rng = _RANDOM_PAIRS, np.random.default_rng(seed)
        batches = (_draw(rng, size) for _ in range(_RANDOM_PAIRS // _DRAWN_AT_ONCE))
    with Progress("Counting", total, 0, " pairs") as progress:
        for batch in batches:
            tally[:] += np.bincount(pool.shared(batch), minlength=n + 1)
            progress.advance(len(batch))
            progress.show(total, lambda: f"{tally.sum():,} of {total:,} random pairs")
    return tally


def _pairs_from(start: int, stop: int) -> np.ndarray:
    """Each of these genes with every earlier one."""
    first, second = np.nonzero(np.arange(stop) < np.arange(start, stop)[:, None])
    return np.column_stack([first + start, second])


def _draw(rng: np.random.Generator, size: int) -> np.ndarray:
    first = np.sort(rng.integers(size, size=_DRAWN_AT_ONCE))  # so that its bits stay in the cache
    return np.column_stack([first, (first + rng.integers(1, size, _DRAWN_AT_ONCE)) % size])

"""What `differential` holds beside the blocks of the matrix."""

import dask.array as da

from bigpen.data.arrays import Array, SparseArray
from bigpen.data.lazy import selection_of
from bigpen.engine.budget import Needs
from bigpen.engine.passes.differential import WeightedFits
from bigpen.solvers.differential.normalization import Basis

# Bytes for a gene: its tallies, its tests, and the search for the mode.
_PER_GENE = 280
# Five arrays have an entry for each gene and each column of the design: products, sums of counts,
# coefficients, and copies of some genes' rows.
_PER_GENE_AND_COLUMN = 40
# A gene's changes have an entry for each tested term, and its covariances one for each pair.
_PER_GENE_AND_TERM, _PER_GENE_AND_PAIR = 88, 40
# Bytes for a sample: its offsets and profiles; the copies of the design; and the products of each
# pair of columns that are not absorbed.
_PER_SAMPLE, _PER_SAMPLE_AND_COLUMN, _PER_SAMPLE_AND_PAIR = 180, 48, 12
# The sums of so many blocks of the same genes wait for each other, or are being added.
_WAITING_SUMS = 6


def memory_needs(values: Array | SparseArray | da.Array, design: Basis) -> Needs:
    (n, k), genes = design.basis.shape, values.shape[1]
    terms, unabsorbed = len(design.triangle), k - design.levels
    per_gene = _PER_GENE + _PER_GENE_AND_COLUMN * k
    per_gene += _PER_GENE_AND_TERM * terms + _PER_GENE_AND_PAIR * terms**2
    per_sample = _PER_SAMPLE + _PER_SAMPLE_AND_COLUMN * k + _PER_SAMPLE_AND_PAIR * unabsorbed**2
    waiting = 0
    if isinstance(values, da.Array) and selection_of(values) is None and values.numblocks[0] > 1:
        sums = max(values.chunks[1]) * WeightedFits.sums_per_gene(design.levels, unabsorbed)
        waiting = 8 * _WAITING_SUMS * sums
    for_genes, for_samples = per_gene * genes, per_sample * n
    fewer_columns = " or fewer columns in test and adjust" if k > 2 else ""
    if waiting > max(for_genes, for_samples):
        purpose = "the sums of genes whose samples are in several chunks"
        remedy = "put all samples of a gene in one chunk (bigpen.convert does)"
    elif for_samples > for_genes:
        purpose = f"a design of {n:,} samples and {k:,} columns"
        remedy = f"use fewer samples{fewer_columns}"
    else:
        purpose = f"the sums of {genes:,} genes, for each of the design's {k:,} columns"
        remedy = f"use fewer genes{fewer_columns}"
    return Needs(for_genes + for_samples + waiting, purpose=purpose, remedy=remedy)

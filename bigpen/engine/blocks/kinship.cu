// KING-robust kinship by population count. `kinship.py` has the equation, and launches it.
//
// `left` and `right` are (2, words, samples), so that neighbouring threads read neighbouring words.
// The grid has one dimension, and every argument is a pointer or a 64-bit integer.

typedef long long index_t;
typedef unsigned long long word_t;

// One thread takes each pair. A pair without a shared heterozygous call gets -1e300.
extern "C" __global__ void kinships(
    const word_t* __restrict__ left, index_t rows, const word_t* __restrict__ right,
    index_t columns, index_t words, double* __restrict__ kinship) {
    index_t pair = index_t(blockIdx.x) * blockDim.x + threadIdx.x;
    if (pair >= rows * columns) return;
    index_t i = pair / columns, j = pair % columns;
    index_t distance = 0, hets_i = 0, hets_j = 0;
    for (index_t w = 0; w < words; w++) {
        word_t hom_i = left[w * rows + i], mark_i = left[(words + w) * rows + i];
        word_t hom_j = right[w * columns + j], mark_j = right[(words + w) * columns + j];
        word_t called = (hom_i | mark_i) & (hom_j | mark_j);
        distance += 4 * __popcll(hom_i & hom_j & (mark_i ^ mark_j));
        distance += __popcll(called & (hom_i ^ hom_j));
        hets_i += __popcll(called & ~hom_i);
        hets_j += __popcll(called & ~hom_j);
    }
    index_t fewer = hets_i < hets_j ? hets_i : hets_j;
    kinship[pair] = fewer ? 0.5 - double(distance) / (4.0 * fewer) : -1e300;
}

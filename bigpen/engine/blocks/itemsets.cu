// Support counts of sets of items, by AND and population count. `itemsets_cuda.py` launches them.
//
// An item is a row of `words` 64-bit words, with sample i at bit i. A term is a row of `order` item
// numbers, and its cover is the AND of those items. `weights` has a row for each sample.
//
// The grid has one dimension, and every argument is a pointer or a 64-bit integer. One thread takes
// each sum, in the order of the samples as the host does, so both prune exactly the same terms.

typedef long long index_t;
typedef unsigned long long word_t;

__device__ inline index_t thread_number() { return index_t(blockIdx.x) * blockDim.x + threadIdx.x; }

__device__ inline word_t cover_word(
    const word_t* bits, index_t words, const index_t* term, index_t order, index_t w) {
    word_t word = bits[term[0] * words + w];
    for (index_t k = 1; k < order; k++) word &= bits[term[k] * words + w];
    return word;
}

// Adds one column of the rows whose bit is set. `weights` points at that column in the row of bit 0.
__device__ inline void add_set_bits(
    word_t word, const double* weights, index_t columns, double& sum) {
    for (; word; word &= word - 1) sum += weights[(__ffsll((long long)word) - 1) * columns];
}

// sums[j, k] for the items of a tile, in the form that `item_tile.py` describes.
extern "C" __global__ void sum_items(
    const index_t* __restrict__ starts, const unsigned* __restrict__ data, index_t items,
    index_t words, const double* __restrict__ weights, index_t columns, double* __restrict__ sums) {
    index_t thread = thread_number();
    if (thread >= items * columns) return;
    index_t item = thread / columns;
    const double* column = weights + thread % columns;
    const unsigned* own = data + starts[item];
    index_t length = starts[item + 1] - starts[item];
    double sum = 0;
    if (length < 2 * words)
        for (index_t k = 0; k < length; k++) sum += column[own[k] * columns];
    else
        for (index_t k = 0; k < length; k++)
            add_set_bits(own[k], column + 32 * k * columns, columns, sum);
    sums[thread] = sum;
}

// sums[t, k] over the cover of each term. Neighbouring threads read neighbouring weights.
extern "C" __global__ void sum_terms(
    const word_t* __restrict__ bits, index_t words, const index_t* __restrict__ terms, index_t count,
    index_t order, const double* __restrict__ weights, index_t columns, double* __restrict__ sums) {
    index_t thread = thread_number();
    if (thread >= count * columns) return;
    const index_t* term = terms + thread / columns * order;
    const double* column = weights + thread % columns;
    double sum = 0;
    for (index_t w = 0; w < words; w++)
        add_set_bits(
            cover_word(bits, words, term, order, w), column + 64 * w * columns, columns, sum);
    sums[thread] = sum;
}

// The support of each candidate, or 0 if it is pruned. Parent p has the candidates from offsets[p]
// to offsets[p + 1], which add the items of the siblings from firsts[p] on. A candidate stays if it
// has `least` samples, fewer than its parent and its sibling, and a sum of `bounds` above 1.
extern "C" __global__ void count_children(
    const word_t* __restrict__ bits, index_t words, const index_t* __restrict__ parents,
    index_t count, index_t order, const index_t* __restrict__ parent_supports,
    const index_t* __restrict__ offsets, const index_t* __restrict__ firsts,
    const index_t* __restrict__ sibling_items, const index_t* __restrict__ sibling_supports,
    const double* __restrict__ bounds, index_t least, int* __restrict__ supports) {
    index_t candidate = thread_number();
    if (candidate >= offsets[count]) return;
    index_t parent = 0;
    for (index_t beyond = count; beyond - parent > 1;) {
        index_t middle = (parent + beyond) / 2;
        if (offsets[middle] <= candidate)
            parent = middle;
        else
            beyond = middle;
    }
    index_t sibling = firsts[parent] + candidate - offsets[parent];
    const index_t* term = parents + parent * order;
    const word_t* item = bits + sibling_items[sibling] * words;

    index_t support = 0;
    for (index_t w = 0; w < words; w++)
        support += __popcll(cover_word(bits, words, term, order, w) & item[w]);
    supports[candidate] = 0;
    if (support < least || support == parent_supports[parent] ||
        support == sibling_supports[sibling])
        return;

    double positive = 0, negative = 0;
    for (index_t w = 0; w < words && positive <= 1 && negative <= 1; w++) {
        word_t word = cover_word(bits, words, term, order, w) & item[w];
        add_set_bits(word, bounds + 128 * w, 2, positive);
        add_set_bits(word, bounds + 128 * w + 1, 2, negative);
    }
    if (positive > 1 || negative > 1) supports[candidate] = int(support);
}

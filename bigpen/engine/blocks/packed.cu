// Kernels on hard calls at two bits. `packed_cuda.py` launches them.
//
// A feature is a row of `words` 32-bit words, each with the codes of 16 samples from its lowest bits
// up: 0, 1 or 2 copies, and 3 for a missing call. Rows and vectors of samples are padded with zeros.
// A feature's table has the four values that its codes stand for, so imputing costs nothing.
//
// The grid has one dimension, and every argument is a pointer or a 64-bit integer. Threads talk only
// through `warp_sum`, and no sum depends on the order in which they run.

typedef long long index_t;

constexpr int WARP = 32;
constexpr int CALLS_PER_WORD = 16;
constexpr unsigned MISSING = 3;
// What one thread keeps in registers. `packed_cuda.py` has the same numbers.
constexpr int DIGIT_BATCH = 32;    // vectors of bytes
constexpr int RESIDUAL_BATCH = 8;  // residuals, for each of
constexpr int FEATURE_BATCH = 4;   // these features
constexpr int COEF_BATCH = 4;      // rows of coefficients, for each sample of a word

struct alignas(16) SixteenBytes {
    int quads[4];
};

template <typename T>
struct Table {
    T none, one, two, missing;

    __device__ static Table of(const double* tables, index_t feature) {
        const double* values = tables + 4 * feature;
        return {T(values[0]), T(values[1]), T(values[2]), T(values[3])};
    }

    // Only the two lowest bits count.
    __device__ T operator()(unsigned code) const {
        T below = code & 1 ? one : none;
        T above = code & 1 ? missing : two;
        return code & 2 ? above : below;
    }
};

__device__ inline index_t thread_number() { return index_t(blockIdx.x) * blockDim.x + threadIdx.x; }

__device__ inline index_t at_most(index_t value, index_t limit) {
    return value < limit ? value : limit;
}

__device__ inline unsigned code_of(const unsigned* row, index_t sample) {
    return row[sample / CALLS_PER_WORD] >> 2 * (sample % CALLS_PER_WORD) & 3;
}

// The sum over a warp, in its lane 0. All lanes must call it.
__device__ inline double warp_sum(double value) {
    for (int distance = WARP / 2; distance > 0; distance /= 2)
        value += __shfl_down_sync(0xffffffffu, value, distance);
    return value;
}

// The sweep: products[j, k] = sum_i (call_ji - mean_jk) digit_ki over the known calls, where mean_jk
// is that of the fit that owns vector k. One warp takes one feature and one batch of vectors, and
// reads each word of the feature once. The sums of bytes are exact.
extern "C" __global__ void multiply_digits(
    const unsigned* __restrict__ codes, index_t features, index_t words,
    const SixteenBytes* __restrict__ digits, index_t vectors, const double* __restrict__ digit_sums,
    const index_t* __restrict__ owners, const double* __restrict__ means, index_t fits,
    double* __restrict__ products) {
    index_t warp = thread_number() / WARP;
    int lane = thread_number() % WARP;
    index_t feature = warp % features;
    index_t first = warp / features * DIGIT_BATCH;
    if (first >= vectors) return;

    int of_calls[DIGIT_BATCH] = {};
    int of_gaps[DIGIT_BATCH] = {};
    for (index_t w = lane; w < words; w += WARP) {
        unsigned word = codes[feature * words + w];
        unsigned gaps = word & word >> 1 & 0x55555555u;
        unsigned calls = word & ~(MISSING * gaps);
#pragma unroll
        for (int k = 0; k < DIGIT_BATCH; k++) {
            SixteenBytes own = digits[(first + k) * words + w];
#pragma unroll
            for (int s = 0; s < 4; s++) {
                of_calls[k] = __dp4a(int(calls >> 2 * s & 0x03030303u), own.quads[s], of_calls[k]);
                if (gaps)
                    of_gaps[k] = __dp4a(int(gaps >> 2 * s & 0x01010101u), own.quads[s], of_gaps[k]);
            }
        }
    }
#pragma unroll
    for (int k = 0; k < DIGIT_BATCH; k++) {
        double calls = warp_sum(of_calls[k]);
        double gaps = warp_sum(of_gaps[k]);
        index_t vector = first + k;
        if (lane == 0 && vector < vectors) {
            double mean = means[feature * fits + owners[vector]];
            products[feature * vectors + vector] = calls - mean * (digit_sums[vector] - gaps);
        }
    }
}

// products[k, j] = sum_i table_j[code_ji] residual_ki. The residuals are laid out as (batch, sample,
// place in the batch). One warp takes a batch of features and a batch of residuals.
template <typename T>
__device__ void multiply_residuals(
    const unsigned* __restrict__ codes, index_t features, index_t words,
    const double* __restrict__ tables, const T* __restrict__ residuals, index_t vectors,
    double* __restrict__ products) {
    index_t warp = thread_number() / WARP;
    int lane = thread_number() % WARP;
    index_t feature_batches = (features + FEATURE_BATCH - 1) / FEATURE_BATCH;
    index_t first_feature = warp % feature_batches * FEATURE_BATCH;
    index_t first = warp / feature_batches * RESIDUAL_BATCH;
    if (first >= vectors) return;

    const unsigned* rows[FEATURE_BATCH];
    Table<T> table[FEATURE_BATCH];
#pragma unroll
    for (int j = 0; j < FEATURE_BATCH; j++) {
        index_t feature = at_most(first_feature + j, features - 1);
        rows[j] = codes + feature * words;
        table[j] = Table<T>::of(tables, feature);
    }
    index_t samples = words * CALLS_PER_WORD;
    T sums[FEATURE_BATCH][RESIDUAL_BATCH] = {};
    for (index_t i = lane; i < samples; i += WARP) {
        const T* own = residuals + first * samples + i * RESIDUAL_BATCH;
#pragma unroll
        for (int j = 0; j < FEATURE_BATCH; j++) {
            T value = table[j](code_of(rows[j], i));
#pragma unroll
            for (int k = 0; k < RESIDUAL_BATCH; k++) sums[j][k] += value * own[k];
        }
    }
#pragma unroll
    for (int j = 0; j < FEATURE_BATCH; j++) {
#pragma unroll
        for (int k = 0; k < RESIDUAL_BATCH; k++) {
            double total = warp_sum(sums[j][k]);
            if (lane == 0 && first_feature + j < features && first + k < vectors)
                products[(first + k) * features + first_feature + j] = total;
        }
    }
}

// eta[p, k, i] += sum_j coef_kj table_j[code_ji], over the features j of part p. The coefficients are
// laid out as (batch, feature, place in the batch). One thread takes one word of samples, one batch and
// one part, and skips the features that the batch does not use. Its sums in T are short, and are added
// up in double.
template <typename T>
__device__ void multiply_coefficients(
    const unsigned* __restrict__ codes, index_t features, index_t words,
    const double* __restrict__ tables, const T* __restrict__ coef, index_t vectors, index_t parts,
    double* __restrict__ eta) {
    constexpr int SHORT_SUM = 256;
    index_t w = thread_number() % words;
    index_t part = thread_number() / words % parts;
    index_t first = thread_number() / words / parts * COEF_BATCH;
    if (first >= vectors) return;

    index_t end = features * (part + 1) / parts;
    eta += part * vectors * words * CALLS_PER_WORD;
    for (index_t start = features * part / parts; start < end; start += SHORT_SUM) {
        T sums[COEF_BATCH][CALLS_PER_WORD] = {};
        for (index_t feature = start; feature < at_most(start + SHORT_SUM, end); feature++) {
            const T* own = coef + first * features + feature * COEF_BATCH;
            bool is_used = false;
#pragma unroll
            for (int k = 0; k < COEF_BATCH; k++) is_used |= own[k] != 0;
            if (!is_used) continue;
            Table<T> table = Table<T>::of(tables, feature);
            unsigned word = codes[feature * words + w];
#pragma unroll
            for (int k = 0; k < COEF_BATCH; k++) {
#pragma unroll
                for (int s = 0; s < CALLS_PER_WORD; s++) sums[k][s] += own[k] * table(word >> 2 * s);
            }
        }
#pragma unroll
        for (int k = 0; k < COEF_BATCH; k++) {
            if (first + k >= vectors) continue;
#pragma unroll
            for (int s = 0; s < CALLS_PER_WORD; s++)
                eta[((first + k) * words + w) * CALLS_PER_WORD + s] += sums[k][s];
        }
    }
}

// The Gram entries band[j, d] = sum_i weight_i table_j[code_ji] table_(j+d)[code_(j+d)i], and 0 past
// the last feature. One warp takes one entry.
extern "C" __global__ void gram_band(
    const unsigned* __restrict__ codes, index_t features, index_t words,
    const double* __restrict__ tables, const float* __restrict__ weights, index_t width,
    double* __restrict__ band) {
    index_t warp = thread_number() / WARP;
    int lane = thread_number() % WARP;
    index_t feature = warp / width;
    index_t other = feature + warp % width;
    if (feature >= features) return;

    float sum = 0;
    if (other < features) {
        Table<float> first = Table<float>::of(tables, feature);
        Table<float> second = Table<float>::of(tables, other);
        for (index_t i = lane; i < words * CALLS_PER_WORD; i += WARP)
            sum += weights[i] * first(code_of(codes + feature * words, i)) *
                   second(code_of(codes + other * words, i));
    }
    double total = warp_sum(sum);
    if (lane == 0) band[warp] = total;
}

// sums[c, j] = the weight of the samples whose code for feature j is c. One warp takes one feature.
extern "C" __global__ void sum_by_code(
    const unsigned* __restrict__ codes, index_t features, index_t words,
    const double* __restrict__ weights, double* __restrict__ sums) {
    index_t feature = thread_number() / WARP;
    int lane = thread_number() % WARP;
    if (feature >= features) return;

    double own[4] = {};
    for (index_t i = lane; i < words * CALLS_PER_WORD; i += WARP) {
        unsigned code = code_of(codes + feature * words, i);
#pragma unroll
        for (unsigned c = 0; c < 4; c++) own[c] += code == c ? weights[i] : 0.0;
    }
#pragma unroll
    for (int c = 0; c < 4; c++) {
        double total = warp_sum(own[c]);
        if (lane == 0) sums[c * features + feature] = total;
    }
}

// cells[j, i] = table_j[code_ji], without padding. One thread takes one cell.
template <typename T>
__device__ void decode(
    const unsigned* __restrict__ codes, index_t features, index_t words,
    const double* __restrict__ tables, index_t samples, T* __restrict__ cells) {
    index_t feature = thread_number() / samples;
    if (feature >= features) return;
    unsigned code = code_of(codes + feature * words, thread_number() % samples);
    cells[thread_number()] = T(tables[4 * feature + code]);
}

// The codes of cells that are 0, 1, 2 or NaN. One thread takes one word.
extern "C" __global__ void encode(
    unsigned* __restrict__ codes, index_t features, index_t words, const float* __restrict__ cells,
    index_t samples) {
    index_t feature = thread_number() / words;
    index_t first = thread_number() % words * CALLS_PER_WORD;
    if (feature >= features) return;

    unsigned word = 0;
    for (int s = 0; s < CALLS_PER_WORD && first + s < samples; s++) {
        float cell = cells[feature * samples + first + s];
        word |= (cell != cell ? MISSING : unsigned(cell)) << 2 * s;
    }
    codes[thread_number()] = word;
}

// The codes of some samples. One thread takes one word of the result.
extern "C" __global__ void select_samples(
    const unsigned* __restrict__ codes, index_t features, index_t words,
    const index_t* __restrict__ chosen, index_t samples, index_t result_words,
    unsigned* __restrict__ result) {
    index_t feature = thread_number() / result_words;
    index_t first = thread_number() % result_words * CALLS_PER_WORD;
    if (feature >= features) return;

    unsigned word = 0;
    for (int s = 0; s < CALLS_PER_WORD && first + s < samples; s++)
        word |= code_of(codes + feature * words, chosen[first + s]) << 2 * s;
    result[thread_number()] = word;
}

#define IN_PRECISION(T, suffix)                                                                  \
    extern "C" __global__ void multiply_residuals_##suffix(                                      \
        const unsigned* codes, index_t features, index_t words, const double* tables,            \
        const T* residuals, index_t vectors, double* products) {                                 \
        multiply_residuals(codes, features, words, tables, residuals, vectors, products);        \
    }                                                                                            \
    extern "C" __global__ void multiply_coefficients_##suffix(                                   \
        const unsigned* codes, index_t features, index_t words, const double* tables,            \
        const T* coef, index_t vectors, index_t parts, double* eta) {                            \
        multiply_coefficients(codes, features, words, tables, coef, vectors, parts, eta);        \
    }                                                                                            \
    extern "C" __global__ void decode_##suffix(                                                  \
        const unsigned* codes, index_t features, index_t words, const double* tables,            \
        index_t samples, T* cells) {                                                             \
        decode(codes, features, words, tables, samples, cells);                                  \
    }

IN_PRECISION(float, float32)
IN_PRECISION(double, float64)

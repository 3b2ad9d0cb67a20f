// Enough of CUDA for a C++ compiler to build bigpen's kernels for the host.
//
// Threads run one after another, from the last to the first. So when a lane shuffles down, the lane
// that it reads from has already been there, and has left its value.

#include <cstdint>
#include <utility>
#include <vector>

#define __global__
#define __device__

struct Place {
    unsigned x;
};
static thread_local Place threadIdx, blockIdx, blockDim;
static thread_local std::vector<double> shuffled[32];  // each lane's values, in turn

static inline double __shfl_down_sync(unsigned, double value, int distance) {
    unsigned lane = threadIdx.x % 32;
    std::size_t turn = shuffled[lane].size();
    shuffled[lane].push_back(value);
    return lane + distance < 32 ? shuffled[lane + distance].at(turn) : value;
}

static inline int __dp4a(int a, int b, int sum) {
    for (int shift = 0; shift < 32; shift += 8) sum += int8_t(a >> shift) * int8_t(b >> shift);
    return sum;
}

static inline int __popcll(unsigned long long word) { return __builtin_popcountll(word); }
static inline int __ffsll(long long word) { return __builtin_ffsll(word); }

template <typename... Argument, std::size_t... K>
void call(void (*kernel)(Argument...), const long long* values, std::index_sequence<K...>) {
    kernel((Argument)values[K]...);
}

// Returns 0, or else the number of arguments that the kernel takes.
template <typename... Argument>
int run_grid(
    void (*kernel)(Argument...), unsigned blocks, unsigned threads, const long long* values, int count) {
    static_assert(((sizeof(Argument) == 8) && ...), "the launcher passes 64 bits for each argument");
    if (count != sizeof...(Argument)) return sizeof...(Argument);
    blockDim.x = threads;
    for (blockIdx.x = 0; blockIdx.x < blocks; blockIdx.x++)
        for (threadIdx.x = threads; threadIdx.x-- > 0;) {
            if (threadIdx.x % 32 == 31)
                for (auto& lane : shuffled) lane.clear();
            call(kernel, values, std::index_sequence_for<Argument...>());
        }
    return 0;
}

#define LAUNCHER(kernel)                                                                     \
    extern "C" int launch_##kernel(                                                          \
        unsigned blocks, unsigned threads, const long long* values, int count) {             \
        return run_grid(kernel, blocks, threads, values, count);                             \
    }

// All that differs between a GPU and a plain C++ compiler, which builds the same kernels for the tests.
//
// Kernels take arrays, `Whole` numbers and doubles. An absent array is a null pointer.
// A team is a few neighbouring threads, its lanes, that share one item. Its size is a power of two, up to a warp.

typedef long long Whole;

#ifdef __CUDACC__

#define KERNEL extern "C" __global__ void __launch_bounds__(THREADS_PER_BLOCK)
#define WORKER __device__ __forceinline__

#define FOR_EACH(item, count) \
    for (Whole item = blockIdx.x * (Whole)blockDim.x + threadIdx.x; item < (count); item += gridDim.x * blockDim.x)

// The teams of a warp go on together, since they exchange their sums. So `item` may be past the last.
#define FOR_EACH_TEAM(item, count, lanes)                                                                    \
    for (Whole item = (blockIdx.x * blockDim.x + threadIdx.x) / (unsigned)(lanes), all_ = (count) + 31 & ~31; \
         item < all_; item += gridDim.x * blockDim.x / (unsigned)(lanes))

#define FOR_EACH_LANE(lane, lanes) if (const int lane = threadIdx.x & (int)(lanes) - 1; true)

WORKER float sum_over_team(float own, int lanes) {
    for (int distance = lanes / 2; distance; distance /= 2) own += __shfl_xor_sync(0xFFFFFFFF, own, distance);
    return own;
}

WORKER void add_to(float* sum, float amount) { atomicAdd(sum, amount); }

// A copy in the block's shared memory, where scattered reads are cheap.
WORKER const float* near_copy(const float* table, int size) {
    __shared__ float copy[TABLE_SIZE];
    for (int entry = threadIdx.x; entry < size; entry += blockDim.x) copy[entry] = table[entry];
    __syncthreads();
    return copy;
}

WORKER float as_float(unsigned bits) { return __uint_as_float(bits); }
WORKER unsigned as_bits(float value) { return __float_as_uint(value); }

#else

#include <algorithm>
#include <bit>
#include <cmath>

using std::max, std::min;

#define KERNEL extern "C" void
#define WORKER static inline

#define FOR_EACH(item, count) for (Whole item = 0; item < (count); ++item)
#define FOR_EACH_TEAM(item, count, lanes) FOR_EACH(item, (count) + 31 & ~31)
#define FOR_EACH_LANE(lane, lanes) for (int lane = 0; lane < (lanes); ++lane)

struct float4 {
    float x, y, z, w;
};

// The one thread has been every lane.
WORKER float sum_over_team(float own, int) { return own; }
WORKER void add_to(float* sum, float amount) { *sum += amount; }
WORKER const float* near_copy(const float* table, int) { return table; }
WORKER float as_float(unsigned bits) { return std::bit_cast<float>(bits); }
WORKER unsigned as_bits(float value) { return std::bit_cast<unsigned>(value); }

#endif

// Converts the p.n floats of b to the doubles of x. CuPy's own conversion flushes denormals to 0.
#include "base/vectors.h"

extern "C" __global__ void __launch_bounds__(kMaxThreads, 1)
    run_chains(const __grid_constant__ Params p) {
  const i64 k = i64(blockIdx.x) * blockDim.x + threadIdx.x;
  if (k < p.n) static_cast<double*>(p.x)[k] = widened(static_cast<const float*>(p.b.data)[k]);
}

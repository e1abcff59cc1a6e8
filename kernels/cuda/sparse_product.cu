// x = A b for a CSR matrix and p.chains columns, over the whole device. b and x are by rows.
//
// Threads: p.grain neighbours in a warp share one entry of x. That is 1 where the columns already
// fill the sectors, and otherwise about the length of a row.
#include "base/vectors.h"

extern "C" __global__ void __launch_bounds__(kMaxThreads, 1)
    run_chains(const __grid_constant__ Params p) {
  const Scalar* const values = static_cast<const Scalar*>(p.a.values.data);
  const Scalar* const b = static_cast<const Scalar*>(p.b.data);
  const int group = int(p.grain), part = threadIdx.x % group;
  const i64 entry = (i64(blockIdx.x) * blockDim.x + threadIdx.x) / group;
  const i64 row = entry / p.chains, column = entry % p.chains;
  Scalar sum{};
  if (row < p.m) {
    const i64 end = p.a.starts[row + 1];
    INNER for (i64 k = p.a.starts[row] + part; k < end; k += group) {
      sum = multiply_add(values[k], b[p.a.columns[k] * p.chains + column], sum);
    }
  }
  ROLLED for (int distance = group / 2; distance; distance /= 2) {
    sum = sum + from_lane(sum, (threadIdx.x % kWarp) ^ distance);
  }
  if (row < p.m && part == 0) static_cast<Scalar*>(p.x)[entry] = sum;
}

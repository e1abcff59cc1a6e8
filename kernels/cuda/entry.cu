// One CUDA kernel, chosen by the macros KZ_KERNEL, KZ_REAL, KZ_COMPLEX, KZ_SPARSE and KZ_ONE_WARP.
//
// Threads: a block is a worker (worker.h) and runs one chain at a time, from set-up to its last
// check. Blocks take chains from a queue, so the grid is no larger than the device can hold.
// With KZ_ONE_WARP a block is one warp and keeps its hot vectors in that many registers a thread
// (warp_rows.h); otherwise it has one to eight warps (team.h).
//
// Memory: each block has a slot in the global workspace, ordered from hot to cold: scalars,
// vectors of length n, vectors of length m, search history. The first p.near_bytes of it live in
// shared memory during a launch, and go back to the slot if the launch ends in mid-chain.

// clang-format off
#include "params.h"
#include "reals.h"
#include "numbers.h"
#include "cuda/team.h"
#include "vectors.h"
#include "order.h"
#include "rows.h"
#if KZ_ONE_WARP
#include "cuda/warp_rows.h"
using Rows = WarpRows;
#else
using Rows = MemoryRows;
#endif
#include "cuda/draws.h"
#include "passes.h"
#include "cuda/dispatch.h"
#include "chains.h"
// clang-format on

namespace kernel_named {
#define KZ_ALIAS(name, Chain) using name = Chain;
KZ_KERNELS(KZ_ALIAS)
}  // namespace kernel_named

extern __shared__ u64 on_chip[];
__shared__ Shift shift;
__shared__ char *worker, *slot;

INLINE void move_words(u64* to, const u64* from, i64 bytes) {
  for_indices(int(bytes / 8), [&](int k) { to[k] = from[k]; });
}

// The bounds are a way to say KZ_REGISTERS that every version of NVRTC understands.
extern "C" __global__ void __launch_bounds__(kMaxThreads, (1 << 16) / (kMaxThreads * KZ_REGISTERS))
    run_chains(const __grid_constant__ Params p) {
  publish(worker, p.workspace + blockIdx.x * p.worker_bytes);
  publish(slot, worker + p.setup_bytes);
  const System system{p, worker, slot, reinterpret_cast<char*>(on_chip)};
  if (p.resume) move_words(on_chip, reinterpret_cast<u64*>(slot), p.near_bytes);
  work<kernel_named::KZ_KERNEL>(system, shift, [&](i64 done) { return done >= p.budget; });
  Team::sync();
  move_words(reinterpret_cast<u64*>(slot), on_chip, system.idle() ? kScalarBytes : p.near_bytes);
}

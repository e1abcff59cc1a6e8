// The Gram route, for the macros KZ_REAL, KZ_COMPLEX and KZ_SHAPE. Workers take chains from a
// queue, so the grid is no larger than the device can hold.
//
// With KZ_COLUMNS = n:  a thread solves one system, in registers; a warp is a worker; a block has
//                       two warps, and static shared memory for a strip of rows of each system.
// With KZ_COLUMNS = 0:  a block of one to eight warps is a worker, and solves one system. It holds
//                       a strip of 32 rows and two n x n tables: in dynamic shared memory with
//                       KZ_ON_CHIP, and otherwise in its part of the global workspace.
// With KZ_PLAIN:         the fitting options are left out, which saves registers and compile time.
#include "cuda/direct_layouts.h"
#include "direct/gram.h"
#include "direct/worker.h"

extern __shared__ __align__(16) u64 on_chip[];

extern "C" __global__ void __launch_bounds__(KZ_COLUMNS ? 64 : kMaxThreads, 1)
    run_chains(const __grid_constant__ Params p) {
  auto spent = [&](i64 work) { return work >= p.budget; };
#if KZ_COLUMNS
  constexpr int kSide = SystemPerThread::kTileRows;
  Scalar registers[2 * kSide * kSide + 18 * kSide + 48];
  Arena arena{reinterpret_cast<char*>(registers)};
  GramSolver<SystemPerThread, Tall> solver(p, arena);
  work_directly(p, solver, arena, Warp::rank() == 0, [&] { return Warp::claim(p); }, spent);
#else
  Arena arena{KZ_ON_CHIP ? reinterpret_cast<char*>(on_chip)
                         : p.workspace + blockIdx.x * p.worker_bytes};
  GramSolver<SystemPerBlock, KZ_SHAPE> solver(p, arena);
  work_directly(p, solver, arena, Team::rank() == 0, [&] { return Team::claim(p); }, spent);
#endif
}

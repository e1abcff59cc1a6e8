// The Gram route, for the macros KZ_REAL, KZ_COMPLEX and KZ_SHAPE. Workers take chains from a
// queue, so the grid is no larger than the device can hold.
//
// With KZ_COLUMNS = n, a warp is a worker, and KZ_LANES of its threads share each system:
//   KZ_LANES = 1   a thread holds its vectors in registers. So it does its factor, unless with
//                  KZ_SHARES_FACTOR the warp has one for all, in shared memory.
//   KZ_LANES > 1   all of a system is in dynamic shared memory.
// With KZ_COLUMNS = 0, a block of one to eight warps is a worker, and solves one system. It holds a
// strip of 32 rows and two n x n tables: in dynamic shared memory with KZ_ON_CHIP, and otherwise in
// its part of the global workspace.
//
// KZ_PLAIN leaves out the fitting options, which saves registers and compile time.
// KZ_SEARCHES_BOUNDS adds direct/held.h.
//
// The launcher puts the layout's header before this file.
#include "direct/gram.h"
#include "direct/worker.h"

extern "C" __global__ void __launch_bounds__(KZ_COLUMNS ? 64 : kMaxThreads, 1)
    run_chains(const __grid_constant__ Params p) {
  auto spent = [&](i64 work) { return work >= p.budget; };
#if KZ_COLUMNS
#if KZ_LANES == 1
  constexpr int kSide = OneLane::kTileRows;
  Scalar registers[2 * kSide * kSide * !kSharesFactor + 18 * kSide + 48];
  Arena arena{reinterpret_cast<char*>(registers)};
#else
  Scalar* const part =
      SystemsInWarp::start_of_parts(p) + SystemsInWarp::system() * SystemsInWarp::part_length(p);
  Arena arena{reinterpret_cast<char*>(part)};
  arena.take<Scalar>(kStagedEntries);
#endif
#if KZ_SHARES_FACTOR
  GramSolver<SystemsInWarp, Tall, SharedCholesky> solver(p, arena);
#else
  GramSolver<SystemsInWarp, Tall> solver(p, arena);
#endif
  work_directly(p, solver, arena, Warp::rank() == 0, [&] { return Warp::claim(p); }, spent);
#else
  Arena arena{KZ_ON_CHIP ? reinterpret_cast<char*>(on_chip)
                         : p.workspace + blockIdx.x * p.worker_bytes};
  GramSolver<SystemPerBlock, KZ_SHAPE> solver(p, arena);
  work_directly(p, solver, arena, Team::rank() == 0, [&] { return Team::claim(p); }, spent);
#endif
}

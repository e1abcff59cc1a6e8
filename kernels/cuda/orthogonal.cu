// The stage KZ_KERNEL: a Householder one, or one of direct/on_columns.h, for KZ_COMPLEX. KZ_REAL is
// double.
//
// Threads: a block of one to eight warps is a worker, and solves one system at a time, with a
// thread for each column of a table.
// Memory: the tables are in the block's part of the global workspace, and their addresses in
// shared memory.
//
// With KZ_WARP_TEAMS, for bounds on one matrix, each warp is a worker. Dynamic shared memory holds
// the matrix, which the first warp prepares, and then each warp's solver and vectors.
#include "direct/orthogonal.h"
#include "direct/worker.h"

#if !KZ_COMPLEX
#include "direct/bounded.h"
#include "direct/dependent.h"
using dependent = DependentSolver;
using bounded = BoundedSolver;
#endif
using householder = OrthogonalSolver<InDouble>;
using extended = OrthogonalSolver<InExtended>;
#if !KZ_WARP_TEAMS
__shared__ KZ_KERNEL block_solver;
#endif

extern "C" __global__ void __launch_bounds__(kMaxThreads, 1)
    run_chains(const __grid_constant__ Params p) {
  Arena arena{p.workspace + blockIdx.x * p.worker_bytes};
#if KZ_WARP_TEAMS
  Arena common{reinterpret_cast<char*>(on_chip)};
  char* const first = common.start + p.setup_bytes;
  Arena own{first + Warp::index() * p.slot_bytes};
  bounded& solver = *own.take<bounded>(1);
  const i64 vectors_at = own.used;
  if (Team::rank() == 0) solver.allocate(p, common, own, arena);
  solver.forget();
  if (!p.workspace) {
    if (Team::rank() == 0)
      p.queue->needs.common_bytes = common.used, p.queue->needs.own_bytes = own.used;
  } else {
    if (Warp::index() == 0) solver.prepare_for_all();
    __syncthreads();
    if (Warp::index() > 0) {
      solver.adopt(*reinterpret_cast<bounded*>(first));
      copy<u64>({reinterpret_cast<u64*>(own.start + vectors_at)},
                {reinterpret_cast<u64*>(first + vectors_at)}, int(p.slot_bytes - vectors_at) / 8);
    }
    __syncthreads();
  }
#else
  KZ_KERNEL& solver = block_solver;
  if (Team::rank() == 0) solver.allocate(p, arena);
  solver.forget();
#endif
  work_directly(
      p, solver, arena, Team::rank() == 0, [&] { return Team::claim(p); },
      [&](i64 work) { return work >= p.budget; });
}

// The stage KZ_KERNEL: a Householder one, or one of direct/on_columns.h, for KZ_COMPLEX. KZ_REAL is
// double.
//
// Threads: a block of one to eight warps is a worker, and solves one system at a time, with a
// thread for each column of a table.
// Memory: the tables are in the block's part of the global workspace, and their addresses in
// shared memory.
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
__shared__ KZ_KERNEL solver;

extern "C" __global__ void __launch_bounds__(kMaxThreads, 1)
    run_chains(const __grid_constant__ Params p) {
  Arena arena{p.workspace + blockIdx.x * p.worker_bytes};
  if (Team::rank() == 0) solver.allocate(p, arena);
  solver.forget();
  work_directly(
      p, solver, arena, Team::rank() == 0, [&] { return Team::claim(p); },
      [&](i64 work) { return work >= p.budget; });
}

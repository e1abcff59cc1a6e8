// The direct route and the beam, for one instruction set and scalar type. CMakeLists.txt compiles
// this file once for each, naming the result KZ_ENTRY.
#include "cpu/entry.h"
#include "cpu/standard.h"

// Internal linkage keeps the linker from mixing up code built for different instruction sets.
namespace {

#include "cpu/checked_start.h"
#include "direct/worker.h"
#if !KZ_COMPLEX
#include "cpu/beam.h"
#endif
#if KZ_DOUBLE
#include "cpu/widened.h"
#include "direct/orthogonal.h"
#endif
#if KZ_DOUBLE && !KZ_COMPLEX
#include "cpu/banded_lanes.h"
#include "cpu/normal_product.h"
#include "cpu/products.h"
#include "direct/banded.h"
#include "direct/bounded.h"
#include "direct/dependent.h"
#endif

template <class Solver>
OUTLINE void run_worker(const Params& p, int index, int* paused) {
  Arena arena{p.workspace ? p.workspace + index * p.worker_bytes : nullptr};
#if KZ_DOUBLE
  Widened<Solver> solver(p, arena);
#else
  Solver solver(p, arena);
#endif
  auto claim = [&] { return Team::claim(p); };
  work_directly(p, solver, arena, true, claim, Pause{p, paused});
}

}  // namespace

Worker KZ_ENTRY(const char* kernel) {
  if (!std::strcmp(kernel, "gram")) return run_worker<CheckedStart<ColumnsInLanes>>;
  if (!std::strcmp(kernel, "gram_in_lanes")) return run_worker<CheckedStart<SystemsInLanes>>;
  if (!std::strcmp(kernel, "wide_gram")) return run_worker<GramSolver<ColumnsInLanes, Wide>>;
  if (!std::strcmp(kernel, "wide_gram_in_lanes"))
    return run_worker<GramSolver<SystemsInLanes, Wide>>;
#if !KZ_COMPLEX
  if (!std::strcmp(kernel, "beam")) return run_beam<Real>;
  if (!std::strcmp(kernel, "beam_in_lanes")) return run_beam<Pack>;
#endif
#if KZ_DOUBLE
  if (!std::strcmp(kernel, "householder")) return run_worker<OrthogonalSolver<InDouble>>;
  if (!std::strcmp(kernel, "extended")) return run_worker<OrthogonalSolver<InExtended>>;
#endif
#if KZ_DOUBLE && !KZ_COMPLEX
  if (!std::strcmp(kernel, "banded"))
    return run_worker<BandedSolver<BandedLanes<double>, BandInDouble>>;
  if (!std::strcmp(kernel, "banded_in_lanes"))
    return run_worker<BandedSolver<BandedLanes<Pack>, BandInDouble>>;
  if (!std::strcmp(kernel, "extended_banded"))
    return run_worker<BandedSolver<BandedLanes<double>, BandInExtended>>;
  if (!std::strcmp(kernel, "extended_banded_in_lanes"))
    return run_worker<BandedSolver<BandedLanes<Pack>, BandInExtended>>;
  if (!std::strcmp(kernel, "bounded")) return run_worker<BoundedSolver>;
  if (!std::strcmp(kernel, "dependent")) return run_worker<DependentSolver>;
  if (!std::strcmp(kernel, "normal_product")) return run_normal_product;
  if (!std::strcmp(kernel, "products")) return run_worker<ProductSolver>;
#endif
  return nullptr;
}

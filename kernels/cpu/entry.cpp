// All kernels for one instruction set, scalar type and storage format. CMakeLists.txt compiles
// this file once for each, naming the result KZ_ENTRY.
#include "cpu/entry.h"

#include <array>
#include <cstring>
#include <tuple>
#include <type_traits>
#include <utility>
#ifdef __AVX2__
#include <immintrin.h>
#endif

// Internal linkage keeps the linker from mixing up code built for different instruction sets.
namespace {

// clang-format off
#include "reals.h"
#include "cpu/simd.h"
#include "numbers.h"
#include "cpu/team.h"
#include "cpu/lookahead.h"
#include "vectors.h"
#include "order.h"
#include "rows.h"
using Rows = MemoryRows;
#include "cpu/draws.h"
#include "passes.h"
#include "cpu/dispatch.h"
#include "chains.h"
#include "cpu/lanes.h"
#if !KZ_COMPLEX && !KZ_SPARSE
#include "cpu/stack/rows.h"
#include "cpu/stack/search.h"
#include "cpu/stack/stack.h"
#include "cpu/stack/gk.h"
#include "cpu/stack/lstsq.h"
#endif
#include "cpu/lane_worker.h"
// clang-format on

template <class Chain>
void run_worker(const Params& p, int index, int* paused) {
  char* worker = p.workspace + index * p.worker_bytes;
  auto spent = [&](i64 work) {
    if (work >= p.budget) __atomic_store_n(paused, 1, __ATOMIC_RELAXED);
    return __atomic_load_n(paused, __ATOMIC_RELAXED) != 0;
  };
  if constexpr (Chain::kProjects) {
    if (p.slots > 1) return LaneWorker<Chain>(p, worker).work(spent);
  }
  Shift shift;
  work<Chain>(system_in_slot(p, worker, 0), shift, spent);
}

}  // namespace

Worker KZ_ENTRY(const char* kernel) {
#define KZ_MATCH(name, Chain) \
  if (!std::strcmp(kernel, #name)) return run_worker<Chain>;
  KZ_KERNELS(KZ_MATCH)
  return nullptr;
}

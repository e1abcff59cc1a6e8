// The banded Gram route, as the stage KZ_KERNEL. KZ_REAL is double.
//
// Threads: a block is one warp, and each thread solves one system.
// Memory: the block's part of the global workspace holds the same entry of its 32 systems side by
// side, so every access to it is coalesced.
#include "direct/banded.h"
#include "direct/worker.h"

struct SystemsInThreads {
  using Value = double;
  static constexpr int kSystems = kWarp;

  struct Vector {
    double* start;

    INLINE double& operator[](i64 k) const { return start[k * kWarp]; }
    INLINE Vector operator+(i64 k) const { return {start + k * kWarp}; }
  };
  struct Starts {
    const double* own;

    INLINE double at(i64 j) const { return own[j]; }
  };

  static INLINE Vector vector(Arena& arena, i64 length) {
    return {arena.take<double>(length * kWarp) + Warp::rank()};
  }
  static INLINE Starts starts(const Operand& operand, i64 first, int count) {
    return {item<double>(operand, first + smaller(Warp::rank(), count - 1))};
  }
  template <class T>
  static INLINE T lane(T v, int) {
    return v;
  }
  template <class F>
  static INLINE void each(int systems, F f) {
    if (Warp::rank() < systems) f(Warp::rank());
  }
  static INLINE int count(bool mask, int systems) {
    return Warp::total(int(mask && Warp::rank() < systems));
  }
  static INLINE bool any(bool mask) { return __any_sync(kWholeWarp, mask); }
};

using banded = BandedSolver<SystemsInThreads, BandInDouble>;
using extended_banded = BandedSolver<SystemsInThreads, BandInExtended>;

extern "C" __global__ void __launch_bounds__(kWarp, 1)
    run_chains(const __grid_constant__ Params p) {
  Arena arena{p.workspace + blockIdx.x * p.worker_bytes};
  KZ_KERNEL solver(p, arena);
  work_directly(
      p, solver, arena, Warp::rank() == 0, [&] { return Warp::claim(p); },
      [&](i64 work) { return work >= p.budget; });
}

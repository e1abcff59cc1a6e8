// One sparse matrix, many right-hand sides (sweeps/group_worker.h). A warp runs as many chains as
// have their x_j in one 32-byte sector, so that a scattered access wastes nothing. Two neighbouring
// threads share an entry of the row, and each moves 16 bytes: half of the chains.
#pragma once

#include "sweeps/system.h"

constexpr int kChainsInSector = 32 / sizeof(Scalar);
__shared__ char* worker_memory;
__shared__ char* slot_memory[kChainsInSector];
struct LaneJob {
  Scalar* x;
  Target target;
  Real relax;
};
__shared__ LaneJob lane_jobs[kChainsInSector];
__shared__ Tally lane_tallies[kChainsInSector];

class TargetsInLanes {
  static constexpr int kOwn = kChainsInSector / 2;
  struct alignas(16) Half {
    Scalar of[kOwn];
  };

 public:
  static constexpr int kSlots = kChainsInSector;
  static constexpr bool kMeasures = false;

  INLINE TargetsInLanes(const Params& p, char* on_chip) : p_(p), on_chip_(on_chip) {}

  static INLINE int fewest() { return 2; }
  INLINE System system(int l) const {
    return {p_, worker_memory, slot_memory[l], on_chip_ + l * kScalarBytes};
  }
  INLINE void started() const {}
  INLINE Tally tally(int l) const { return lane_tallies[l]; }

  // Spare lanes repeat the first member, and their results are dropped.
  template <class Chain>
  INLINE void project(unsigned members, const Span& span) const {
    const int lead = lowest_bit(members), first = Warp::rank() % 2 * kOwn;
    for_indices(kSlots, [&](int l) {
      const Projection job = Chain{system(members >> l & 1 ? l : lead)}.projection();
      lane_jobs[l] = {job.x.data, job.target, job.relax};
    });
    const Rows rows = system(lead).rows();
    Half* x = reinterpret_cast<Half*>(slot_memory[kSlots - 1] + p_.slot_bytes) + Warp::rank() % 2;
    assume_global(x);
    auto each_entry = [&](int length, auto f) {
      INNER for (int k = Warp::rank() / 2; k < length; k += kWarp / 2) f(k);
    };
    auto each_own = [&](auto f) { UNROLL for (int c = 0; c < kOwn; ++c) f(c); };

    Scalar* homes[kOwn];
    each_own([&](int c) { homes[c] = lane_jobs[first + c].x; });
    each_entry(rows.n, [&](int j) {
      Half half;
      each_own([&](int c) { half.of[c] = homes[c][j]; });
      x[2 * j] = half;
    });
    Tally tallies[kOwn] = {};
    const Real relax = lane_jobs[lead].relax;
    each_batch(rows, lane_jobs[lead].target, span, [&](int count, int own_i, Scalar) {
      ROLLED for (int step = 0; step < count; ++step) {
        const int i = from_lane(own_i, step);
        const auto row = rows.row(i);
        Warp::sync();  // other threads may have had these columns in the last row
        Pair<Half, Real> sums{};
        each_entry(row.length, [&](int k) {
          const Scalar a = row.values.data[k];
          const Half half = x[2 * row.column(k)];
          each_own(
              [&](int c) { sums.first.of[c] = multiply_add(a, half.of[c], sums.first.of[c]); });
          sums.second += abs2(a);
        });
        const Real w = lanes_total<2, kWarp>(sums.second);
        Scalar lengths[kOwn];
        each_own([&](int c) {
          const Scalar r = lane_jobs[first + c].target(i) - lanes_total<2, kWarp>(sums.first.of[c]);
          lengths[c] = projection_length(r, w, relax, tallies[c], [](Scalar t) { return t; });
        });
        each_entry(row.length, [&](int k) {
          const Scalar a = conjugate(row.values.data[k]);
          Half half = x[2 * row.column(k)];
          each_own([&](int c) { half.of[c] = multiply_add(lengths[c], a, half.of[c]); });
          x[2 * row.column(k)] = half;
        });
      }
    });
    Warp::sync();
    each_entry(rows.n, [&](int j) {
      const Half half = x[2 * j];
      each_own([&](int c) {
        if (members >> (first + c) & 1) homes[c][j] = half.of[c];
      });
    });
    if (Warp::rank() < 2) each_own([&](int c) { lane_tallies[first + c] = tallies[c]; });
    Warp::sync();
  }

 private:
  const Params& p_;
  char* const on_chip_;
};

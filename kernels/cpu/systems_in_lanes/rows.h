// Small matrices side by side, one in each SIMD lane. Alone, a small system spends its time waiting
// for reductions across lanes; here there are none. No lane ever affects another.
#pragma once

#include "base/workspace.h"
#include "cpu/draws.h"
#include "cpu/exact_lanes.h"
#include "cpu/interleave.h"

// The Space of sweeps/directions.h.
struct OnePerLane {
  using Value = Pack;
  static INLINE bool any(decltype(Pack{} < Pack{}) mask) { return lane_bits(mask); }
  static INLINE int most(Pack kept) { return int(fold(Peak<Pack>{kept}).value); }
  static INLINE i64 offset(int place, int length) { return i64(place) * length; }

  template <class F>
  static INLINE void each(int length, F f) {
    for (int j = 0; j < length; ++j) f(j);
  }
  // Several running sums hide the latency of an addition.
  template <class F>
  static INLINE auto sum(int length, F f) {
    constexpr int kSums = sizeof(decltype(f(0))) > sizeof(Pack) ? 2 : 4;
    decltype(f(0)) sums[kSums] = {};
    int j = 0;
    for (; j <= length - kSums; j += kSums) {
      UNROLL for (int k = 0; k < kSums; ++k) sums[k] = sums[k] + f(j + k);
    }
    for (; j < length; ++j) sums[0] = sums[0] + f(j);
    UNROLL for (int k = 1; k < kSums; ++k) sums[0] = sums[0] + sums[k];
    return sums[0];
  }
};

#if !KZ_COMPLEX
struct InterleavedRows {
  int m, n;
  Pack *targets, *squared_norms, *reciprocals, *values;

  InterleavedRows(Arena& arena, int m, int n)
      : m(m),
        n(n),
        targets(arena.take<Pack>(m)),
        squared_norms(arena.take<Pack>(m)),
        reciprocals(arena.take<Pack>(m)),
        values(arena.take<Pack>(i64(m) * n)) {}

  INLINE Pack* row(int i) const { return values + i64(i) * n; }

  OUTLINE void load(const Real* const* matrices, i64 stride, Pack scale) const {
    const bool is_scaled = lane_bits(scale != 1);
    // Rows that follow each other are interleaved together, to fill whole tiles.
    const int together = stride == n && n % kLanes ? kLanes : 1;
    for (int first = 0; first < m; first += together) {
      const int end = smaller(first + together, m);
      interleave_vectors(row(first), matrices, first * stride, (end - first) * n);
      for (int i = first; i < end; ++i) {
        if (is_scaled) OnePerLane::each(n, [&](int j) { row(i)[j] *= scale; });
        squared_norms[i] = usable(OnePerLane::sum(n, [&](int j) { return abs2(row(i)[j]); }));
        reciprocals[i] = reciprocal(squared_norms[i]);
      }
    }
  }

  // One pass over x both finishes a step and starts the next.
  OUTLINE TallyOf<Pack> project(Pack* const x, const Span& span) const {
    const InterleavedRows own = *this;
    const Pack* last = values;
    Lookahead next_group;
    Pack length{};
    TallyOf<Pack> tally{};
    int index[kBatch + 16];
    for (int done = 0; done < span.count; done += kBatch) {
      const int count = smaller(kBatch, span.count - done);
      draw_rows(span.order, span.first + done, count, index);
      for (int k = 0; k < count; ++k) {
        const int i = index[k];
        const Pack *a = own.row(i), *coming = own.row(index[smaller(k + 1, count - 1)]);
        for (int j = 0; j < own.n; j += 24) next_group.fetch();
        const Pack ax = OnePerLane::sum(own.n, [&](int j) {
          if (j % (64 / kPackBytes) == 0) __builtin_prefetch(coming + j);
          return (x[j] += length * last[j]) * a[j];
        });
        length = own.reciprocals[i] * (own.targets[i] - ax);
        tally.add(own.squared_norms[i], length);
        last = a;
      }
    }
    for (int j = 0; j < own.n; ++j) x[j] += length * last[j];
    return tally;
  }

  // Each lane's sum of |target - A x|^2, as precise as a Measurement.
  OUTLINE void measure(const Pack* x, double (&squares)[kLanes]) const {
    LaneDoubles sums{};
    for (int i = 0; i < m; ++i) {
      const ExactLanes ax = OnePerLane::sum(n, [&](int j) { return exact_lanes(row(i)[j], x[j]); });
      sums = sums + squared_lanes(exact_lanes(Real(1), targets[i]) - ax);
    }
    std::memcpy(squares, &sums, sizeof sums);
  }
};
#endif

// Two projections at once, for AVX2. The four of dense.h need more than its 16 registers, which
// pays only while rows are so short that a step is all latency.
#pragma once

#include "cpu/dense.h"

#if defined(KZ_BLOCKED) && defined(__AVX2__) && !defined(__AVX512F__)
#define KZ_PAIRS 1

constexpr int kShortRowBytes = 256;
constexpr int kAheadBytes = 4096;

template <bool kPrefetches>
OUTLINE Tally project_pairs(const DenseRows& given, const Span& span, const Projection& job) {
  constexpr int kMostAhead = kAheadBytes / kShortRowBytes;
  const DenseRows rows = given;
  const int n = rows.n, ahead = larger(kAheadBytes / int(sizeof(Real)) / n, 2);
  const Vector<Real> x = job.x;
  Lookahead next_matrix;
  ProjectionStep<false> step{job, x};
  Input<Real> p0{rows.values}, p1 = p0;
  Real t0 = 0, t1 = 0;  // the step lengths that are still to be applied along p0 and p1
  int index[kBatch + kMostAhead + 16];
  Real targets[kBatch];

  for (int done = 0; done < span.count; done += kBatch) {
    const int count = smaller(kBatch, span.count - done);
    const int drawn = smaller(kBatch + ahead, span.count - done);
    draw_rows(span.order, span.first + done, drawn, index);
    for (int k = 0; k < count; ++k) targets[k] = job.target(index[k]);
    for (int k = 0; k < count; k += 2) {
      auto nth = [&](int j) { return rows.row(index[smaller(k + j, drawn - 1)]).values; };
      const Input<Real> a0 = nth(0), a1 = nth(1), coming0 = nth(ahead), coming1 = nth(ahead + 1);
      struct Sums {
        Pack d0, d1, w0, w1, g;
      } even{}, odd{};
      auto visit = [&](auto at, Sums& s) {
        const Pack v = x(at) + t0 * p0(at) + t1 * p1(at), r0 = pinned(a0(at)), r1 = pinned(a1(at));
        x.set(at, v);
        s.d0 += r0 * v, s.d1 += r1 * v, s.w0 += r0 * r0, s.w1 += r1 * r1, s.g += r0 * r1;
      };
      auto prefetch = [&](int j) {
        if (kPrefetches) __builtin_prefetch(coming0.data + j), __builtin_prefetch(coming1.data + j);
      };
      int j = 0;
      for (; j <= n - 2 * kLanes; j += 2 * kLanes)
        prefetch(j), visit(Full{j}, even), visit(Full{j + kLanes}, odd);
      prefetch(j), prefetch(n - 1), next_matrix.fetch();
      for (; j < n; j += kLanes) visit(Tail{{j}, n - j}, even);

      const Pack sums =
          fold_four(even.d0 + odd.d0, even.d1 + odd.d1, even.w0 + odd.w0, even.w1 + odd.w1);
      step.decide(index[k], a0, targets[k], {sums[0], sums[2]});
      p0 = a0, t0 = step.length;
      p1 = a1, t1 = 0;
      if (k + 1 == count) break;
      const Real dot = sums[1] + t0 * fold(even.g + odd.g);
      step.decide(index[k + 1], a1, targets[k + 1], {dot, sums[3]});
      t1 = step.length;
    }
  }
  Team::each(n, [&](auto at) { x.set(at, x(at) + t0 * p0(at) + t1 * p1(at)); });
  return step.tally;
}

// Long rows that come early would push x out of the first cache; only memory is slower than that.
INLINE bool prefetching_pays(const DenseRows& rows) {
  const i64 row_bytes = rows.n * i64(sizeof(Real));
  return row_bytes * rows.m > (row_bytes <= kAheadBytes ? 1 << 15 : 1 << 21);
}

#endif

// Chooses the form of each pass on the CPU; sweeps/passes.h lists them.
#pragma once

#include "cpu/dense.h"
#include "cpu/draws.h"
#include "cpu/pairs.h"
#include "cpu/paths.h"

template <class AnyRows, class Step>
INLINE Tally run_steps(const AnyRows& rows, Target target, const Span& span, Step step) {
  if constexpr (AnyRows::kIsSparse) {
    Draws draws(span);
    for (int left = span.count; left > 0; --left) {
      const int i = draws.next(rows);
      take_step(step, i, rows.row(i), target(i), rows.n);
    }
    step.release();
    return step.tally;
  } else {
    return run_steps_fused(rows, target, span, step);
  }
}

template <class AnyRows>
OUTLINE Tally project(const AnyRows& rows, const Span& span, const Projection& job) {
#ifdef KZ_BLOCKED
  if constexpr (!AnyRows::kIsSparse) {
    if (rows.scale == 1 && !job.lo.data) {
#ifdef KZ_PAIRS
      if (rows.n * i64(sizeof(Real)) > kShortRowBytes)
        return took(kPairsPath), prefetching_pays(rows) ? project_pairs<true>(rows, span, job)
                                                        : project_pairs<false>(rows, span, job);
#endif
      // A block reads each row's slack ahead of time, so no row may come twice.
      if (!job.slack.data || span.order.kind >= kShuffle)
        return took(kBlockedPath), job.least.data ? project_blocked<true>(rows, span, job)
                                                  : project_blocked<false>(rows, span, job);
    }
  }
#endif
  return run_steps(rows, job.target, span, ProjectionStep<false>{job, job.x});
}

template <class AnyRows>
OUTLINE double measure(const AnyRows& rows, Piece piece, const Measurement& job) {
#ifdef KZ_BLOCKED_MEASURE
  if constexpr (!AnyRows::kIsSparse)
    if (rows.scale == 1) return measure_blocked(rows, piece, job);
#endif
  return measure_rows(rows, piece.count, [&](int k) { return piece.first + k; }, job);
}

// The rows of `out` are padded to whole packs.
template <class AnyRows>
OUTLINE void transpose(const AnyRows& rows, Scalar* out, i64 stride) {
  if constexpr (!AnyRows::kIsSparse) {
#ifdef KZ_BLOCKED
    transpose_tiles(rows, out, stride);
#else
    for (int first = 0; first < rows.m; first += 8)
      for (int j = 0; j < rows.n; ++j)
        for (int i = first; i < smaller(first + 8, rows.m); ++i)
          out[j * stride + i] = conjugate(rows.values[i * rows.stride + j]);
#endif
  }
}

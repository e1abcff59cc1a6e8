// Chooses the form of each pass on the CPU.
#pragma once

#if !KZ_SPARSE
#include "cpu/dense.h"
#endif
#if defined(KZ_BLOCKED) && defined(__AVX2__) && !defined(__AVX512F__)
#define KZ_PAIRS 1
#include "cpu/pairs.h"
#endif

template <class Step>
INLINE Tally run_steps(const Rows& rows, Target target, const Span& span, const Step& step) {
#if KZ_SPARSE
  return run_steps_in_turn(rows, target, span, step);
#else
  return run_steps_fused(rows, target, span, step);
#endif
}

OUTLINE Tally project(const Rows& rows, const Span& span, const Projection& given) {
#ifdef KZ_BLOCKED
  if (rows.scale == 1 && !given.lo.data) {
#ifdef KZ_PAIRS
    if (rows.n * i64(sizeof(Real)) > kShortRowBytes)
      return prefetching_pays(rows) ? project_pairs<true>(rows, span, given)
                                    : project_pairs<false>(rows, span, given);
#endif
    return given.least.data ? project_blocked<true>(rows, span, given)
                            : project_blocked<false>(rows, span, given);
  }
#endif
  return run_steps(rows, given.target, span, ProjectionStep{given, given.x});
}

OUTLINE double measure(const Rows& rows, const Measurement& job) {
#ifdef KZ_BLOCKED_MEASURE
  if (rows.scale == 1) return measure_blocked(rows, job);
#endif
  return measure_in_turn(rows, job);
}

#if !KZ_SPARSE
// Writes A^H, unscaled, to rows that are padded to whole packs.
OUTLINE void transpose(const Rows& rows, Scalar* out, i64 stride) {
#ifdef KZ_BLOCKED
  transpose_tiles(rows, out, stride);
#else
  for (int first = 0; first < rows.m; first += 8)
    for (int j = 0; j < rows.n; ++j)
      for (int i = first; i < smaller(first + 8, rows.m); ++i)
        out[j * stride + i] = conjugate(rows.values[i * rows.stride + j]);
#endif
}
#endif

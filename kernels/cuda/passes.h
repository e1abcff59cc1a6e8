// The passes on the GPU; sweeps/passes.h lists them.
#pragma once

#include "sweeps/scans.h"

// The steps of a span that are still to come. Needed once in a batch of 32 steps, which does not
// earn it a dozen registers.
__shared__ Span undrawn;

// Each thread of a warp draws one of the next 32 rows, loads its target, and asks L2 for the row.
// Calls f(count, i, target) for each batch, with this thread's row and target.
template <class F>
INLINE void each_batch(const Rows& rows, Target target, const Span& span, F f) {
  publish(undrawn, span);
  ROLLED for (int done = 0; done < undrawn.count; done += kWarp) {
    const int count = smaller(undrawn.count - done, kWarp);
    const int i = undrawn.order.row(undrawn.first + done + smaller(Warp::rank(), count - 1));
    if (Warp::index() == 0) rows.prefetch(i);
    f(count, i, target(i));
  }
}

template <class Step>
INLINE Tally run_steps(const Rows& rows, Target target, const Span& span, Step step) {
  each_batch(rows, target, span, [&](int count, int own_i, Scalar own_target) {
    int i = from_lane(own_i, 0);
    auto row = rows.fetch(i);
    PAIRED for (int k = 0; k < count; ++k) {
      // The next row does not depend on x, so its loads overlap this step's reduction.
      const int next_i = from_lane(own_i, k + 1);  // after the last step, any row
      const auto next_row = rows.fetch(next_i);
      take_step(step, i, row, from_lane(own_target, k), rows.n);
      i = next_i, row = next_row;
    }
  });
  step.release();
  Team::sync();
  return step.tally;
}

// The launcher gives one warp no damping, limits or bounds, so its step need not look for them.
INLINE Tally project(const Rows& rows, const Span& span, const Projection& job) {
  return run_steps(rows, job.target, span, ProjectionStep<KZ_ONE_WARP != 0>{job, rows.hold(job.x)});
}

INLINE double measure(const Rows& rows, Piece piece, const Measurement& job) {
  return measure_rows(rows, piece.count, [&](int k) { return piece.first + k; }, job);
}

INLINE Real unflushed_conjugate(Real v) { return v; }
INLINE Complex<Real> unflushed_conjugate(Complex<Real> v) { return {v.re, scaled(Real(-1), v.im)}; }

// Reads coalesce; a thread's writes to one column meet in L2.
template <class AnyRows>
INLINE void transpose(const AnyRows& rows, Scalar* out, i64 stride) {
  if constexpr (!AnyRows::kIsSparse) {
    ROLLED for (int i = Warp::index(); i < rows.m; i += Warp::count()) {
      const Scalar* row = rows.values + i * rows.stride;
      Warp::each(rows.n, [&](int j) { out[j * stride + i] = unflushed_conjugate(row[j]); });
    }
    Team::sync();
  }
}

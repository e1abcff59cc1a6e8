// The passes on the GPU.
#pragma once

template <class Step>
INLINE Tally run_steps(const Rows& rows, Target target, const Span& span, const Step& step) {
  return run_steps_in_turn(rows, target, span, step);
}

INLINE Tally project(const Rows& rows, const Span& span, const Projection& job) {
  return run_steps(rows, job.target, span, ProjectionStep{job, rows.hold(job.x)});
}

INLINE double measure(const Rows& rows, const Measurement& job) {
  return measure_in_turn(rows, job);
}

#if !KZ_SPARSE
INLINE Real unflushed_conjugate(Real v) { return v; }
INLINE Complex<Real> unflushed_conjugate(Complex<Real> v) { return {v.re, scaled(Real(-1), v.im)}; }

// Writes A^H, unscaled. Reads coalesce; a thread's writes to one column meet in L2.
INLINE void transpose(const Rows& rows, Scalar* out, i64 stride) {
  ROLLED for (int i = Crew::index(); i < rows.m; i += Crew::count()) {
    const Scalar* row = rows.values + i * rows.stride;
    Crew::each(rows.n, [&](int j) { out[j * stride + i] = unflushed_conjugate(row[j]); });
  }
  Team::sync();
}
#endif

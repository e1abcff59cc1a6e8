// What both factorisations do with an accurate x: apply the caller's tolerance, and report.
#pragma once

#include "base/vectors.h"
#include "tuning.h"

// `objective` is the norm of [b - A x; damp x], and `optimality` the root mean square of its
// gradient for unit columns. They and `atol` are divided by |b|.
template <class R>
INLINE auto meets_tolerance(const Params& p, R objective, R optimality, R atol) {
  const Real margin = Real(kNormMargin), eps = Real(answer_eps(p));
  const auto fits = objective * margin <= larger(Real(p.rtol) + R{}, atol);
  if (!p.least_squares) return fits;
  if (p.default_rtol) return objective == objective;
  return decltype(fits)(fits | (optimality * margin <= (Real(p.rtol) - 2 * eps) * objective));
}

struct Outcome {
  int status, rank, passes;
  double residual, condition;

  INLINE void report(const Params& p, i64 chain) const {
    p.status[chain] = status;
    p.residual[chain] = residual;
    p.sweeps[chain] = passes;
    p.rank[chain] = rank;
    p.condition[chain] = condition;
#if defined(KZ_GPU) && !defined(KZ_SHAPE)  // the Gram route never loses rank
    if (condition > kHuge) atomic_add(&p.queue->lost_rank, 1);
#endif
  }

  static INLINE Outcome handed_on(int passes) {
    return {kHandedOn, -1, passes, kHuge, not_a_number()};
  }
};

// Of systems that are solved together, and have ended.
template <class Mask, class Magnitude>
struct Outcomes {
  Mask converged;  // or else stalled
  Mask is_damped;  // then even a wide A has rank n
  int passes;
  Magnitude residual, condition;
};

INLINE void report_one(const Params& p, i64 chain, const Outcomes<bool, Real>& one) {
  const int rank = int(one.is_damped ? p.n : smaller(p.m, p.n));
  Outcome{one.converged ? kConverged : kStalled, rank, one.passes, one.residual, one.condition}
      .report(p, chain);
}

// How the stages of the direct route report a chain.
#pragma once

#include "base/vectors.h"
#include "direct/judge.h"

struct Outcome {
  int status, rank, passes;
  double residual, condition, error;

  INLINE void report(const Params& p, i64 chain) const {
    p.status[chain] = status;
    p.residual[chain] = residual;
    p.sweeps[chain] = passes;
    p.rank[chain] = rank;
    p.condition[chain] = condition;
    p.error[chain] = float(error);
#if defined(KZ_GPU) && !defined(KZ_SHAPE)  // the Gram route never loses rank
    if (condition > kHuge) atomic_add(&p.queue->lost_rank, 1);
#endif
  }

  static INLINE Outcome handed_on(int passes) {
    return {kHandedOn, -1, passes, kHuge, not_a_number(), not_a_number()};
  }
};

// Of systems that are solved together, and have ended.
template <class Mask, class Magnitude>
struct Outcomes {
  Verdict<Mask> verdict;
  Mask is_damped;  // then even a wide A has rank n
  int passes;
  Magnitude residual, condition, error;
};

INLINE void report_one(const Params& p, i64 chain, const Outcomes<bool, Real>& one) {
  const int rank = int(one.is_damped ? p.n : smaller(p.m, p.n));
  Outcome{status_of<int>(one.verdict), rank, one.passes, one.residual, one.condition, one.error}
      .report(p, chain);
}

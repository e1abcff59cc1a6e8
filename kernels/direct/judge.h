// The one judge of x. Every stage of the direct route bounds its error, and only this file turns
// such a bound into a status. docs/algorithms.md, "Judging x", derives the tests, and judge.py is
// the same in arrays. M is a real for each system.
#pragma once

#include "base/numbers.h"

template <class M>
using MaskOf = decltype(M{} < M{});

// A kernel in single precision knows this as it is compiled, which spares a GPU its slow doubles.
INLINE bool is_single(const Params& p) { return kSingle || p.single; }

// --- Rank

// The one rule: a direction counts if it is stronger than rcond, for unit columns. `condition` is
// at least the reciprocal of the weakest.
template <class M>
INLINE auto has_full_rank(const Params& p, M condition) {
  return condition * Real(p.rcond) < 1;
}

// An unknown is determined if no null vector has more of it than this, which a change of rcond in
// the data could explain. `condition` is that of the independent columns.
INLINE double null_vector_noise(double rcond, double condition) {
  rcond = larger(rcond, kLeastRcond);
  return smaller(kNullVectorMargin * rcond * condition, root(rcond));
}

// --- Accuracy

// What a stage knows of its x, before that is rounded to the caller's precision.
template <class M>
struct Estimate {
  M in_x, x_norm;    // a bound on |x - x*|
  M in_fit, r_norm;  // a bound on |A (x - x*)|, and the norm of the residual
  M size;            // of the terms that the residual was summed from
  MaskOf<M> holds;   // the bounds are valid, and the stage can report the rest of this answer
  Real aim;          // a stage that can cheaply do better than kAllowedError asks for less
};

template <class M>
INLINE auto is_rounding(const Params& p, M r_norm, M size) {
  return r_norm <= Real(kRoundedResidual.of(is_single(p)) * answer_eps(p)) * size;
}

template <class M>
INLINE MaskOf<M> is_accurate(const Params& p, const Estimate<M>& e) {
  const auto is_near = e.in_x <= smaller(e.aim, Real(kAllowedError.of(is_single(p)))) * e.x_norm;
  if (!p.least_squares) return e.holds & is_near;
  const auto is_below_noise = abs2(e.in_fit) * Real(int(p.m)) <= abs2(Real(kNoiseShare) * e.r_norm);
  return e.holds & is_near & (is_below_noise | is_rounding(p, e.r_norm, e.size));
}

// As Result.error has it: over the norm of the exact answer, and with the rounding of x.
template <class M>
INLINE M relative_error(const Params& p, M in_x, M x_norm) {
  const M of_nothing = in_x == 0 ? M{} : M{} + Real(infinity());
  in_x *= Real(kPromiseMargin);
  return in_x < x_norm ? in_x / (x_norm - in_x) + Real(answer_eps(p)) : of_nothing;
}

// --- Status

// How well an x fits. Each field is divided by |b|.
template <class M>
struct Misfit {
  M objective;    // the norm of [b - A x; damp x]
  M optimality;   // the root mean square of its gradient, for unit columns
  M least, most;  // the objective of the exact minimiser lies between these
  M size;         // as in an Estimate
  M atol;
};

// A chain that is neither goes on, to the next round or the next stage.
template <class Mask>
struct Verdict {
  Mask converged, stalled;
};

template <class M>
INLINE auto is_within_tolerance(const Params& p, M objective, M atol) {
  return objective * Real(kNormMargin) <= larger(Real(p.rtol) + M{}, atol);
}

// Unless the caller named a tolerance, a fit is judged by its x alone.
INLINE bool needs_misfit(const Params& p) { return !(p.least_squares && p.default_rtol); }

template <class M>
INLINE Verdict<MaskOf<M>> judge(const Params& p, MaskOf<M> accurate, const Misfit<M>& misfit) {
  using Mask = MaskOf<M>;
  const Mask never = M{} != 0;
  if (!needs_misfit(p)) return {accurate, never};
  Mask met = is_within_tolerance(p, misfit.objective, misfit.atol);
  if (p.least_squares) {
    const Real flatness = Real(p.rtol) - 2 * Real(answer_eps(p));
    met |= misfit.optimality * Real(kNormMargin) <= flatness * misfit.objective;
    return {Mask(accurate & met), never};
  }
  // The system is consistent, and only the rounding of x keeps its residual above the tolerance.
  if (p.default_rtol)
    met |= is_within_tolerance(p, misfit.most, misfit.atol) &
           is_rounding(p, misfit.objective, misfit.size);
  const Mask is_inconsistent = !is_within_tolerance(p, misfit.least, misfit.atol);
  return {Mask(accurate & met), Mask(accurate & is_inconsistent & !met)};
}

// After the last stage no chain goes on, and `solve` needs no more than its residual.
INLINE Verdict<bool> judge_finally(const Params& p, bool accurate, const Misfit<double>& misfit) {
  const bool is_solved = !p.least_squares && is_within_tolerance(p, misfit.objective, misfit.atol);
  const bool converged = is_solved || judge(p, accurate, misfit).converged;
  return {converged, !converged};
}

template <class M>
INLINE M status_of(const Verdict<MaskOf<M>>& verdict) {
  const M unless_converged = verdict.stalled ? M{} + int(kStalled) : M{} + int(kHandedOn);
  return verdict.converged ? M{} + int(kConverged) : unless_converged;
}

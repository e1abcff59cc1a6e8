// The direct route for well-conditioned chains: the normal equations, with iterative refinement
// against a precise residual (Bjorck, "Stability analysis of the method of seminormal equations for
// linear least squares problems"). A chain ends when a bound on the error in its x is small enough.
// Any other is handed on. It has three parts:
//   a Factor of the Gram matrix G    cholesky.h, whose public members are what another must offer
//   the refinement, by Shape         tall.h or wide.h
//   the certificate                  certificate.h
#pragma once

#include "direct/cholesky.h"
#include "direct/outcome.h"
#include "direct/tall.h"
#include "direct/wide.h"

template <class L, template <class, class> class Shape, class Factor = Cholesky<L>>
class GramSolver {
  using Magnitude = typename L::Magnitude;
  using Mask = decltype(Magnitude{} < Magnitude{});
  static constexpr bool kIsTall = Shape<L, Factor>::kIsTall;

 public:
  INLINE GramSolver(const Params& p, Arena& arena) : p(p), s(p, arena) {}

  static INLINE int systems() { return L::kSystems; }

  // Solves the chains from `first` on, at most L::kSystems. Returns how many did not converge.
  INLINE int solve(i64 first, int count) {
    const bool same_matrix = s.layout.open(first, count) && !p.weights.stride;
    const Magnitude earlier_damp = s.damp;
    s.damp = s.layout.scalar(p.damp);
    s.rows_are_held = same_matrix && s.holds_rows;
    const bool same_factor = same_matrix && !kSearchesBounds && !L::any(s.damp != earlier_damp);
    if (same_factor && !L::any(s.conditioning.is_usable))
      return s.layout.hand_on(Magnitude{} == 0, 0);
    const bool has_gram = same_matrix && s.factor.keeps_gram();
    if (!same_factor && !has_gram) s.factor.clear();
    s.form(!same_factor && !has_gram);
    if (!same_factor) factorise(has_gram);

    Mask open = s.conditioning.is_usable & (square_in_range(s.b_norm * s.b_norm) | s.b_is_zero);
    Mask ended = Magnitude{} != 0;
    // A start has no options, and a GPU thread that takes those has no register to spare.
    const bool is_start = kIsTall && (L::kIsPlain || !L::kColumns) && p.is_start;
    const bool refines = !is_start || L::any(open & !s.conditioning.needs_no_refinement(p));
    int passes = 1, unconverged = 0;
    ROLLED for (int round = 0; L::any(open) && round <= kLastRound; ++round) {
      // Unless x0 counts, g is known already, and the first pass can wait for the first step.
      if (round > 0 ? refines : !kIsTall && p.x0.data) s.measure(round), ++passes;
      if (round == 0 || refines) s.find_step(round);
      if (round > 0) {
        Verdict verdict = refines ? judge(round) : Verdict{open, ended, ended};
        // Keep the unrefined x in these lanes, so that a result does not depend on which systems
        // share its SIMD group.
        if (L::kSystems > 1 && is_start) {
          verdict.converged |= s.conditioning.needs_no_refinement(p);
          verdict.inconsistent &= !s.conditioning.needs_no_refinement(p);
        }
        const Mask ends = open & (verdict.converged | verdict.inconsistent);
        const Magnitude residual = s.data_norm() * s.per_b, condition = s.conditioning.condition;
        s.layout.report(ends, s.x, {verdict.converged, s.damp != 0, passes, residual, condition});
        if constexpr (kIsTall && !L::kIsPlain)
          if (p.standard_errors) s.report_uncertainty(ends);
        unconverged += s.layout.count(ends & verdict.inconsistent);
        ended |= ends;
        open &= kSearchesBounds ? !ends : !(ends | verdict.outside);
      }
      if (!L::any(open)) break;
      s.take_step(Magnitude{} + 1);
      if constexpr (kSearchesBounds) round == 0 ? s.search_bounds(open) : s.hold_strays(open);
      // Most fits with bounds meet one, so a first answer outside them is not worth refining.
      if (round == 0 && kIsTall) open &= is_within_bounds();
    }
    return unconverged + s.layout.hand_on(!ended, passes);
  }

 private:
  struct Verdict {
    Mask converged, inconsistent, outside;
  };

  OUTLINE void factorise(bool has_gram) {
    s.factor.factor(s.layout, s.damp * s.damp, has_gram);
    s.conditioning = Conditioning<Magnitude>::of(p, s.factor.inverse_squares(), s.trace(), s.height,
                                                 !L::kIsPlain && p.standard_errors);
  }

  INLINE Verdict judge(int round) {
    const Magnitude fit_norm = s.fit_norm();
    const Mask accurate = s.certify(round, fit_norm), inside = is_within_bounds();
    const Mask accepted = accurate & inside, never = Magnitude{} != 0;
    if (p.least_squares && p.default_rtol) return {accepted, never, Mask(accurate & !inside)};

    const Magnitude objective = root(abs2(s.r_norm * s.per_b) + abs2(s.damp * s.x_norm * s.per_b));
    const Magnitude atol = (s.layout.scalar(p.atols) + Real(p.atol)) * s.per_b;
    const Mask met = meets_tolerance(p, objective,
                                     p.least_squares ? s.optimality(objective) : Magnitude{}, atol);
    // What no step can remove from the residual is already too much.
    const Magnitude least = objective - 2 * fit_norm * s.per_b;
    const Mask inconsistent =
        kIsTall && !p.least_squares ? Mask(!meets_tolerance(p, least, least, atol)) : never;
    return {Mask(accepted & met), Mask(accepted & inconsistent), Mask(accurate & !inside)};
  }

  INLINE Mask is_within_bounds() const {
    if (L::kIsPlain || !p.lo.data) return Magnitude{} == 0;
    return L::sum_indices(s.n, [&](int j) {
             const Magnitude value = real_part(s.x(j));
             const Mask inside =
                 (s.layout.entry(p.lo, j) <= value) & (value <= s.layout.entry(p.hi, j));
             return inside ? Magnitude{} : Magnitude{} + 1;
           }) == 0;
  }

  const Params& p;
  Shape<L, Factor> s;
};

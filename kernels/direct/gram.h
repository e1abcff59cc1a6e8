// The direct route for well-conditioned chains: the normal equations, with iterative refinement
// against a precise residual (Bjorck, "Stability analysis of the method of seminormal equations for
// linear least squares problems"). A chain ends when a bound on the error in its x is small enough.
// Any other is handed on. It has three parts:
//   a Factor of the Gram matrix G    cholesky.h, whose public members are what another must offer
//   the passes over A, by Shape      tall.h or wide.h
//   the rounds and their bounds      refinement.h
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

    const Mask has_size = square_in_range(s.b_norm * s.b_norm) | s.b_is_zero;
    const Mask open = s.conditioning.is_usable & has_size;
    Rounds rounds{*this, !is_start() || L::any(open & !s.conditioning.needs_no_refinement(p))};
    refine(p, rounds, open);
    return rounds.stalled + s.layout.hand_on(!rounds.ended, rounds.passes);
  }

 private:
  // What `refine` runs.
  struct Rounds {
    GramSolver& solver;
    const bool refines;  // a start may do with its first step
    Mask ended = Magnitude{} != 0;
    Next<Magnitude> next = Next<Magnitude>();
    int passes = 1, stalled = 0;

    static INLINE bool any(Mask mask) { return L::any(mask); }

    INLINE Estimate<Magnitude> correct(int round, Mask) {
      auto& s = solver.s;
      // Unless x0 counts, g is known already, and the first pass can wait for the first step.
      if (round > 0 ? refines : !kIsTall && solver.p.x0.data) s.measure(round), ++passes;
      if (round == 0 || refines) s.find_step(round);
      next = Next<Magnitude>();
      if (round == 0 || !refines) return Estimate<Magnitude>();
      next.fit_norm = s.fit_norm();
      return s.estimate(round, next);
    }

    INLINE Mask settle(int round, Mask open, Mask accurate, const Estimate<Magnitude>& estimate) {
      auto& s = solver.s;
      if (round > 0) {
        const Magnitude error = relative_error(solver.p, estimate.in_x, estimate.x_norm);
        s.accept(accurate, next);
        const Mask inside = solver.is_within_bounds();
        const Verdict<Mask> verdict = solver.verdict_on(open, accurate & inside, next.fit_norm);
        const Mask ends = verdict.converged | verdict.stalled;
        solver.report(ends, verdict, passes, error);
        if constexpr (kIsTall && !L::kIsPlain)
          if (solver.p.standard_errors) s.report_uncertainty(ends, next.r_norm);
        stalled += s.layout.count(verdict.stalled);
        ended |= ends;
        open &= kSearchesBounds ? !ends : !(ends | (accurate & !inside));
      }
      if (!L::any(open)) return open;
      s.take_step(Magnitude{} + 1);
      if constexpr (kSearchesBounds) round == 0 ? s.search_bounds(open) : s.hold_strays(open);
      // Most fits with bounds meet one, so a first answer outside them is not worth refining.
      return round == 0 && kIsTall ? Mask(open & solver.is_within_bounds()) : open;
    }
  };

  // A start has no options, and a GPU thread that takes those has no register to spare.
  INLINE bool is_start() const { return kIsTall && (L::kIsPlain || !L::kColumns) && p.is_start; }

  OUTLINE void factorise(bool has_gram) {
    s.factor.factor(s.layout, s.damp * s.damp, has_gram);
    const auto squares = s.factor.inverse_squares();
    s.conditioning = Conditioning<Magnitude>::of(p, squares, s.height);
    s.conditioning.is_usable &= square_in_range(s.trace()) & square_in_range(squares.first);
    if (!L::kIsPlain && p.standard_errors)
      s.conditioning.is_usable &= s.conditioning.gives_error_bars(p);
  }

  INLINE Verdict<Mask> verdict_on(Mask open, Mask accurate, Magnitude fit_norm) const {
    Misfit<Magnitude> misfit{};
    if (needs_misfit(p) && L::any(accurate)) {
      misfit.objective = root(abs2(s.r_norm * s.per_b) + abs2(s.damp * s.x_norm * s.per_b));
      if (p.least_squares) misfit.optimality = s.optimality(misfit.objective);
      // No step can remove more than its fit. With full rank and no spare row, nothing is left.
      misfit.least = kIsTall ? misfit.objective - 2 * fit_norm * s.per_b : Magnitude{};
      misfit.most = p.m <= p.n ? Magnitude{} : misfit.objective;
      misfit.size = kIsTall ? s.size * s.per_b : Magnitude{};
      misfit.atol = (s.layout.scalar(p.atols) + Real(p.atol)) * s.per_b;
    }
    const Verdict<Mask> verdict = judge(p, accurate, misfit);
    if (!is_start()) return verdict;
    // The sweeps will check this x. It stays unrefined whichever systems share its SIMD group.
    const Mask will_do = open & s.conditioning.needs_no_refinement(p);
    return {Mask(verdict.converged | will_do), Mask(verdict.stalled & !will_do)};
  }

  INLINE void report(Mask ends, Verdict<Mask> verdict, int passes, Magnitude error) {
    const Magnitude residual = s.data_norm() * s.per_b;
    s.layout.report(ends, s.x,
                    {verdict, s.damp != 0, passes, residual, s.conditioning.condition, error});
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

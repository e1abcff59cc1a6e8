// Iterative refinement, for every factor of a Gram matrix G: dense, banded, or of some columns
// alone. W is the inverse of the factor, g the gradient, and a step is G^-1 g = W^H W g.
// docs/algorithms.md, "Refinement", derives the bounds, and refinement.py is the same in arrays.
#pragma once

#include "direct/judge.h"

template <class M>
INLINE auto square_in_range(M square, bool single = kSingle) {
  const Real most = Real(kLargestSquare.of(single)), least = Real(1 / kLargestSquare.of(single));
  return (square > least) & (square < most);
}

// What a factor says of itself. It lasts for as long as the chains share the factor.
template <class M>
struct Conditioning {
  M inverse_norm;  // |W|_F
  M condition;     // the same for unit columns
  M contraction;   // a bound on the relative error of a step
  MaskOf<M> is_usable;

  // From the squares of the first two, and the number of terms in a sum of G. `weakest` is a square
  // like the second, or a sharper one for the rank.
  static INLINE Conditioning of(const Params& p, Pair<M, M> squares, int terms, M weakest,
                                double eps) {
    const M contraction = squares.second * Real(eps * (1 + terms / kRowsPerRounding));
    return {root(squares.first), root(squares.second), contraction,
            MaskOf<M>((contraction < Real(kContraction)) & has_full_rank(p, root(weakest)))};
  }
  static INLINE Conditioning of(const Params& p, Pair<M, M> squares, int terms) {
    return of(p, squares, terms, squares.second, kEps);
  }

  INLINE auto gives_error_bars(const Params& p) const {
    return contraction < Real(kInverseError.of(is_single(p)));
  }

  // Whether the first step leaves an error in x that is allowed, and a residual that should pass.
  INLINE MaskOf<M> needs_no_refinement(const Params& p) const {
    return (contraction < Real(kAllowedError.of(is_single(p)))) &
           (condition * Real(kStartRoundings * kEps) < Real(p.rtol));
  }

  // A bound on |A (x - x*)| after a step whose image has the norm `fit_norm`: from the errors in G,
  // and from those of the sums that gave the residual and, for unit columns, g.
  INLINE M error_in_fit(M fit_norm, M of_residual, M of_gradient) const {
    return Real(kStepMargin) * contraction * fit_norm + of_residual + condition * of_gradient;
  }

  // How far A x was off before x was rounded, when the next step's image has the norm `fit_norm`.
  // From the second round on, two steps have each shrunk an error of at most `size`.
  INLINE M before_rounding(const Params& p, int round, M fit_norm, M size) const {
    const M shrinking = Real(kStepMargin) * contraction;
    const M after_two = shrinking * (2 * shrinking + Real(answer_eps(p))) * size;
    return round > 1 ? smaller(fit_norm, after_two) : fit_norm;
  }
};

// The relative error in x at which this round ends. `is_worst_case` says that the bound is one that
// the errors stay far below.
INLINE Real aimed_error(const Params& p, int round, int rows, int side, bool is_worst_case) {
  if (round >= kLenientRound || is_worst_case) return Real(kAllowedError.of(is_single(p)));
  return Real(kAimedError.of(is_single(p)) * (rows < 2 * side ? kSquareAim : 1));
}

// Whether r.r - |W g|^2 is the squared residual of x + step, so that no pass need measure that.
// `size` bounds every partial sum of the residual.
template <class M>
INLINE auto knows_next_residual(const Params& p, M contraction, M fit_norm, M r_norm, M size) {
  const M error = contraction * abs2(fit_norm) + abs2(Real(answer_eps(p)) * size);
  return (error < Real(kResidualError) * abs2(r_norm)) & (2 * fit_norm < r_norm);
}

// Refines the `open` systems. A Solver offers:
//   correct(round, open)                     measures the residual, solves with its factor, and
//                                            returns an Estimate
//   settle(round, open, accurate, estimate)  ends the systems that it can, and returns the others
//   any(mask)
template <class Solver, class Mask>
INLINE void refine(const Params& p, Solver& solver, Mask open) {
  ROLLED for (int round = 0; round <= kLastRound && Solver::any(open); ++round) {
    const auto estimate = solver.correct(round, open);
    open = solver.settle(round, open, Mask(open & is_accurate(p, estimate)), estimate);
  }
}

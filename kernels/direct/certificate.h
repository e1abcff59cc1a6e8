// When the Gram route may accept an x. G is the Gram matrix, W the inverse of its factor, g the
// gradient and step = G^-1 g. M is a real for each system. certificate.py is the same in arrays.
#pragma once

#include "base/numbers.h"

template <class M>
INLINE auto square_in_range(M square) {
  constexpr Real kMost = Real(kLargestSquare.of(kSingle));
  return (square > 1 / kMost) & (square < kMost);
}

// What a factor says of itself. It lasts for as long as the chains share the factor.
template <class M>
struct Conditioning {
  using Mask = decltype(M{} < M{});

  M inverse_norm;  // |W|_F
  M condition;     // the same for unit columns
  M contraction;   // a bound on the relative error of a step
  Mask is_usable;

  // From the squares of the first two, and the trace of G.
  static INLINE Conditioning of(const Params& p, Pair<M, M> squares, M trace, int rows,
                                bool gives_error_bars) {
    const M condition = root(squares.second);
    const M contraction = squares.second * Real(kEps * (1 + rows / kRowsPerRounding));
    const Real most = Real(gives_error_bars ? kInverseError.of(p.single) : kContraction);
    return {root(squares.first), condition, contraction,
            Mask((contraction < most) & (condition * Real(p.rcond) < 1) & square_in_range(trace) &
                 square_in_range(squares.first))};
  }

  // Whether the first step leaves an error in x that is allowed, and a residual that should pass.
  INLINE Mask needs_no_refinement(const Params& p) const {
    return (contraction < Real(kAllowedError.of(p.single))) &
           (condition * Real(kStartRoundings * kEps) < Real(p.rtol));
  }

  // A bound on the error in W g: from the errors in G, and from those of the sums that gave the
  // residual and, for unit columns, g.
  INLINE M error_in_fit(M fit_norm, M of_residual, M of_gradient) const {
    return contraction * fit_norm + of_residual + condition * of_gradient;
  }
};

// The relative error in x at which this round of refinement ends. `is_worst_case` says that the
// bound is one that the errors stay far below.
INLINE Real error_limit(const Params& p, int round, int rows, int side, bool is_worst_case) {
  if (round >= kLenientRound || is_worst_case) return Real(kAllowedError.of(p.single));
  return Real(kAimedError.of(p.single) * (rows < 2 * side ? kSquareAim : 1));
}

// Whether r.r - |W g|^2 is the squared residual of x + step, so that no pass need measure that.
// `size` bounds every partial sum of the residual.
template <class M>
INLINE auto knows_next_residual(const Params& p, M contraction, M fit_norm, M r_norm, M size) {
  const M error = contraction * abs2(fit_norm) + abs2(Real(answer_eps(p)) * size);
  return (error < Real(kResidualError) * abs2(r_norm)) & (2 * fit_norm < r_norm);
}

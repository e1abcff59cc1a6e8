// The first stage for bounds, in double. An active set on the Gram matrix finds the free columns
// (Bro and de Jong, "A fast non-negativity-constrained least squares algorithm"). That alone is not
// safe, so x is then refined on those against A itself, and the signs of the other gradients are
// checked. A chain is accepted on a bound for its error, or handed on.
#pragma once

#include "direct/factorisation.h"
#include "direct/on_columns.h"

class BoundedSolver : public OnColumns<BoundedSolver> {
  friend OnColumns;

 public:
  BoundedSolver() = default;
  INLINE BoundedSolver(const Params& p, Arena& arena) { allocate(p, arena), forget(); }

  INLINE void allocate(const Params& p, Arena& arena) { allocate(p, arena, arena, arena); }
  // `common` gets what chains with one matrix can share, and `far` what they seldom read.
  INLINE void allocate(const Params& p, Arena& common, Arena& own, Arena& far) {
    allocate_columns(p, common, own, far);
    Arena same = far;  // only one of the two is ever in use
    in_double.allocate(p, same, a, false), in_extended.allocate(p, far, a, false);
  }
  INLINE void forget() { whole = Whole{}; }

  // One solver does all the work on a shared matrix. The others copy its vectors, and `adopt` it.
  INLINE void prepare_for_all() { load_matrix(0), rank_of_matrix(); }
  INLINE void adopt(const BoundedSolver& first) {
    whole = first.whole, search.factor.count = first.search.factor.count;
    search.is_fresh = first.search.is_fresh, search.holds_all = first.search.holds_all;
    search.has_inverse = first.search.has_inverse;
  }

 private:
  // What is known of the matrix that `a` holds, without damping.
  struct Whole {
    MatrixKey key;
    double inverse_norm, condition;  // infinite unless the Gram matrix shows full rank
    int rank;                        // negative until it is needed
    int in_range;
  };

  SEPARATE void load_matrix(i64 chain) {
    const Params& p = *params;
    Whole found{MatrixKey::of(p, chain), infinity(), infinity(), -1, load_columns(chain)};
    if (search.free_all()) {
      const auto squares = search.factor.inverse_squares(scales, a.norms);
      if (is_usable(root(squares.second)))
        found.inverse_norm = root(squares.first), found.condition = root(squares.second),
        found.rank = a.n;
    }
    if (found.rank == a.n && p.one_matrix && a.n <= kInverseColumns) search.keep_inverse();
    whole = found;
  }

  // The decision of the Householder stages. A pivot that may be rounding is looked at again.
  SEPARATE int rank_of_matrix() {
    Whole known = whole;
    if (known.rank < 0) {
      known.rank = in_double.decide_rank(*params, a).rank;
      if (in_double.weakest_pivot(known.rank) < kEps * a.m)
        known.rank = in_extended.decide_rank(*params, a).rank;
      whole = known;
    }
    return known.rank;
  }

  INLINE Outcome outcome_of(i64 chain) {
    const Params& p = *params;
    if (!(Whole(whole).key == MatrixKey::of(p, chain))) load_matrix(chain);
    Whole known = whole;
    const double damp = p.damp.data ? *item<double>(p.damp, chain) : 0;
    const double b_peak = a.load_targets(p, chain, b);
    const double b_norm = root(a.fitted_squares(b));
    const bool in_range = (b_peak == 0 || square_in_range(abs2(b_peak))) && known.in_range;
    if (!in_range || !is_finite(abs2(damp))) return Outcome::handed_on(1);

    if (!search.begin(p, chain, a, b, scales, r, damp) || !search.run(b_norm))
      return Outcome::handed_on(1);
    if (damp > 0) {
      const double squares =
          sum_indices(a.n, [&](int j) { return abs2(search.norms(j) / scales(j)); });
      known.inverse_norm = smaller(known.inverse_norm, 1 / damp);
      known.condition = 1 / root(1 / abs2(known.condition) + abs2(damp) / squares);
    }

    ROLLED for (int round = 1; round <= kLastRound; ++round) {
      if (!search.refactor()) break;
      const auto squares = search.factor.inverse_squares(scales, search.norms);
      const double condition = root(squares.second);
      if (!is_usable(condition)) break;
      const double size = b_norm + search.sum_bound(search.y);
      const bool is_plain = round == 1 && kTriesPlainSums;
      const double r_norm = is_plain ? measure<PlainSum>(b) : measure<PreciseSum>(b);
      const double error = refine(known, is_plain, root(squares.first), condition, size, r_norm);
      const double x_norm =
          root(Team::sum(a.n, [&](auto at) { return abs2(scales(at) * search.y(at)); }));
      if (!(error <= kAllowedError.of(p.single) * x_norm)) {
        // The search may have ended early, on a factor that many changes had blurred.
        if (round == 2 && !search.run(b_norm)) break;
        continue;
      }
      if (!can_be_returned(x_norm)) break;

      const bool is_full = known.condition * p.rcond < 1;
      if (damp > 0 && !is_full) break;
      const double moved = search.deliver(p, chain, scales);
      const bool is_known = moved + is_plain * kEps * size <= kDerivedResidual * r_norm;
      const double residual = is_known ? r_norm : residual_norm<PreciseSum>(b);
      const int rank = is_full ? a.n : rank_of_matrix();
      if (p.standard_errors && !report_uncertainty(chain, is_known, residual, rank)) break;
      return {kConverged, rank, 1 + round, b_norm > 0 ? residual / b_norm : residual,
              is_full ? known.condition : larger(condition, 1.0)};
    }
    return Outcome::handed_on(2);
  }

  // Takes a step on the free columns, and bounds the distance from the minimiser after it.
  INLINE double refine(const Whole& known, bool is_plain, double inverse_norm, double condition,
                       double size, double r_norm) const {
    const int constraints = a.m - a.fitted;
    const double pull = r_norm + root(search.multiplier_squares());
    const BoundedSearch::Step step = search.newton_step();
    const double terms = root(1.0 + search.listed[a.n]);
    const double of_residual = kEps * (is_plain ? terms * size : r_norm + kEps * a.n * size);
    const double penalised =
        Team::sum(a.n, [&](auto at) { return search.penalties(at) * abs2(search.y(at)); });
    const double of_gradient =
        kEps * ((is_plain ? 4 + root(double(a.m)) : 1 + kEps * a.m) * pull + root(penalised));
    const double slope = 2 * root(double(constraints)) * step.slope;
    const double excess = search.take_step(slope);
    const double energy =
        (contraction(condition) * (1 + abs2(step.slope)) + kEqualitySlack * abs2(step.slope)) *
            step.fit_norm +
        (1 + step.slope) * of_residual + condition * of_gradient + excess;
    // How far each fixed column's gradient may point inwards, for a unit column.
    const double inward = root(Team::sum(a.n, [&](auto at) {
      const auto norm = search.norms(at), nothing = 0 * norm;
      const auto gain = search.inward(at) + (norm + slope) * energy + norm * of_gradient;
      const auto square = norm > 0 ? abs2(gain / norm) + 1e-300 : nothing + infinity();
      return (search.may_move(at) & !(gain < 0)) ? square : nothing;
    }));
    // With no free column, a missed constraint would not show in the first bound.
    if (inward == 0 && (inverse_norm > 0 || !constraints)) return inverse_norm * energy;
    return is_finite(known.condition) ? known.inverse_norm * (energy + known.condition * inward)
                                      : infinity();
  }

  // With an active bound there are no error bars. Without one, a later stage finds them.
  INLINE bool report_uncertainty(i64 chain, bool is_known, double residual, int rank) const {
    const Params& p = *params;
    const double strength = sum_indices(a.n, [&](int j) { return double(search.is_held(j)); });
    if (strength == 0 || (p.single && !is_known)) return false;
    const int dof = a.rows_used() - rank;
    if (Team::rank() == 0)
      p.dof[chain] = dof, p.sigma[chain] = dof > 0 ? residual / root(double(dof)) : not_a_number();
    return true;
  }

  Factorisation<InDouble> in_double;
  Factorisation<InExtended> in_extended;
  Uniform<Whole> whole;
};

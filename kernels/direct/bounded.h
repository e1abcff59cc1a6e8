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
      const Conditioning<double> all = conditioning(a.norms);
      if (all.is_usable)
        found.inverse_norm = all.inverse_norm, found.condition = all.condition, found.rank = a.n;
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

    Rounds rounds{*this, known, chain, damp, b_norm};
    refine(p, rounds, true);
    return rounds.outcome;
  }

  // What `refine` runs.
  struct Rounds {
    BoundedSolver& solver;
    const Whole& known;
    const i64 chain;
    const double damp, b_norm;
    Conditioning<double> free{};
    Outcome outcome = Outcome::handed_on(2);

    static INLINE bool any(bool mask) { return mask; }
    static INLINE bool has_plain_sums(int round) { return round == 0 && kTriesPlainSums; }

    INLINE Estimate<double> correct(int round, bool) {
      free = solver.search.refactor() ? solver.conditioning(solver.search.norms)
                                      : Conditioning<double>{};
      if (!free.is_usable) return {};
      return solver.step_on_free_columns(known, free, has_plain_sums(round), b_norm);
    }

    INLINE bool settle(int round, bool, bool accurate, const Estimate<double>& estimate) {
      // The search may have ended early, on a factor that many changes had blurred.
      if (!accurate) return free.is_usable && (round != 1 || solver.search.run(b_norm));
      const Params& p = *solver.params;
      const bool is_full = has_full_rank(p, known.condition);
      if (damp > 0 && !is_full) return false;
      const double moved = solver.search.deliver(p, chain, solver.scales);
      const double of_sums = has_plain_sums(round) ? kEps * estimate.size : 0;
      const bool is_known = moved + of_sums <= kDerivedResidual * estimate.r_norm;
      const double residual =
          is_known ? estimate.r_norm : solver.residual_norm<PreciseSum>(solver.b);
      const int rank = is_full ? solver.a.n : solver.rank_of_matrix();
      if (p.standard_errors && !solver.report_uncertainty(chain, is_known, residual, rank))
        return false;
      outcome = {solver.status_if(accurate),
                 rank,
                 2 + round,
                 b_norm > 0 ? residual / b_norm : residual,
                 is_full ? known.condition : larger(free.condition, 1.0),
                 relative_error(p, estimate.in_x, estimate.x_norm)};
      return false;
    }
  };

  // Returns the distance from the minimiser after it.
  INLINE Estimate<double> step_on_free_columns(const Whole& known, const Conditioning<double>& free,
                                               bool is_plain, double b_norm) {
    const double size = b_norm + search.sum_bound(search.y);
    const double r_norm = is_plain ? measure<PlainSum>(b) : measure<PreciseSum>(b);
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
    const double magnified = kBorderingMargin * (1 + abs2(step.slope)) * step.fit_norm;
    const double energy =
        free.error_in_fit(magnified, (1 + step.slope) * of_residual, of_gradient) +
        kEqualitySlack * abs2(step.slope) * step.fit_norm + excess;
    // How far each fixed column's gradient may point inwards, for a unit column.
    const double inward = root(Team::sum(a.n, [&](auto at) {
      const auto norm = search.norms(at), nothing = 0 * norm;
      const auto gain = search.inward(at) + (norm + slope) * energy + norm * of_gradient;
      const auto square = norm > 0 ? abs2(gain / norm) + 1e-300 : nothing + infinity();
      return (search.may_move(at) & !(gain < 0)) ? square : nothing;
    }));
    // With no free column, a missed constraint would not show in the first bound.
    const bool is_decided = inward == 0 && (free.inverse_norm > 0 || !constraints);
    const double in_fit = is_decided ? energy : energy + known.condition * inward;
    const double in_x = (is_decided ? free.inverse_norm : known.inverse_norm) * in_fit;
    const double x_norm =
        root(Team::sum(a.n, [&](auto at) { return abs2(scales(at) * search.y(at)); }));
    // A constraint that the free columns can hardly move yields to the slack, and stays missed.
    const bool holds = kEqualitySlack * abs2(step.slope) < kContraction && can_be_returned(x_norm);
    return {in_x, x_norm, in_fit, r_norm, size, holds, 1};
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

// A quick stage for matrices whose rank is beyond doubt: some columns are clearly independent, and
// a precise residual shows that the others depend on those to well below rcond, however the rank
// decision (factorisation.h) would scale the rows. x is then the fit on the first kind, with its
// part in the null space replaced by that of x0. Any other chain is handed on.
#pragma once

#include "direct/on_columns.h"

class DependentSolver : public OnColumns<DependentSolver> {
  friend OnColumns;

 public:
  DependentSolver() = default;
  INLINE DependentSolver(const Params& p, Arena& arena) { allocate(p, arena), forget(); }

  INLINE void allocate(const Params& p, Arena& arena) {
    allocate_columns(p, arena, arena, arena);
    null_space = {take_reals(arena, a.n * in_packs(a.n)), int(in_packs(a.n))};
    x = take_reals(arena, a.n), determined = take_reals(arena, a.n);
    dependent = arena.take<int>(a.n);
  }
  INLINE void forget() { known = Findings{}; }

 private:
  struct Findings {
    MatrixKey key;
    Conditioning<double> basis;  // the independent columns
    double blur;                 // the error of the null space; infinite if it is of no use
  };

  // What `refine` runs. The null space's error counts too, so x is judged afterwards.
  struct Rounds {
    DependentSolver& solver;
    const Conditioning<double>& basis;
    const Reals targets;
    double residual = 0, energy = 0;  // after the step; and a bound on the error in A y

    static INLINE bool any(bool mask) { return mask; }

    INLINE Estimate<double> correct(int, bool) {
      const double r_norm = solver.measure<PreciseSum>(targets);
      const double fit_norm = solver.search.newton_step().fit_norm;
      const double size = solver.search.sum_bound(solver.search.y);
      const double of_sums = kEps * (r_norm + kEps * solver.a.n * size);
      solver.take_step();
      residual = root(larger(abs2(r_norm) - abs2(fit_norm), 0.0));
      energy = basis.error_in_fit(kBorderingMargin * fit_norm, of_sums,
                                  solver.a.scales_rows ? of_sums : 0);
      return {};
    }
    INLINE bool settle(int round, bool, bool, const Estimate<double>&) const {
      return round == 0 && basis.contraction >= kAimedError.of(false);
    }
  };
  struct Refined {
    double residual, energy;
  };

  INLINE int nullity() const { return a.n - search.factor.count; }

  INLINE void take_step() const {
    for_indices(search.factor.count,
                [&](int s) { search.y.add(search.factor.order[s], search.step(s)); });
  }

  // From the first step, whose gradient is given.
  SEPARATE Refined fit_on_basis(Reals targets, const Conditioning<double> basis) {
    search.newton_step(), take_step();
    Rounds rounds{*this, basis, targets};
    refine(*params, rounds, true);
    return {rounds.residual, rounds.energy};
  }

  // The ratio of the largest row to the least that is not 0; 1 if all are.
  INLINE double stiffness() const {
    const auto ends = Team::sum(a.m, [&](auto at) {
      auto size = peak(0 * a.columns[0](at));
      ROLLED for (int j = 0; j < a.n; ++j) size = size + peak(a.columns[j](at));
      return pair(size, peak(size.value > 0 ? 1 / size.value : size.value));
    });
    return larger(ends.first.value * ends.second.value, 1.0);
  }

  SEPARATE Findings find_null_space(i64 chain) {
    const Params& p = *params;
    Findings found{MatrixKey::of(p, chain), {}, infinity()};
    if (!load_columns(chain)) return found;
    search.factor.count = 0, search.fixed_are_zero = false;
    int count = 0;
    ROLLED for (int j = 0; j < a.n; ++j) {
      if (!search.factor.free(j, search.gram[j], search.gram[j](j), kClearPivot))
        publish(dependent[count++], j);
    }
    found.basis = conditioning(a.norms);
    if (!count || !found.basis.is_usable) return found;
    copy(search.norms, a.norms, a.n);
    for_indices(a.n, [&](int j) { determined.set(j, 1.0); });
    const double rcond = p.rcond / stiffness(), most = rcond / 2;  // as the lightest row has it
    const double noise = null_vector_noise(rcond, found.basis.condition);
    double blur = 0;
    ROLLED for (int k = 0; k < count; ++k) {
      const int j = dependent[k];
      const Reals v = null_space[k];
      Team::each(a.n, [&](auto at) {
        search.y.set(at, 0 * scales(at)), search.gradient.set(at, -search.gram[j](at));
      });
      publish_entry(search.y, j, 1.0);
      const Refined fit = fit_on_basis({}, found.basis);
      if (!(fit.residual + fit.energy <= most * a.norms(j) || a.norms(j) == 0)) return found;
      Team::each(a.n, [&](auto at) {
        v.set(at, scales(at) * search.y(at));
        determined.set(at, size_of(search.y(at)) > noise ? 0 * scales(at) : determined(at));
      });
      Team::sync();
      const double error =
          found.basis.inverse_norm * fit.energy + (kEps * a.n + blur) * norm_of(v, a.n);
      remove_null_space(v, k);
      const double length = norm_of(v, a.n);
      Team::each(a.n, [&](auto at) { v.set(at, (1 / length) * v(at)); });
      Team::sync();
      blur = larger(blur, error / length);
    }
    return found.blur = blur * count, found;
  }

  INLINE void remove_null_space(Reals v, int count) const {
    ROLLED for (int k = 0; k < count; ++k) {
      const double overlap = dot(null_space[k], v, a.n);
      Team::each(a.n, [&](auto at) { v.add(at, -overlap * null_space[k](at)); });
      Team::sync();
    }
  }

  INLINE Outcome outcome_of(i64 chain) {
    const Params& p = *params;
    if (!(Findings(known).key == MatrixKey::of(p, chain))) known = find_null_space(chain);
    const Findings matrix = known;
    if (!is_finite(matrix.blur)) return Outcome::handed_on(1);
    const double b_peak = a.load_targets(p, chain, b), b_norm = root(a.fitted_squares(b));
    if (b_peak != 0 && !square_in_range(abs2(b_peak))) return Outcome::handed_on(1);

    Team::each(a.m, [&](auto at) { r.set(at, a.weigh(at, b(at))); });
    clear(search.y, a.n);
    search.correlate<PlainSum>(a, r, search.gradient);
    const Refined fit = fit_on_basis(b, matrix.basis);
    const Input<double> x0{item<double>(p.x0, chain)};
    auto start = [&](auto at) { return x0.data ? 1.0 * x0(at) : 0 * scales(at); };
    const double moved = root(Team::sum(a.n, [&](auto at) {
      x.set(at, scales(at) * search.y(at) - start(at));
      return abs2(x(at));
    }));
    Team::sync();
    remove_null_space(x, nullity());
    const double x_norm = root(Team::sum(a.n, [&](auto at) {
      x.set(at, as_answer(p, x(at) + start(at))), search.y.set(at, x(at) / scales(at));
      return abs2(x(at));
    }));
    Team::sync();
    const double in_x = matrix.basis.inverse_norm * fit.energy + 2 * matrix.blur * moved;
    const bool holds =
        can_be_returned(x_norm) && (!p.standard_errors || matrix.basis.gives_error_bars(p));
    const double size = b_norm + search.sum_bound(search.y);
    const Estimate<double> estimate{in_x, x_norm, fit.energy, fit.residual, size, holds, 1};
    const int status = status_if(is_accurate(p, estimate));
    if (status == kHandedOn) return Outcome::handed_on(2);

    // Where the scales of the columns differ, rounding x can spoil the fit that its basis gives.
    const double residual = residual_norm<PreciseSum>(b);
    if (!(residual <= fit.residual + kAllowedError.of(p.single) * b_norm))
      return Outcome::handed_on(2);
    for_indices(a.n, [&](int j) {
      static_cast<double*>(p.x)[chain * a.n + j] = x(j);
      if (p.determined) p.determined[chain * a.n + j] = determined(j) != 0;
    });
    const int rank = search.factor.count;
    if (p.standard_errors) report_uncertainty(chain, fit.residual);
    return {status,
            rank,
            2,
            b_norm > 0 ? residual / b_norm : residual,
            rank < smaller(a.m, a.n) ? infinity() : matrix.basis.condition,
            relative_error(p, in_x, x_norm)};
  }

  // The outputs start as NaN, which the unknowns that are not determined keep.
  INLINE void report_uncertainty(i64 chain, double residual) const {
    const Params& p = *params;
    const int rank = search.factor.count, dof = a.rows_used() - rank;
    const double sigma = dof > 0 ? residual / root(double(dof)) : not_a_number();
    if (Team::rank() == 0) p.sigma[chain] = sigma, p.dof[chain] = dof;
    for_indices(p.covariance ? rank * rank : rank, [&](int both) {
      const int s = both % rank, t = p.covariance ? both / rank : s;
      const int j = search.factor.order[s], k = search.factor.order[t];
      if (determined(j) * determined(k) == 0) return;
      double entry = 0;
      ROLLED for (int i = 0; i < rank; ++i) entry +=
          search.factor.columns[s](i) * search.factor.columns[t](i);
      entry *= (sigma * scales(j)) * (sigma * scales(k));
      if (s == t) static_cast<double*>(p.standard_errors)[chain * a.n + j] = root(entry);
      if (p.covariance) static_cast<double*>(p.covariance)[(chain * a.n + j) * a.n + k] = entry;
    });
  }

  Table<Reals> null_space;  // orthonormal rows, in the caller's units
  Reals x, determined;
  int* dependent;
  Uniform<Findings> known;
};

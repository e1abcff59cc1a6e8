// What the stages in double that hold A by columns share (bounded.h, dependent.h): the matrix, its
// Gram matrix, and passes over it.
#pragma once

#include "direct/bounded_search.h"
#include "direct/outcome.h"
#include "direct/precise.h"
#include "direct/refinement.h"

template <class Solver>
class OnColumns {
 public:
  static INLINE int systems() { return 1; }

  // Returns 1 if the chain was handed on.
  INLINE int solve(i64 chain, int) {
    const Outcome outcome = static_cast<Solver*>(this)->outcome_of(chain);
    if (Team::rank() == 0) outcome.report(*params, chain);
    Team::sync();
    return outcome.status != kConverged;
  }

 protected:
  INLINE void allocate_columns(const Params& p, Arena& common, Arena& own, Arena& far) {
    params = &p;
    a.allocate(p, common), search.allocate(p, a, common, own, far);
    b = take_reals(own, a.m), r = take_reals(own, a.m), scales = take_reals(own, a.n);
  }

  // Returns whether the matrix is in a range that can be squared.
  INLINE bool load_columns(i64 chain) {
    const double largest = a.load(*params, chain, 0), common = normaliser(largest);
    for_indices(int(in_packs(a.n)), [&](int j) {
      scales.set(j, j < a.n ? a.units(j) * common : 1);
      if (j >= a.n) a.norms.set(j, 0.0);
    });
    search.form_gram(a, r);
    return square_in_range(abs2(largest));
  }

  // Of the columns that are free. `norms` may include a damping.
  INLINE Conditioning<double> conditioning(Reals norms) const {
    return Conditioning<double>::of(*params, search.factor.inverse_squares(scales, norms), a.m);
  }
  INLINE bool can_be_returned(double x_norm) const {
    return x_norm == 0 || square_in_range(abs2(x_norm), params->single);
  }
  // These stages run only for fits that name no tolerance.
  INLINE int status_if(bool accurate) const {
    return status_of<int>(judge(*params, accurate, Misfit<double>{}));
  }

  // Leaves `targets` - A y in r, and returns its norm without the constraints. No targets are 0.
  template <template <class> class Sum>
  SEPARATE double residual_norm(Reals targets) const {
    const int count = search.list_nonzero();
    const double anchor = 8 * sum_indices(count, [&](int k) { return size_of(search.values(k)); });
    Team::each(a.m, [&](auto at) {
      using V = decltype(r(at));
      auto sum = Sum<V>::open(anchor - V{});
      ROLLED for (int k = 0; k < count; ++k)
          sum.add(a.columns[search.listed[k]](at), search.values(k) - V{});
      r.set(at, minus(targets.data ? targets(at) : V{}, sum.close(anchor - V{})));
    });
    Team::sync();
    return root(a.fitted_squares(r));
  }

  // One pass over A, for the residual and the gradient of the Lagrangian.
  template <template <class> class Sum>
  INLINE double measure(Reals targets) const {
    const double r_norm = residual_norm<Sum>(targets);
    Team::sync();
    for_indices(a.m - a.fitted, [&](int l) {
      search.missed.set(l, r(a.fitted + l)), r.add(a.fitted + l, search.multipliers(l));
    });
    if (a.scales_rows)
      Team::each(a.m, [&](auto at) { r.set(at, a.weigh(at, r(at))); }), Team::sync();
    search.template correlate<Sum>(a, r, search.gradient);
    Team::each(a.n,
               [&](auto at) { search.gradient.add(at, -search.penalties(at) * search.y(at)); });
    Team::sync();
    return r_norm;
  }

  const Params* params;
  ScaledColumns a;
  BoundedSearch search;
  Reals b, r, scales;  // x = scales * y
};

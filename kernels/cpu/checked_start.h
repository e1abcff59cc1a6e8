// The start of a tall `solve`, together with its first check: a fit to every p.sample_step-th row,
// and then the residual of all rows. The fit only computes and the check only waits for memory, so
// part of A is fetched during the fit. A chain without a fit is handed on, and one that fails the
// check is left as stalled, with its x.
//
// Without a p.sample_step, this is the Gram route as it stands.
#pragma once

#include "cpu/direct_layouts.h"
#include "direct/gram.h"
#include "sweeps/passes.h"

template <class L>
class CheckedStart {
 public:
  INLINE CheckedStart(const Params& p, Arena& arena)
      : p_(p),
        fitted_(p.sample_step ? sample_of(p) : p),
        solver_(p.sample_step ? fitted_ : p, arena),
        targets_(arena.take<Scalar>(p.sample_step ? L::kSystems * fitted_.m : 0)),
        x_{arena.take<Scalar>(p.sample_step ? padded(p.n) : 0)} {}

  static INLINE int systems() { return L::kSystems; }

  INLINE int solve(i64 first, int count) {
    if (p_.sample_step) take_sample(first, count);
    const int unconverged = solver_.solve(p_.sample_step ? 0 : first, count);
    return p_.sample_step ? check(first, count) : unconverged;
  }

 private:
  static INLINE Params sample_of(Params p) {
    p.m = (p.m - p.sample_step / 2 + p.sample_step - 1) / p.sample_step;
    p.a.row_stride *= p.sample_step;
    p.atols = {};
    return p;
  }

  // Makes these chains a batch of their own. Each has its own matrix.
  OUTLINE void take_sample(i64 first, int count) {
    const i64 step = p_.sample_step, m = fitted_.m;
    for (int l = 0; l < count; ++l) {
      const Scalar* b = item<Scalar>(p_.b, first + l) + step / 2;
      for (i64 i = 0; i < m; ++i) targets_[l * m + i] = b[i * step];
    }
    fitted_.a.values.data = item<Scalar>(p_.a.values, first) + step / 2 * p_.a.row_stride;
    fitted_.b = {targets_, m, nullptr};
    fitted_.x = static_cast<Scalar*>(p_.x) + first * p_.n;
    fitted_.status = p_.status + first, fitted_.rank = p_.rank + first;
    fitted_.residual = p_.residual + first, fitted_.sweeps = p_.sweeps + first;
    fitted_.condition = p_.condition + first, fitted_.error = p_.error + first;
  }

  // Returns how many did not converge.
  OUTLINE int check(i64 first, int count) const {
    const int m = int(p_.m), n = int(p_.n);
    int unconverged = 0;
    for (i64 chain = first; chain < first + count; ++chain) {
      Outcome outcome = Outcome::handed_on(0);
      if (p_.status[chain] != kHandedOn) outcome.status = kStalled;
      if (p_.status[chain] == kConverged) {  // so the sample's squares are far from underflow
        const Input<Scalar> b{item<Scalar>(p_.b, chain)};
        const Input<Scalar> x{static_cast<const Scalar*>(p_.x) + chain * n};
        Team::each(n, [&](auto at) { x_.set(at, x(at)); });
        const Rows rows{p_.a, item<Scalar>(p_.a.values, chain), p_.a.row_stride, m, n, 1};
        const double r_norm = root(measure(rows, {0, m}, {x_, {b.data, 1}}));
        const double b_norm = root(Team::sum(m, [&](auto at) { return wide_abs2(b(at)); }));
        const double residual = r_norm / b_norm, atol = absolute_tolerance(p_, chain) / b_norm;
        if (is_finite(b_norm) && is_within_tolerance(p_, residual, atol))
          outcome.status = kConverged, outcome.residual = residual;
      }
      outcome.report(p_, chain);
      unconverged += outcome.status != kConverged;
    }
    return unconverged;
  }

  const Params& p_;
  Params fitted_;  // what the solver sees
  GramSolver<L, Tall> solver_;
  Scalar* const targets_;
  const Vector<Scalar> x_;
};

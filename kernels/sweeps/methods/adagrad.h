// Kaczmarz with AdaGrad's diagonal preconditioner, renewed at every step (Ma):
//   G += |r a|^2;  s = lambda0 + 1 / (zeta + sqrt(G));  x += r / (a . s conj(a)) * s * conj(a)
#pragma once

#include "sweeps/method.h"

struct AdaGrad : Method {
  struct Options {
    double lambda0, zeta;
  };
  struct Work : Workspace {
    using Workspace::Workspace;
    Vector<Real> squared_gradients = per_column<Real>();
    Vector<Real> scales = per_column<Real>();
  };
  static constexpr bool kCanDiverge = true;

  struct Step {
    static constexpr bool kMovesAll = false;
    Rows::Held<Scalar> x;
    Vector<Real> squares, s;
    Real lambda0, zeta;
    Real unit;  // the formula is not free of scale: G is meant in the caller's units
    Tally tally{};
    Scalar length{};

    template <class At, class A>
    INLINE auto terms(At at, A a) const {
      return a * x(at);
    }
    template <class AnyRow>
    INLINE void decide(int, const AnyRow& row, Scalar target, Scalar ax) {
      Scalar r = target - ax;
      Real w = row.sum([&](auto at, auto a) {
        squares.add(at, abs2(r) * abs2(a));
        s.set(at, lambda0 + 1 / (zeta + unit * root(squares(at))));
        return s(at) * abs2(a);
      });
      length = reciprocal(usable(w)) * r;
      tally.misfit += abs2(r);
    }
    template <class At, class A>
    INLINE void update(At at, A a) {
      x.add(at, length * (s(at) * conjugate(a)));
    }
    INLINE void release() { x.release(); }
  };

  static INLINE bool needs_weights(const System&) { return true; }

  static INLINE int start(const System& system, State&) {
    clear(Work(system).squared_gradients, system.n());
    return kNothing;
  }

  static INLINE int recover(const System& system, State& state) { return start(system, state); }

  static INLINE Order order(const System& system, State&, i64 sweep) {
    return row_order(system, kWeighted, sweep);
  }

  static INLINE Tally run(const System& system, State&, const Span& span, i64) {
    const Rows rows = system.rows();
    const Work work(system);
    const Options& options = system.options<Options>();
    const double unit = 1 / (double(rows.scale) * system.state().b_scale);
    return run_steps(
        rows, system.target(), span,
        Step{rows.hold(system.x()), work.squared_gradients, work.scales, Real(options.lambda0),
             Real(options.zeta), Real(smaller<double>(unit, Limits<Real>::huge))});
  }
};

KZ_METHOD(adagrad, AdaGrad)

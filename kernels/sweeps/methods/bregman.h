// Sparse Kaczmarz (Lorenz, Schoepfer and Wenger), on shuffled sweeps:
//   z += r / w * conj(a);  x = shrink(z, l1)
// It tends to the solution of least l1 |x|_1 + |x|^2 / 2. That is unique, so x0 is not used.
#pragma once

#include "sweeps/method.h"

struct Bregman : Method {
  struct Options {
    double l1;
  };
  struct Work : Workspace {
    using Workspace::Workspace;
    Vector<Scalar> z = per_column<Scalar>();
  };
  static constexpr bool kKeepsLast = true;
  static constexpr bool kUsesX0 = false;
  // The residual stands still for as long as z takes to reach l1.

  template <class V>
  static INLINE V shrink(V z, Real l1) {
    return z - clamp(z, V{} - l1, V{} + l1);
  }
  template <class V>
  static INLINE Complex<V> shrink(Complex<V> z, Real l1) {
    const V size = root(abs2(z));
    return (size > l1 ? 1 - l1 / size : V{}) * z;
  }

  struct Step : ProjectionStep<true> {
    Vector<Scalar> z;
    Real l1;

    template <class At, class A>
    INLINE void update(At at, A a) {
      z.add(at, length * conjugate(a));
      x.set(at, shrink(z(at), l1));
    }
  };

  static INLINE int start(const System& system, State&) {
    clear(Work(system).z, system.n());
    return kNothing;
  }

  static INLINE Order order(const System& system, State&, i64 sweep) {
    return row_order(system, kShuffle, sweep);
  }

  static INLINE Tally run(const System& system, State&, const Span& span, i64) {
    const Rows rows = system.rows();
    const Real l1 = PowerOfTwo(system.state().x_exponent)(Real(system.options<Options>().l1));
    return run_steps(rows, system.target(), span,
                     Step{{row_projection(system), rows.hold(system.x())}, Work(system).z, l1});
  }
};

KZ_METHOD(bregman, Bregman)

// The stochastic average gradient (Le Roux, Schmidt and Bach), alone, or followed by a projection
// as in Ma's SAG-RK.
//
// Row i's gradient is phi_i * conj(a_i), so the memory is m scalars phi and their sum g:
//   g += (-r - phi_i) * conj(a);  phi_i = -r
//   x += -eta * g + length * conj(a)
// with length = 0 (sag), r(x - eta g) / w (sag-rk) or r(x) / w (sag-rk2).
#pragma once

#include "sweeps/method.h"

enum SagForm { kDescend, kProjectAfter, kProjectBefore };

template <SagForm kForm>
struct SagFamily : Method {
  struct Options {
    double step;
  };
  struct Work : Workspace {
    using Workspace::Workspace;
    Vector<Scalar> g = per_column<Scalar>();
    Vector<Scalar> zeros = per_column<Scalar>();
    Vector<Scalar> phi = per_row();
  };
  static constexpr bool kCanDiverge = true;

  struct State {
    Uniform<Real> eta;
  };

  struct Step {
    static constexpr bool kMovesAll = true;
    Rows::Held<Scalar> x;
    Rows::AlsoHeld g;
    Vector<Scalar> zeros, phi;
    Real eta;
    Tally tally{};
    Scalar refresh{}, length{};

    template <class At, class A>
    INLINE auto terms(At at, A a) const {
      if constexpr (kForm == kDescend)
        return pair(a * x(at), decltype(abs2(a)){});
      else if constexpr (kForm == kProjectBefore)
        return pair(a * x(at), abs2(a));
      else
        return pair(a * x(at), pair(a * g(at), abs2(a)));
    }

    template <class AnyRow, class Sums>
    INLINE void decide(int i, const AnyRow&, Scalar target, Sums sums) {
      Scalar r = target - sums.first;
      refresh = -r - phi(i);
      publish(phi.data[i], -r);
      tally.misfit += abs2(r);
      if constexpr (kForm == kProjectBefore) length = reciprocal(usable(sums.second)) * r;
      if constexpr (kForm == kProjectAfter) {
        Real w = usable(sums.second.second);
        length = reciprocal(w) * (r + eta * (sums.second.first + w * refresh));
      }
    }

    template <class At, class A>
    INLINE void update(At at, A a) {
      auto sum = g(at) + refresh * conjugate(a);
      auto descended = x(at) - eta * sum;
      g.set(at, sum);
      x.set(at, kForm == kDescend ? descended : descended + length * conjugate(a));
    }

    INLINE void release() { x.release(), g.release(); }
  };

  static INLINE bool needs_weights(const System&) { return true; }

  static INLINE int forget(const System& system) {
    const Work work(system);
    clear(work.g, system.n()), clear(work.zeros, system.n()), clear(work.phi, system.m());
    return kNothing;
  }

  static INLINE int start(const System& system, State& state) {
    const double total_w = system.weighing().cumulative[system.m() - 1];
    const double eta = total_w > 0 ? system.options<Options>().step / total_w : 0;
    state.eta = Real(smaller(eta, kLargestSagStep));
    return forget(system);
  }

  static INLINE int recover(const System& system, State& state) {
    state.eta = state.eta / 2;
    return forget(system);
  }

  static INLINE Order order(const System& system, State&, i64 sweep) {
    return row_order(system, kWeighted, sweep);
  }

  static INLINE Tally run(const System& system, State& state, const Span& span, i64) {
    const Rows rows = system.rows();
    const Work work(system);
    return run_steps(
        rows, system.target(), span,
        Step{rows.hold(system.x()), rows.also_hold(work.g), work.zeros, work.phi, state.eta});
  }
};

KZ_METHOD(sag, SagFamily<kDescend>)
KZ_METHOD(sag_rk, SagFamily<kProjectAfter>)
KZ_METHOD(sag_rk2, SagFamily<kProjectBefore>)

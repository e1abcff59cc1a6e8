// The stochastic average gradient, alone and followed by a projection.
//
// Row i's gradient is phi_i * conj(a_i), so the memory is m scalars phi and their sum g:
//   g += (-r - phi_i) * conj(a);  phi_i = -r
//   x += -eta * g + length * conj(a)
// with length = 0 (sag), r(x - eta g) / w (sag-rk) or r(x) / w (sag-rk2).
// Option: the step. Vectors: g, zeros. Memory: phi.
#pragma once

enum SagForm { kDescend, kProjectAfter, kProjectBefore };

template <SagForm kForm>
struct SagFamily : MethodDefaults {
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

  static INLINE void forget(const System& system) {
    clear(system.vector(0), system.n());
    clear(system.vector(1), system.n());
    clear(system.memory(0), system.m());
  }

  static INLINE void start(const System& system, State& state) {
    weigh_rows(system);
    double total_w = system.weights()[system.m() - 1];
    state.eta = Real(smaller<double>(total_w > 0 ? system.p.option[0] / total_w : 0, 1e30));
    forget(system);
  }

  static INLINE void recover(const System& system, State& state) {
    state.eta = state.eta / 2;
    forget(system);
  }

  static INLINE Order order(const System& system, State&, i64 sweep) {
    return row_order(system, kWeighted, sweep);
  }

  static INLINE Tally run(const System& system, State& state, const Span& span, i64) {
    Rows rows = system.rows();
    return run_steps(rows, system.target(), span,
                     Step{rows.hold(system.x()), rows.also_hold(system.vector(0)), system.vector(1),
                          system.memory(0), state.eta});
  }
};

using Sag = SagFamily<kDescend>;
using SagRk = SagFamily<kProjectAfter>;
using SagRk2 = SagFamily<kProjectBefore>;

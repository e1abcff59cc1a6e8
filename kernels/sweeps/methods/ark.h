// Accelerated randomized Kaczmarz (Liu and Wright), with rows drawn uniformly:
//   y = alpha v + (1 - alpha) x;  p = r(y) / w * conj(a)
//   x = y + p;  v = beta v + (1 - beta) y + gamma p
// Without lambda it starts as plain Kaczmarz, and estimates lambda from how fast that goes.
#pragma once

#include "sweeps/method.h"

struct Ark : Method {
  struct Options {
    double known_lambda;  // or a negative number
  };
  struct Work : Workspace {
    using Workspace::Workspace;
    Vector<Scalar> v = per_column<Scalar>();
    Vector<Scalar> zeros = per_column<Scalar>();
  };
  static constexpr bool kCanDiverge = true;
  static constexpr bool kReadsResiduals = true;

  struct State {
    Uniform<double> lambda;  // negative during the burn-in
    Uniform<double> gamma, first_residual;
  };

  struct Step {
    static constexpr bool kMovesAll = true;
    Rows::Held<Scalar> x;
    Rows::AlsoHeld v;
    Vector<Scalar> zeros;
    State& state;
    double m, gamma;
    Tally tally{};
    Real alpha = 0, beta = 0, reach = 1;  // with these, v follows x through plain projections
    Scalar length{};

    template <class At, class A>
    INLINE auto terms(At at, A a) const {
      return pair(pair(a * x(at), a * v(at)), abs2(a));
    }
    template <class AnyRow, class Sums>
    INLINE void decide(int, const AnyRow&, Scalar target, Sums sums) {
      const double lambda = state.lambda;
      if (lambda >= 0) {
        double half = (1 - lambda * gamma * gamma) / (2 * m);
        gamma = half + root(half * half + gamma * gamma);
        alpha = Real(m - gamma * lambda) / Real(gamma * (m * m - lambda));
        beta = 1 - Real(gamma * lambda) / Real(m);
        reach = Real(gamma);
      }
      Scalar r = target - (alpha * sums.first.second + (1 - alpha) * sums.first.first);
      length = reciprocal(usable(sums.second)) * r;
      tally.misfit += abs2(r);
    }
    template <class At, class A>
    INLINE void update(At at, A a) {
      auto y = x(at) + alpha * (v(at) - x(at));
      auto p = length * conjugate(a);
      x.set(at, y + p);
      v.set(at, y + beta * (v(at) - y) + reach * p);
    }
    INLINE void release() {
      x.release(), v.release();
      state.gamma = gamma;
    }
  };

  // The true lambda is at most m / rank; the formulas need it below m^2, even for m = 1.
  static INLINE int accelerate(const System& system, State& state, double lambda) {
    state.lambda = smaller(lambda, system.m() / 2.0);
    state.gamma = 0;
    copy(Work(system).v, system.x(), system.n());
    return kNothing;
  }

  static INLINE bool needs_weights(const System& system) {
    return system.options<Options>().known_lambda < 0;
  }

  static INLINE int start(const System& system, State& state) {
    clear(Work(system).zeros, system.n());
    return accelerate(system, state, system.options<Options>().known_lambda);
  }

  // Momentum grows as lambda falls, so a larger one is the safer guess.
  static INLINE int recover(const System& system, State& state) {
    const double lambda = state.lambda;
    return accelerate(system, state, lambda < 0 ? lambda : larger(4 * lambda, kLeastArkLambda));
  }

  static INLINE Order order(const System& system, State&, i64 sweep) {
    return row_order(system, kUniform, sweep);
  }

  static INLINE Tally run(const System& system, State& state, const Span& span, i64) {
    const Rows rows = system.rows();
    const Work work(system);
    return run_steps(rows, system.target(), span,
                     Step{rows.hold(system.x()), rows.also_hold(work.v), work.zeros, state,
                          double(system.m()), state.gamma});
  }

  static INLINE bool looks_at(const System& system, State& state, i64 steps) {
    const i64 m = system.m();
    return state.lambda < 0 && (steps == kArkFirstLook * m || steps == kArkSecondLook * m);
  }

  static INLINE int end_segment(const System& system, State& state, const Segment&, i64, int) {
    return looks_at(system, state, system.state().steps) ? kObserve : kNothing;
  }

  // Estimates lambda from the residuals of the unit rows, at two points of the burn-in.
  static INLINE double judged_norm(const System& system, State& state, double residual, i64 steps) {
    if (!looks_at(system, state, steps)) return residual;
    const double* w = system.weighing().squared_norms;
    const double unit_residual = root(sum_indices(system.m(), [&](int i) {
      return reciprocal(usable(Real(w[i]))) * wide_abs2(system.residuals()(i));
    }));
    if (steps == kArkFirstLook * i64(system.m())) {
      state.first_residual = unit_residual;
      return residual;
    }
    // lambda = m (1 - ratio^(1 / (2 steps))). An estimate needs no more than single precision.
    double ratio = unit_residual / state.first_residual;
    ratio = ratio < kProgress ? larger(ratio, kLeastArkRatio) : kProgress;  // or lambda <= 0
    const double rate =
        MATH(logf)(float(ratio)) / (2.0 * (kArkSecondLook - kArkFirstLook) * system.m());
    accelerate(system, state, -system.m() * double(MATH(expm1f)(float(rate))));
    return residual;
  }
};

KZ_METHOD(ark, Ark)
